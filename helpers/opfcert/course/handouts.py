"""`make handouts`: the notebooks without their solutions."""

import re
import sys
from pathlib import Path

import nbformat

from opfcert.formats.files import write_atomic
from opfcert.study.notebooks import notebook_files

SOLUTION = re.compile(r"\s*<details><summary>Solution</summary>.*?</details>", re.DOTALL)
# A handout travels alone.
LINK_TO_DOCS = re.compile(r"\[([^]]*)\]\(\.\./((?:docs|checker)/[^)#]*)[^)]*\)")


def write_handouts(folder: Path) -> None:
    for path in notebook_files():
        notebook = nbformat.read(path, 4)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "markdown"):
            cell.source = LINK_TO_DOCS.sub(r"\1 (`\2`)", SOLUTION.sub("", cell.source))
        notebook.cells = [cell for cell in notebook.cells if cell.source]
        write_atomic(folder / path.name, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    write_handouts(Path(sys.argv[1]))
    print(f"The handouts are in {sys.argv[1]}.")
