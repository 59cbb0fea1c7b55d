"""Run single cells of the notebooks, without a kernel."""

import json
from pathlib import Path
from typing import NamedTuple

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


class Cell(NamedTuple):
    kind: str
    tags: list
    source: str


def cells_of(path):
    cells = json.loads(path.read_text())["cells"]
    return [
        Cell(c["cell_type"], c["metadata"].get("tags", []), "".join(c["source"])) for c in cells
    ]


def opening(path):
    """The code of its parameters, its imports and its method."""
    code = [cell for cell in cells_of(path) if cell.kind == "code"]
    return "\n".join(c.source for k, c in enumerate(code) if k < 2 or "method" in c.tags)
