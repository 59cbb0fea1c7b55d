"""Turn a list of what is wrong with a student's answer into one mark."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pulp

from opfcert.errors import InputError, SolverError
from opfcert.paper.solver import maximise

Answer = Callable[..., Any]
# How Python or PuLP refuses an operation on a variable of the solver.
_NOT_LINEAR = re.compile("LpVariable|LpAffineExpression|Non-constant expressions")


@dataclass(frozen=True, repr=False)
class Mark:
    right: bool | None  # None while the starter is untouched
    text: str

    def __repr__(self) -> str:
        return self.text


def exercise(complaints: Callable[[Answer], Iterator[str]]) -> Callable[[Answer], Mark]:
    """The check stops at the first complaint."""

    @functools.wraps(complaints)
    def check(answer: Answer) -> Mark:
        try:
            complaint = next(complaints(answer), None)
        except NotImplementedError:
            return Mark(None, "Not solved yet. Fill in the function, and run this cell again.")
        except InputError as error:
            complaint = f"opfcert refuses what you give it: {error}."
        except TypeError as error:
            if not _NOT_LINEAR.search(str(error)):
                raise
            complaint = (
                "A constraint must be linear. So abs(), max(), min() and a product of two "
                "variables do not work in one. Say the same with a binary and linear constraints."
            )
        return Mark(True, "Right.") if complaint is None else Mark(False, f"Not yet. {complaint}")

    return check


def close(found: Any, expected: Any, tolerance: float = 1e-3) -> bool:
    fits = np.shape(found) == np.shape(expected) and np.asarray(found).dtype.kind in "fiu"
    return fits and np.allclose(found, expected, rtol=0, atol=tolerance)


def compare(
    found: Any, expected: Any, where: str, mistakes: Mapping[str, Any], otherwise: str = ""
) -> Iterator[str]:
    """`mistakes` maps the words for a likely mistake to the value that it would give."""
    if close(found, expected):
        return
    named = next((words for words, value in mistakes.items() if close(found, value)), "")
    if not close(found, found) or np.shape(found) != np.shape(expected):
        form = f"{np.size(expected)} numbers" if np.ndim(expected) else "one number"
        yield f"{where} you return {found!r}, and it should be {form}. {named}".strip()
    else:
        found = np.round(found, 4)
        expected = np.round(expected, 4)
        cause = named or otherwise
        yield f"{where} you return {found}, and it should be {expected}. {cause}".strip()


def allowed(problem: pulp.LpProblem, expression: Any) -> tuple[float, float] | None:
    """The least and the most that the constraints allow, or None if they allow nothing."""

    def most(objective: Any) -> float:
        try:
            return maximise(problem, objective)
        except SolverError:
            return np.inf

    return None if most(0) == np.inf else (-most(-expression), most(expression))


def has_binary(problem: pulp.LpProblem) -> bool:
    return any(variable.cat == pulp.LpInteger for variable in problem.variables())


def guessed_constants(problem: pulp.LpProblem, size: float, data: str) -> Iterator[str]:
    """A constant far above the `size` of the data was not derived from them."""
    largest = max(abs(factor) for row in problem.constraints() for factor in (0, *row.values()))
    if largest > 100 * size:
        yield (
            f"Your constraints hold the constant {largest:g}, which is a guess. "
            f"Any guess is too small for some data, so derive it from {data}."
        )
