"""The docs name only code that exists."""

import re
from importlib.util import find_spec
from pathlib import Path

TOP = Path(__file__).parents[1]


def test_the_map_of_the_paper_names_todays_modules():
    table = (TOP / "docs" / "paper.md").read_text().split("\n## ")[1]
    engine = " ".join(line.split("|")[4] for line in table.splitlines() if line.startswith("|"))
    names = re.findall(r"`(.*?)`", engine)
    gone = [name for name in names if find_spec(f"opfcert.{name}") is None]
    assert len(names) > 10 and gone == []
