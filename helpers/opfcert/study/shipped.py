"""What this installation holds: its code, the notebooks and the published results."""

from functools import cache
from pathlib import Path

import opfcert
from opfcert.digest import digest
from opfcert.errors import JobError

# A wheel has one folder for both, and a checkout has two.
ENGINE = Path(opfcert.__file__).parent
HELPERS = Path(__file__).parents[1]


@cache
def installation() -> str:
    """Our version, and a digest of our code, which tells two states of one version apart."""
    sources = {
        str(path.relative_to(folder)): path.read_text(encoding="utf-8")
        for folder in (ENGINE, HELPERS)
        for path in folder.rglob("*.py")
    }
    return f"{opfcert.__version__} (code {digest(sources)[:8]})"


def shipped(name: str) -> Path:
    """The folder of this name. A wheel holds it inside the package, and a checkout at its top."""
    for folder in (HELPERS / name, HELPERS.parents[1] / name):
        if folder.is_dir():
            return folder
    raise JobError(f"this installation of opfcert lacks its folder {name}")
