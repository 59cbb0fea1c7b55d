"""What ships beside the code. A wheel holds it inside the package, and a checkout at its top."""

from pathlib import Path

from opfcert.errors import JobError


def shipped(name: str) -> Path:
    package = Path(__file__).parents[1]
    for folder in (package / name, package.parents[1] / name):
        if folder.is_dir():
            return folder
    raise JobError(f"this installation of opfcert lacks its folder {name}")
