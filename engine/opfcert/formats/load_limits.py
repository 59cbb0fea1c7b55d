"""The table of `--load-limits`. A title counts only if each of its words is understood."""

import re
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import MAX_CELLS_IN_LIST, Row, Titled, plain_title, read_sheet

_OF_A_LOAD = "(?:p|pd|d|load|demand|active|power|limit|bound|in|mw)*"
# For each column: the word by which it is meant to be that one, and all that its title may say.
_COLUMNS = {
    "bus": ("bus|node", "(?:load)?(?:bus|node)(?:i|id|idx|index|no|nr|num|number)?"),
    "lower_mw": ("p?d?(?:low|min)", f"{_OF_A_LOAD}(?:low|lower|lowest|min|minimum){_OF_A_LOAD}"),
    "upper_mw": (
        "p?d?(?:up|max|high)",
        f"{_OF_A_LOAD}(?:up|upper|high|highest|max|maximum){_OF_A_LOAD}",
    ),
}
OTHER_UNIT = re.compile(
    r"%|(?<![a-z])([kg]?w|[kmg]?var?|p\.?u|per.?(unit|cent)|pct|share|factor)s?(?![a-z])",
    re.IGNORECASE,
)
_TITLES = "one column each titled bus, lower_mw and upper_mw"


def _letters(title: str) -> str:
    """The title in lower case, without the marks that only part its words.

    Any other mark, such as %, stays.
    """
    return re.sub(r"[-\s_.,:#/()\[\]]", "", title.lower())


def _columns(titles: list[str], path: Path) -> list[int]:
    """The places of the three. Any further column must not look like a limit."""
    places = []
    for name, (start, whole) in _COLUMNS.items():
        understood = [k for k, title in enumerate(titles) if re.fullmatch(whole, _letters(title))]
        alike = [k for k, title in enumerate(titles) if re.match(start, plain_title(title))]
        doubtful = [k for k in alike if k not in understood]
        if doubtful and (name != "bus" or not understood):
            rule = "hold the numbers of the buses" if name == "bus" else "be in MW"
            raise InputError(
                f"{path}: the title {titles[doubtful[0]]!r} is not understood; the column must "
                f"{rule}, with a title such as {name}"
            )
        if len(understood) != 1:
            raise InputError(f"{path} needs {_TITLES}, and has {', '.join(titles)[:120]}")
        places += understood
    return places


def _require_no_other_unit(titled: Titled, columns: list[int], path: Path) -> None:
    """Unless the titles say MW, a heading or a column of units could say otherwise."""
    if titled.titles and all("mw" in plain_title(titled.titles[k]) for k in columns[1:]):
        return
    texts = [titled.preamble]
    for k, title in enumerate(titled.titles):
        if plain_title(title) in ("unit", "units"):
            texts += [row.cells[k] for row in titled.rows]
    other = OTHER_UNIT.search(" ".join(texts))
    if other:
        raise InputError(
            f"{path} speaks of {other.group()!r}, and the limits must be in MW; "
            "if they are, title them lower_mw and upper_mw"
        )


def _filled(titled: Titled) -> Titled:
    """A spreadsheet may leave out the empty cells at the end of a row."""
    width = len(titled.titles)
    rows = [Row.of(row.line, row.cells + [""] * (width - row.width)) for row in titled.rows]
    return titled._replace(rows=rows)


def read_limits_table(path: Path) -> np.ndarray:
    """A row for each bus: its number, and its lower and its upper limit in MW."""
    sheet = read_sheet(path, most_cells=MAX_CELLS_IN_LIST)
    titled = _filled(sheet.titled_rows())
    if titled.titles:
        columns = _columns(titled.titles, path)
        rows = titled.only(columns, path).rows
    elif titled.rows[0].width == len(_COLUMNS):
        columns, rows = [0, 1, 2], titled.rows
    else:
        raise InputError(f"{path} needs {_TITLES}")
    _require_no_other_unit(titled, columns, path)
    table = sheet.numbers(rows)
    if np.isnan(table).any():
        raise InputError(f"{path} holds NaN")
    return table
