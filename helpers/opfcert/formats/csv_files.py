"""Read CSV files as programs and spreadsheets write them, and write text so that it stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import count_words, read_text, reading, require_count

MAX_LINES = 1_100_000  # a little more than a spreadsheet has
MAX_CELLS, MAX_CELLS_IN_LIST = 2**25, 3_000_000  # in a matrix; with a row for each load or output
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_MARKS = ";\t, "
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def plain_title(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", title.lower())


class Titled(NamedTuple):
    titles: list[str]  # empty if there are none
    rows: list[tuple[int, list[str]]]

    def only(self, columns: Sequence[int], path: Path) -> "Titled":
        """These columns. The others may hold anything, but each must have a title."""
        for line, cells in self.rows:
            if len(cells) != len(self.titles):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} values under {len(self.titles)} titles"
                )
        if not all(self.titles):
            raise InputError(f"{path} has a column without a title")
        rows = [(line, [cells[k] for k in columns]) for line, cells in self.rows]
        return Titled([self.titles[k] for k in columns], rows)


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that hold something, each with its line number."""

    path: Path
    rows: list[tuple[int, list[str]]]
    delimiter: str

    def titled_rows(self) -> Titled:
        """The rows from the first with a number on, and the row of text above them.

        A first column with no title is the index that pandas writes, and is left out.
        """
        numeric = (at for at, (_, cells) in enumerate(self.rows) if any(map(is_number, cells)))
        if not (first := next(numeric, len(self.rows))):
            return Titled([], self.rows)
        titles = self.rows[first - 1][1]
        skip = int(not titles[0])
        return Titled(titles[skip:], [(line, cells[skip:]) for line, cells in self.rows[first:]])

    def numbers(
        self, rows: Sequence[tuple[int, list[str]]], blank: float | None = None
    ) -> np.ndarray:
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

    def _require_one_decimal_mark(self, rows: Sequence[tuple[int, list[str]]]) -> None:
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


def read_sheet(path: Path, delimiter: str | None = None, most_cells: int = MAX_CELLS) -> Sheet:
    """Split on semicolons, tabs, commas or spaces, whichever of them the file has first."""
    text = read_text(path).replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")
    require_count(text.count("\n"), MAX_LINES, path, "lines")
    if hint := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = hint.group(1), text[hint.end() - 1 :]
    text = re.sub(r"(?m)^[ \t]*#+( .*)?$", "", text)  # a comment, but not #N/A or #REF!
    delimiter = delimiter or _delimiter(text)
    count = text.count(delimiter) if delimiter != " " else count_words(text)
    require_count(count, most_cells, path, "cells")
    with reading(path, "a CSV file"):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        raise InputError(f"{path} is empty")
    first = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    last = max(max(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
    return Sheet(path, [(line, cells[first : last + 1]) for line, cells in rows], delimiter)


def _delimiter(text: str) -> str:
    lines = re.findall(r"(?m)^[^A-DF-Za-df-z\n]*\d.*$", text)
    if not lines:  # each starts with a name, which may hold a mark too
        named = [line.strip() for line in text.split("\n") if re.search(r"\d", line)]
        for mark in (mark for mark in _MARKS if named and all(mark in line for line in named)):
            return mark
    numeric = "\n".join(line.strip() for line in lines or text.split("\n"))
    return next((mark for mark in _MARKS if mark in numeric), ",")


def as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula and not is_number(str(cell)) else cell


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return stream.getvalue()
