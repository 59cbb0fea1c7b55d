"""A reader of the notebooks never needs to open the engine."""

import ast

import pytest

import opfcert
from cells import NOTEBOOKS, cells_of


def names_from_opfcert(source):
    """What the code takes from the top of the package, by an import or as an attribute."""
    for node in ast.walk(ast.parse(source)):
        paths = []
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            paths = [ast.unparse(node)]
        yield from (path.split(".")[1] for path in paths if path.startswith("opfcert."))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_uses_only_the_api_the_paper_and_the_course(path):
    cells = cells_of(path)
    code = [cell.source for cell in cells if cell.kind == "code"]
    code += [block.split("```")[0] for c in cells for block in c.source.split("```python")[1:]]
    used = {name for source in code for name in names_from_opfcert(source)}
    assert "course" in used and used <= {"course", "paper", *opfcert.__all__}


@pytest.mark.parametrize(
    "source", ["import opfcert.search.engine", "from opfcert import search", "opfcert.search.lp"]
)
def test_each_way_into_the_engine_is_seen(source):
    assert set(names_from_opfcert(source)) == {"search"}
