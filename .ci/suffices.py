"""Print "yes" if this Python has opfcert and all that it requires, or else what it lacks.

    python .ci/suffices.py [EXTRA ...]

`make` asks this of an active environment, before it uses that in place of .venv.
Without opfcert, it fails and prints nothing.
"""

import sys
import tomllib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from runpy import run_path

TOP = Path(__file__).parents[1]
ENGINE_VERSION = run_path(str(TOP / "engine" / "opfcert" / "version.py"))["VERSION"]


def lacks(text: str) -> bool:
    from packaging.requirements import Requirement  # comes with Matplotlib

    wanted = Requirement(text)
    try:
        return not wanted.specifier.contains(version(wanted.name), prereleases=True)
    except PackageNotFoundError:
        return True


def main(extras: list[str]) -> None:
    if version("opfcert") != ENGINE_VERSION:  # its commands may then be registered otherwise
        print(f"lacks opfcert {ENGINE_VERSION}")
        return
    project = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]
    optional = [text for extra in extras for text in project["optional-dependencies"][extra]]
    missing = next(filter(lacks, [*project["dependencies"], *optional]), None)
    print(f"lacks {missing}" if missing else "yes")


if __name__ == "__main__":
    main(sys.argv[1:])
