"""The paper's method stands in cells that a reader can change."""

import ast
import inspect
import re

import pytest

from cells import NOTEBOOKS, cells_of, opening
from opfcert.paper import bilevel, milp, violations

MODULES = {"03": milp, "04": violations, "05": bilevel}
PATHS = {path.name[:2]: path for path in NOTEBOOKS}
# A line of the method, a change to it, and the first cell that uses it, with its two outputs.
EDITS = [
    ("03", "z >= z_hat  # (18)", "z >= 0", "def maximum(", "-2.5 MW", "0.0 MW"),
    ("03", "layers[: k + 1], bounds, kind)", 'layers[: k + 1], bounds, "Continuous")',
     "two_layers =", "MILP: 0 to 10", "MILP: -5 to 15"),
    ("04", " *(grid.gen_min - p_hat),", "", "by_milp =", "ν_g = 5.0", "ν_g = 0.0"),
    ("05", "problem += mu[k] <= (1 - r) * M", "", "def prepared(", "= 10.00 %", "= 110.00 %"),
]  # fmt: skip


def functions_in(number):
    sources = [cell.source for cell in cells_of(PATHS[number]) if "method" in cell.tags]
    return {
        node.name: "\n".join(source.splitlines()[node.lineno - 1 : node.end_lineno])
        for source in sources
        for node in ast.parse(source).body
    }


@pytest.mark.parametrize("number", MODULES)
def test_the_cells_are_the_package_and_the_notebook_uses_the_cells(number):
    module, functions = MODULES[number], functions_in(number)
    assert functions
    for name, source in functions.items():
        assert source == inspect.getsource(getattr(module, name)).rstrip()
    text = "\n".join(cell.source for cell in cells_of(PATHS[number]))
    short = module.__name__.rpartition(".")[2]
    assert not set(re.findall(rf"\b{short}\.(\w+)", text)) & set(functions)


@pytest.mark.heavy
@pytest.mark.parametrize(("number", "line", "changed", "user", "before", "after"), EDITS)
def test_a_changed_line_changes_the_number(number, line, changed, user, before, after, capsys):
    method = opening(PATHS[number])
    (cell,) = (cell.source for cell in cells_of(PATHS[number]) if user in cell.source)
    assert method.count(line) == 1
    exec(f"{method}\n{cell}", {})
    assert before in capsys.readouterr().out
    with pytest.raises(AssertionError):  # the cell's own check, after it has printed
        exec(f"{method.replace(line, changed)}\n{cell}", {})
    assert after in capsys.readouterr().out
