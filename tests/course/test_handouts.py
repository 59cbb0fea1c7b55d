import re

import pytest

from cells import NOTEBOOKS, cells_of


@pytest.mark.heavy
def test_a_handout_has_every_question_and_all_code_and_no_solution(tmp_path):
    from opfcert.course.handouts import write_handouts

    write_handouts(tmp_path)
    for path in NOTEBOOKS:
        whole, handout = cells_of(path), cells_of(tmp_path / path.name)
        assert [c for c in handout if c.kind == "code"] == [c for c in whole if c.kind == "code"]
        before, after = ("\n".join(cell.source for cell in cells) for cells in (whole, handout))
        questions = re.findall(r"(?m)^\*\*\d\.\*\* .*", before)
        solutions = [part.partition("</details>")[0] for part in before.split("</summary>")[1:]]
        assert len(questions) == len(solutions) >= 2
        assert all(question in after for question in questions)
        assert not [text for text in solutions if text.strip().splitlines()[-1] in after]
        assert "<details" not in after and "](../" not in after
