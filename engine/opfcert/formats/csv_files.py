"""Read CSV files as programs and spreadsheets write them, and write text so that it stays text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.chunks import in_chunks
from opfcert.errors import InputError
from opfcert.formats.files import count_words, read_text, reading, require_count

MAX_LINES = 1_100_000  # a little more than a spreadsheet has
MAX_CELLS = 2**25  # in a matrix
MAX_CELLS_IN_LIST = 3_000_000  # in a table with a row for each load or output
SAMPLE_LETTERS = 2_000  # from the end of a file, by which its delimiter is found
_DELIMITERS = [";", "\t", ",", " "]
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|(?a:inf|infinity|nan))", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"(?m)^[ \t]*#+(?: (.*))?$")  # but not #N/A or #REF!
_UNIT = re.compile(r"[-–]?|[(\[]?([kmg](w|var|va)|p\.?u\.?|%|h)[)\]]?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average")

_LINE = re.compile(r".*\n?")
_BETWEEN = "\0"  # the cells of a row; no text file holds it
CELLS_AT_ONCE = 200_000


@dataclass(slots=True)
class Row:
    """A line's number, and its cells in one string. A list would take far more memory."""

    line: int
    joined: str

    @classmethod
    def of(cls, line: int, cells: Iterable[str]) -> "Row":
        return cls(line, _BETWEEN.join(cells))

    @property
    def cells(self) -> list[str]:
        return self.joined.split(_BETWEEN)

    @property
    def width(self) -> int:
        return self.joined.count(_BETWEEN) + 1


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
        rows = []
        for row in self.rows:
            cells = row.cells
            if len(cells) != len(self.titles):
                raise InputError(
                    f"{path}, line {row.line}: {len(cells)} values under {len(self.titles)} titles"
                )
            rows.append(Row.of(row.line, [cells[k] for k in columns]))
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
        for row in rows[-1:]:
            labels = [cell for cell in row.cells if _SUMMARY.fullmatch(plain_title(cell))]
            if labels:
                raise InputError(
                    f"{self.path}, line {row.line}: the row {labels[0]!r} sums up the others; "
                    "remove it"
                )

    def titled_rows(self) -> Titled:
        """The rows from the first with a number on, and the titles above them.

        The titles may stand in a comment, as numpy.savetxt writes them. A row of units below them
        becomes a part of them. A first column with no title is the index that pandas writes, and
        is left out.
        """
        numeric = (at for at, row in enumerate(self.rows) if any(map(is_number, row.cells)))
        first = next(numeric, len(self.rows))
        if first < len(self.rows) and _counts_columns(self.rows[first].cells):
            first += 1
        rows = self.rows[first:]
        self._require_no_summary(rows)
        above = [row.cells for row in self.rows[:first]]
        comments = [row.cells for row in _split(self.comments, self.delimiter)]
        has_titles = bool(above) or bool(comments and rows and len(comments[-1]) == rows[0].width)
        above = comments + above
        titles = above.pop() if has_titles else []
        if titles and above and _is_row_of_units(titles):
            both = zip_longest(above.pop(), titles, fillvalue="")
            titles = [f"{title} {unit.strip('-–')}".strip() for title, unit in both]
        if titles and not titles[0]:
            titles = titles[1:]
            rows = [Row.of(row.line, row.cells[1:]) for row in rows]
        return Titled(titles, rows, " ".join(cell for cells in above for cell in cells))

    def numbers(self, rows: Sequence[Row], blank: float | None = None) -> np.ndarray:
        """These rows as a matrix. A file has one decimal mark, and no thousands separators."""
        if not rows:
            raise InputError(f"{self.path} holds no numbers")
        width = rows[0].width
        for row in rows:
            if row.width != width:
                raise InputError(
                    f"{self.path}, line {row.line}: {row.width} values, "
                    f"and line {rows[0].line} has {width}"
                )
        table = np.empty((len(rows), width))
        for chunk in in_chunks(len(rows), width, CELLS_AT_ONCE):
            table[chunk] = self._values(rows[chunk], blank).reshape(-1, width)
        self._require_one_decimal_mark(rows)
        return table

    def _values(self, rows: Sequence[Row], blank: float | None) -> np.ndarray:
        """Python reads just our plain numbers, and those with underscores."""
        text = _BETWEEN.join(row.joined for row in rows).replace(",", ".")
        cells = text.split(_BETWEEN)
        if blank is not None:
            cells = [cell or str(blank) for cell in cells]
        if "_" not in text:
            with suppress(ValueError):
                return np.fromiter(map(float, cells), float, len(cells))
        line, cell = next(
            (row.line, cell)
            for row in rows
            for cell in row.cells
            if not is_number(cell) and (cell or blank is None)
        )
        raise InputError(f"{self.path}, line {line}: {cell[:30]!r} is not a plain number")

    def _require_one_decimal_mark(self, rows: Sequence[Row]) -> None:
        def marked(mark: str) -> Iterator[tuple[int, str]]:
            holding = (row for row in rows if mark in row.joined)
            return ((row.line, cell) for row in holding for cell in row.cells if mark in cell)

        comma = next(marked(","), None)
        point = next(marked("."), None)
        if comma and point:
            raise InputError(
                f"{self.path} mixes decimal marks: {comma[1]!r} in line {comma[0]} and "
                f"{point[1]!r} in line {point[0]}; save it without thousands separators"
            )
        # Next to semicolons a comma is decimal, and next to commas a point is.
        mark, first = (".", point) if self.delimiter == ";" else (",", comma)
        if first and all(_THOUSANDS.fullmatch(cell) for _, cell in marked(mark)):
            raise InputError(
                f"{self.path}, line {first[0]}: {first[1]!r} may hold a decimal mark or "
                "a thousands separator; save it with commas between values and decimal points"
            )


def _lines(text: str) -> Iterator[str]:
    """One at a time. A StringIO would copy the text, with four bytes for each letter."""
    return map(re.Match.group, _LINE.finditer(text))


def _split(lines: Iterable[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = (Row.of(reader.line_num, map(str.strip, cells)) for cells in reader)
    return [row for row in rows if row.joined.strip(_BETWEEN)]


def _without_margins(rows: list[Row]) -> list[Row]:
    """Leave out the empty columns on either side."""
    start = min(len(row.joined) - len(row.joined.lstrip(_BETWEEN)) for row in rows)
    stop = 1 + max(row.joined.rstrip(_BETWEEN).count(_BETWEEN) for row in rows)
    return [
        Row.of(row.line, row.cells[start:stop]) if start or row.width > stop else row
        for row in rows
    ]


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
    lines = text.count("\n")
    require_count(lines, MAX_LINES, path, "lines")
    hint = re.match(r'"?sep=(.)"?\n', text)
    if hint:  # as Excel states it
        delimiter = hint.group(1)
        text = text[hint.end() - 1 :]
    head = takewhile(lambda line: line.isspace() or _COMMENT.match(line), _lines(text))
    comments = [_COMMENT.sub(r"\1", line) for line in head]
    if "#" in text:  # far quicker than the search for comments
        text = _COMMENT.sub("", text)
    with reading(path, "a CSV file"):
        delimiter = delimiter or _delimiter(text)
        count = text.count(delimiter) + lines if delimiter != " " else count_words(text)
        require_count(count, most_cells, path, "cells")
        rows = _split(_lines(text), delimiter)
    if not rows:
        raise InputError(f"{path} is empty")
    return Sheet(path, _without_margins(rows), delimiter, comments)


def as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula and not is_number(str(cell)) else cell


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return stream.getvalue()
