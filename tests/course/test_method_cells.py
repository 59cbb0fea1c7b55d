"""The paper's method stands in cells that a reader can change."""

import ast
import functools
import inspect
import re

import pytest

from cells import NOTEBOOKS, cells_of, opening
from opfcert.paper import bilevel, milp, violations

pytestmark = [pytest.mark.heavy]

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
# A line of the method, a wrong one in its place, and words of the sentence that its cell gives.
WRONG = [
    ("03", "z_hat - z_min * (1 - b)", "z_hat + 20 * (1 - b)", "A big-M in (17) or (19)"),
    ("03", "z <= z_max * b", "z <= 20 * b", "A big-M in (17) or (19)"),
    ("03", "z <= z_max * b", "z <= 1e5 * b", "which is a guess"),
    ("03", "z <= z_max * b", "z <= 2 * z_max * b", "not the triangle"),
    ("03", "z >= z_hat  #", "z >= 0  #", "can be anything from 0"),
    ("03", "z <= z_max * b", "z >= 0", "can be anything from"),
    ("03", '0, 1, kind)  # (21)', '0, 1)  # (21)', "can be anything from"),
    ("03", '0, 1, kind)  # (21)', '0, 1, "Integer")  # (21)', "between 0 and 1"),
    ("03", "if z_min >= 0:", "if z_min >= -20:", "z is -10, and it must be 0"),
    ("03", "times(W, z) + b", "times(W, z)", "(13) or (14) takes a neuron"),
    ("03", "times(W, z) + b", "times(W, z) + b * (k == 0)", "the output of (13)-(16)"),
    ("03", "pulp.lpSum(p_d) - pulp.lpSum(others)", "pulp.lpSum(p_d)", "the slack of (12)"),
    ("03", "grid.n_load, *load_limits(grid))", "grid.n_load, 70, 90)", "(11) allows 60 to 100"),
    ("03", "plus @ high + minus @ low", "plus @ high + minus @ high", "intervals are false"),
    ("03", "z_hat[i]) + SLACK", "z_hat[i]) - 9", "LP are false"),
    ("03", "bounds, kind)\n        lower", 'bounds, "Continuous")\n        lower', "not that"),
    ("04", "(most.max() - low) * (1 - pick)", "20 * (1 - pick)", "big-M that is too small"),
    ("04", "pulp.lpSum(picks) == 1", "pulp.lpSum(picks) <= 1", "the largest term is"),
    ("04", " *(grid.gen_min - p_hat),", "", "goes below a lower limit"),
    ("04", "*(p_hat - grid.gen_max), ", "", "goes above an upper limit"),
    ("04", " *(-flows - rating),", "", "overloads the line backward"),
    ("05", "problem += mu[k] <= (1 - r) * M", "", "can be anything from"),
    ("05", "problem += excess >= -r * M", "problem += excess >= -r * 20", "allow nothing"),
    ("05", "grid.cost - mu_g_min + mu_g_max", "grid.cost - mu_g_min", "at its limit"),
    ("05", "mu_line_max - mu_line_min", "mu_line_max", "full backward"),
    ("05", "[*shares, *-shares]", "[*shares]", "predicts too little"),
    ("05", "@ (p_hat - p_g)  # (27)", "@ (p_g - p_hat)  # (27)", "worst_extra_cost gives"),
    ("09", "(q[0] + 2 * q[1])", "(q[0] + q[1])", "right sides of the equations"),
    ("09", "(image[1] <= high).all()", "(image[1] <= high + 1).all()", "sticks out"),
    ("09", "(boxes[-1] < 2.2)", "(boxes[-1] < 0.5)", "finds none"),
]  # fmt: skip


def functions_in(number):
    sources = [cell.source for cell in cells_of(PATHS[number]) if "method" in cell.tags]
    return {
        node.name: "\n".join(source.splitlines()[node.lineno - 1 : node.end_lineno])
        for source in sources
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef)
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


@pytest.mark.parametrize(("number", "line", "changed", "user", "before", "after"), EDITS)
def test_a_changed_line_changes_the_number(number, line, changed, user, before, after, capsys):
    method = re.sub(r"(?m)^method_checks\..*", "", opening(PATHS[number]))  # as if one ran on
    (cell,) = (cell.source for cell in cells_of(PATHS[number]) if user in cell.source)
    assert method.count(line) == 1
    exec(f"{method}\n{cell}", {})
    assert before in capsys.readouterr().out
    with pytest.raises(AssertionError):  # the cell's own check, after it has printed
        exec(f"{method.replace(line, changed)}\n{cell}", {})
    assert after in capsys.readouterr().out


@functools.cache
def names_of(number):
    names = {}
    exec(opening(PATHS[number]), names)
    return names


@pytest.mark.parametrize(("number", "line", "wrong", "words"), WRONG)
def test_a_wrong_line_fails_in_its_own_cell_and_says_why(number, line, wrong, words):
    cells = [cell.source for cell in cells_of(PATHS[number]) if "method" in cell.tags]
    (cell,) = (source for source in cells if line in source)
    with pytest.raises(AssertionError, match=re.escape(words)):
        exec(cell.replace(line, wrong), dict(names_of(number)))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_assertion_that_a_student_can_break_has_a_sentence(path):
    code = "\n".join(cell.source for cell in cells_of(path) if cell.kind == "code")
    assertions = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Assert)]
    assert assertions and [ast.unparse(node) for node in assertions if node.msg is None] == []
