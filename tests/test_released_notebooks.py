"""A copy of a released notebook still runs. `make test-released` runs these."""

import json
import shutil
from pathlib import Path

import pytest

from opfcert.study.notebooks import run_notebook

pytestmark = [pytest.mark.heavy]

NOTEBOOKS = sorted((Path(__file__).parent / "data").glob("release*/notebooks/*.ipynb"))


def test_each_release_has_its_eight_notebooks():
    assert [path.parts[-3] for path in NOTEBOOKS] == ["release1"] * 8 + ["release2"] * 8


@pytest.mark.released
@pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_copy_of_a_notebook_still_runs(smoke_store, source, tmp_path):
    folder = shutil.copytree(smoke_store, tmp_path / "smoke")
    cells = json.loads(run_notebook(source, "smoke", folder).read_text())["cells"]
    assert any(cell["outputs"] for cell in cells)
