"""The docs name only code that exists."""

import re
from pathlib import Path

TOP = Path(__file__).parents[1]


def test_the_map_of_the_paper_names_todays_modules():
    table = (TOP / "docs" / "paper.md").read_text().split("\n## ")[1]
    engine = " ".join(line.split("|")[4] for line in table.splitlines() if line.startswith("|"))
    names = re.findall(r"`(.*?)`", engine)
    paths = {name: TOP / "helpers" / "opfcert" / name.replace(".", "/") for name in names}
    gone = [n for n, p in paths.items() if not (p.is_dir() or p.with_suffix(".py").is_file())]
    assert len(names) > 10 and gone == []
