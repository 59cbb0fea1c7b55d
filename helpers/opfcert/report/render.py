"""Tables as CSV, Markdown and LaTeX. Text stays text in all three."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import pandas as pd

from opfcert.certificates.display import number, text_table
from opfcert.errors import InputError
from opfcert.formats.csv_files import csv_text
from opfcert.verify.guarantee import agree

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "…": r"\ldots{}",
    "×": r"$\times$",
    "δ": r"$\delta$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "–": "--",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}


def bracket(lower: float, upper: float) -> str:
    if upper == math.inf:
        return f"≥ {number(lower)}"
    if agree(lower, upper) or math.isnan(lower):
        return number(lower)
    digits = next((d for d in (3, 4) if number(lower, d) != number(upper, d)), 5)
    return f"{number(lower, digits)} … {number(upper, digits)}"


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]<>|$&~]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
    return re.sub(r"ν_([a-z]+)", r"$\\nu_\\text{\1}$", escaped)


def latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))
    return re.sub(r"ν\\_([a-z]+)", r"$\\nu_{\\mathrm{\1}}$", escaped)


def markdown_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (titles, ["---"] * len(titles), *rows)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def with_block(page: str, name: str, content: str) -> str:
    """The Markdown page with new content between the two comments that mark a generated block."""
    block = re.search(rf"(?s)<!-- generated: {name} -->\n(.*?)<!-- end -->", page)
    if not block:
        raise InputError(f"the page has no generated block {name!r}")
    return page[: block.start(1)] + content + page[block.end(1) :]


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`shown` is for people, and `data` has the same results as plain numbers.

    Columns of `shown` with titles such as "Ours: ratio" and "Ours: proven" form a group.
    """

    name: str
    caption: str
    shown: pd.DataFrame
    data: pd.DataFrame

    @property
    def _rows(self) -> list[list[str]]:
        return [list(self.shown.columns), *self.shown.map(str).to_numpy().tolist()]

    @property
    def _groups(self) -> list[tuple[str, int]]:
        """Each group's name and its number of columns. Columns in no group have the name ""."""
        names = (title.rpartition(": ")[0] for title in self.shown.columns)
        return [(name, len(list(columns))) for name, columns in groupby(names)]

    def csv(self) -> str:
        def cell(value: object) -> object:
            return (
                ("" if math.isnan(value) else f"{value:.7g}") if isinstance(value, float) else value
            )

        rows = (map(cell, row) for row in self.data.itertuples(index=False))
        return csv_text([self.data.columns, *rows])

    def markdown(self) -> str:
        titles, *rows = ([markdown_text(cell) for cell in row] for row in self._rows)
        titles = [title.replace(": ", ":<br>") for title in titles]
        return f"{markdown_text(self.caption)}\n\n{markdown_table(titles, rows)}"

    def latex(self) -> str:
        cells = [[title.rpartition(": ")[2] for title in self._rows[0]], *self._rows[1:]]
        titles, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in cells)
        if len(self._groups) > 1:
            spans = (rf"\multicolumn{{{n}}}{{c}}{{{latex_text(name)}}}" for name, n in self._groups)
            titles = " & ".join(spans) + " \\\\\n" + titles
        lines = [
            r"\begin{table*}",
            r"\centering\footnotesize",
            rf"\caption{{{latex_text(self.caption)}}}",
            rf"\begin{{tabular}}{{l{'r' * (self.shown.shape[1] - 1)}}}",
            *(r"\hline", titles, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            r"\end{table*}",
        ]
        return "\n".join([*lines, ""])

    def files(self) -> dict[str, str]:
        texts = {"csv": self.csv(), "md": self.markdown(), "tex": self.latex()}
        return {f"tables/{self.name}.{suffix}": text for suffix, text in texts.items()}

    def __repr__(self) -> str:
        return f"{self.caption}\n{text_table(self._rows)}"

    def _repr_markdown_(self) -> str:
        return self.markdown()
