"""Each coding exercise: untouched, with right answers, and with the mistakes that are likely."""

import functools
import re
import textwrap
from itertools import pairwise

import pytest

from cells import NOTEBOOKS, cells_of, opening
from course.answers import ANSWERS

pytestmark = [pytest.mark.heavy]

EXERCISES = {
    re.match(r"def (\w+)", cell.source)[1]: (path, cell.source, after.source)
    for path in NOTEBOOKS
    for cell, after in pairwise(cells_of(path))
    if "exercise" in cell.tags
}


@functools.cache
def names_of(path):
    exec(opening(path), names := {})
    return names


def solution_in(text):
    return re.search(r"(?s)```python\n(.*?)```", text)[1]


def mark(name, answer):
    path, cell, after = EXERCISES[name]
    if isinstance(answer, tuple):
        assert answer[0] in solution_in(after)
        answer = solution_in(after).replace(*answer)
    elif not answer.startswith("def "):
        answer = f"{cell.splitlines()[0]}\n{textwrap.indent(answer, '    ')}"
    exec(answer, names := dict(names_of(path)))
    return eval(cell.splitlines()[-1], names)


def test_each_notebook_has_its_aims_and_an_exercise_with_enough_answers():
    assert all(
        "After this notebook you will be able to" in cells_of(p)[0].source for p in NOTEBOOKS
    )
    assert {path for path, *_ in EXERCISES.values()} == set(NOTEBOOKS)
    assert set(EXERCISES) == set(ANSWERS)
    assert all(right and len(wrong) >= 3 for right, wrong in ANSWERS.values())


@pytest.mark.parametrize("name", EXERCISES)
def test_the_starter_is_unsolved_and_each_right_answer_is_right(name):
    _, cell, after = EXERCISES[name]
    assert mark(name, cell.rsplit("\n", 1)[0]).right is None
    for answer in (solution_in(after), *ANSWERS[name].right):
        assert (found := mark(name, answer)).right, found


@pytest.mark.parametrize(
    ("name", "answer", "words"),
    [
        pytest.param(name, answer, words, id=f"{name}-{k}")
        for name in ANSWERS
        for k, (answer, words) in enumerate(ANSWERS[name].wrong)
    ],
)
def test_a_mistake_is_refused_by_its_name(name, answer, words):
    found = mark(name, answer)
    assert found.right is False and words in found.text, found
