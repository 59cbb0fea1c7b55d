"""Each notebook's coding exercise: untouched, with its solution, and with a wrong answer."""

import re

import nbformat
import pytest

from opfcert.study.notebooks import notebook_files

pytestmark = [pytest.mark.heavy]

# A small slip in each solution.
SLIPS = {
    "01": ("B_line[:, 1:]", "B_line[:, :-1]"),
    "02": ("-80", "-79"),
    "03": ('"Integer"', '"Continuous"'),
    "04": ("kinks.clip(60, 100)", "kinks"),
    "05": ("grid, grid.load_mw)", "grid, p_d)"),
    "06": ("0.0005", "0.05"),
    "07": ("[low]]", "[0]]"),
    "08": ('== "violated"', '!= "undecided"'),
}


@pytest.mark.parametrize("path", notebook_files(), ids=lambda path: path.stem)
def test_the_check_tells_right_from_wrong(path):
    cells = nbformat.read(path, 4).cells
    parameters, imports = [cell.source for cell in cells if cell.cell_type == "code"][:2]
    (at,) = (k for k, cell in enumerate(cells) if "exercise" in cell.metadata.get("tags", ()))
    starter, check = cells[at].source.rsplit("\n", 1)
    solution = re.search(r"(?s)```python\n(.*?)```", cells[at + 1].source).group(1)
    assert "After this notebook you will be able to" in cells[0].source

    def mark(answer):
        exec(f"{parameters}\n{imports}\n{answer}", names := {})
        return eval(check, names).right

    assert mark(starter) is None
    assert mark(solution) is True
    assert mark(solution.replace(*SLIPS[path.name[:2]])) is False
