"""Read CSV files as programs and spreadsheets write them, and write text so that it stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import count_words, read_text, reading, require_count

MAX_LINES = 1_100_000  # a little more than a spreadsheet has
MAX_CELLS = 2**25  # in a matrix
MAX_CELLS_IN_LIST = 3_000_000  # in a table with a row for each load or output
SAMPLE_LETTERS = 2_000  # from the end of a file, by which its delimiter is found
_DELIMITERS = [";", "\t", ",", " "]
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"(?m)^[ \t]*#+(?: (.*))?$")  # but not #N/A or #REF!
_UNIT = re.compile(r"[-–]?|[(\[]?([kmg](w|var|va)|p\.?u\.?|%|h)[)\]]?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average")

Row = tuple[int, list[str]]  # a line's number, and its cells


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def plain_title(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", title.lower())


class Titled(NamedTuple):
    titles: list[str]  # empty if there are none
    rows: list[Row]
    preamble: str = ""  # all the text above the titles

    def only(self, columns: Sequence[int], path: Path) -> "Titled":
        """These columns. The others may hold anything, but each must have a title."""
        if not all(self.titles):
            raise InputError(f"{path} has a column without a title")
        for line, cells in self.rows:
            if len(cells) != len(self.titles):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} values under {len(self.titles)} titles"
                )
        rows = [(line, [cells[k] for k in columns]) for line, cells in self.rows]
        return Titled([self.titles[k] for k in columns], rows, self.preamble)


def _is_row_of_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _counts_columns(cells: list[str]) -> bool:
    """Whether these are the titles 0, 1, 2, … that pandas gives to columns without names."""
    titles = cells if cells[0] else cells[1:]
    return len(titles) > 2 and titles == [str(k) for k in range(len(titles))]


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that hold something, each with its line number."""

    path: Path
    rows: list[Row]
    delimiter: str
    comments: list[str]  # those above the first row

    def _require_no_summary(self, rows: list[Row]) -> None:
        """A spreadsheet's last row may add up the others, and would pass for one of them."""
        for line, cells in rows[-1:]:
            labels = [cell for cell in cells if _SUMMARY.fullmatch(plain_title(cell))]
            if labels:
                raise InputError(
                    f"{self.path}, line {line}: the row {labels[0]!r} sums up the others; remove it"
                )

    def titled_rows(self) -> Titled:
        """The rows from the first with a number on, and the titles above them.

        The titles may stand in a comment, as numpy.savetxt writes them. A row of units below them
        becomes a part of them. A first column with no title is the index that pandas writes, and
        is left out.
        """
        numeric = (at for at, (_, cells) in enumerate(self.rows) if any(map(is_number, cells)))
        first = next(numeric, len(self.rows))
        if first < len(self.rows) and _counts_columns(self.rows[first][1]):
            first += 1
        rows = self.rows[first:]
        self._require_no_summary(rows)
        above = [cells for _, cells in self.rows[:first]]
        comments = [cells for _, cells in _split(self.comments, self.delimiter)]
        has_titles = bool(above) or bool(comments and rows and len(comments[-1]) == len(rows[0][1]))
        above = comments + above
        titles = above.pop() if has_titles else []
        if titles and above and _is_row_of_units(titles):
            both = zip_longest(above.pop(), titles, fillvalue="")
            titles = [f"{title} {unit.strip('-–')}".strip() for title, unit in both]
        skip = int(bool(titles) and not titles[0])
        preamble = " ".join(cell for cells in above for cell in cells)
        return Titled(titles[skip:], [(line, cells[skip:]) for line, cells in rows], preamble)

    def numbers(self, rows: Sequence[Row], blank: float | None = None) -> np.ndarray:
        """These rows as a matrix. A file has one decimal mark, and no thousands separators."""
        if not rows:
            raise InputError(f"{self.path} holds no numbers")
        width = len(rows[0][1])
        for line, cells in rows:
            if len(cells) != width:
                raise InputError(
                    f"{self.path}, line {line}: {len(cells)} values, "
                    f"and line {rows[0][0]} has {width}"
                )
            for cell in cells:
                if not is_number(cell) and (cell or blank is None):
                    raise InputError(
                        f"{self.path}, line {line}: {cell[:30]!r} is not a plain number"
                    )
        self._require_one_decimal_mark(rows)
        values = [[float(c.replace(",", ".")) if c else blank for c in cells] for _, cells in rows]
        return np.array(values, dtype=float)

    def _require_one_decimal_mark(self, rows: Sequence[Row]) -> None:
        commas, points = ([(n, c) for n, cells in rows for c in cells if m in c] for m in ",.")
        if commas and points:
            raise InputError(
                f"{self.path} mixes decimal marks: {commas[0][1]!r} in line {commas[0][0]} and "
                f"{points[0][1]!r} in line {points[0][0]}; save it without thousands separators"
            )
        # Next to semicolons a comma is decimal, and next to commas a point is.
        doubtful = commas if self.delimiter != ";" else points
        if doubtful and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
            raise InputError(
                f"{self.path}, line {doubtful[0][0]}: "
                f"{doubtful[0][1]!r} may hold a decimal mark or "
                "a thousands separator; save it with commas between values and decimal points"
            )


def _split(lines: Iterable[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _delimiter(text: str) -> str:
    """The delimiter that CleverCSV finds in the last rows.

    A file of one column has none, and any will do.
    """
    from clevercsv import Detector  # only a command that reads a table waits for the import

    sample = text.rstrip()[-SAMPLE_LETTERS:]
    dialect = Detector().detect(sample, delimiters=_DELIMITERS)
    return (dialect and dialect.delimiter) or ","


def read_sheet(path: Path, delimiter: str | None = None, most_cells: int = MAX_CELLS) -> Sheet:
    """The values may be split by semicolons, tabs, commas or spaces."""
    text = read_text(path).replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")
    require_count(text.count("\n"), MAX_LINES, path, "lines")
    hint = re.match(r'"?sep=(.)"?\n', text)
    if hint:  # as Excel states it
        delimiter = hint.group(1)
        text = text[hint.end() - 1 :]
    head = takewhile(lambda line: line.isspace() or _COMMENT.match(line), io.StringIO(text))
    comments = [_COMMENT.sub(r"\1", line) for line in head]
    text = _COMMENT.sub("", text)
    with reading(path, "a CSV file"):
        delimiter = delimiter or _delimiter(text)
        count = text.count(delimiter) if delimiter != " " else count_words(text)
        require_count(count, most_cells, path, "cells")
        rows = _split(io.StringIO(text), delimiter)
    if not rows:
        raise InputError(f"{path} is empty")
    first = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    last = max(max(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    rows = [(line, cells[first : last + 1]) for line, cells in rows]
    return Sheet(path, rows, delimiter, comments)


def as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula and not is_number(str(cell)) else cell


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return stream.getvalue()
