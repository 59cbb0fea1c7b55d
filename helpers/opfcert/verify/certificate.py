"""What a certification found, as objects, as JSON data and as a table."""

import html
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np

from opfcert.formats.archives import FORMAT
from opfcert.learning.metrics import SYMBOLS
from opfcert.power.domain import Domain

EXACT = 1e-4  # relative, and absolute
GATE = 1e-6  # MW or %: what a requirement allows for rounding, so that a limit of 0 can be proven
_NEEDED = {
    "grid": ("name", "fingerprint", "load_buses", "linear_costs"),
    "network": ("fingerprint", "inputs", "outputs", "unit_range"),
    "solver": ("name",),
    "settings": ("big_m", "fix_sampled_relus", "require"),
}


def agree(a: float, b: float) -> bool:
    return abs(a - b) <= EXACT * max(abs(a), abs(b), 1.0)


def status_of(lower: float, upper: float) -> str:
    return "exact" if agree(lower, upper) else "bounded"


def outward(value: float, up: bool) -> str:
    """Four decimals, rounded so that a printed bound is still a bound."""
    if abs(value) > 1e15:
        return f"{value:.17g}"
    return str(Decimal(value).quantize(Decimal("0.0001"), ROUND_CEILING if up else ROUND_FLOOR))


def json_text(data: Mapping[str, Any]) -> str:
    """Indented, with each list of numbers on one line."""
    text = json.dumps(data, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+\d\s.,e]*\]", lambda found: "".join(found.group().split()), text)


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "".join(f"<{tag} style='text-align:left'>{html.escape(c)}</{tag}>" for c in cells)

    body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in rows[1:])
    return f"<table><thead><tr>{row(rows[0], 'th')}</tr></thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Guarantee:
    """The worst case of one metric lies between `lower` and `upper`.

    `lower` is the metric recomputed at `witness_mw`. `upper` is proven if `sound` is true.
    """

    lower: float
    upper: float
    unit: str
    status: str  # "exact" or "bounded"
    sound: bool
    element: str
    witness_mw: list[float] = field(repr=False)
    seconds: float
    witness_feasible: bool | None = None  # has the witness a feasible dispatch? None: not checked
    sampled: float | None = None  # the worst of `samples` random loads; no bound of any kind above
    samples: int = 0
    required: float | None = None
    shortcut: list[float] | None = None  # the bracket of the network with ReLUs fixed from samples
    history: list[list[float]] = field(default_factory=list, repr=False)  # seconds, lower, upper
    elements: list[dict[str, Any]] = field(default_factory=list, repr=False)
    work: float | None = None  # counted; one unit is about a second of one core

    @property
    def verdict(self) -> str | None:
        """On the requirement, if there is one: "proven", "violated" or "undecided"."""
        if self.required is None:
            return None
        if self.lower > self.required + GATE:
            return "violated"
        return "proven" if self.sound and self.upper <= self.required + GATE else "undecided"


@dataclass(frozen=True, repr=False)
class Certificate:
    guarantees: Mapping[str, Guarantee]
    grid: Mapping[str, Any]
    network: Mapping[str, Any]
    domain: Mapping[str, Any]
    conventions: str
    assumptions: Sequence[str]
    solver: Mapping[str, Any]
    settings: Mapping[str, Any]
    statistics: Mapping[str, Any]
    warnings: Sequence[str] = ()
    # What a file says of the values that are properties here. Only `check` looks at it.
    stated: Mapping[str, Any] = field(default_factory=dict, compare=False)
    version: str | None = None  # of the opfcert that made it; those before 0.3 do not say

    @property
    def sound(self) -> bool:
        return all(guarantee.sound for guarantee in self.guarantees.values())

    def __getitem__(self, metric: str) -> Guarantee:
        return self.guarantees[metric]

    def to_dict(self) -> dict[str, Any]:
        data = asdict(self)
        del data["stated"]
        for metric, guarantee in self.guarantees.items():
            data["guarantees"][metric]["verdict"] = guarantee.verdict
        return {"format": FORMAT, "sound": self.sound, **data}

    def to_json(self) -> str:
        return json_text(self.to_dict())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Certificate":
        def known(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
            return {f.name: values[f.name] for f in fields(kind) if f.name in values}

        guarantees = {m: Guarantee(**known(Guarantee, g)) for m, g in data["guarantees"].items()}
        stated = {m: g["verdict"] for m, g in data["guarantees"].items() if "verdict" in g}
        stated |= {"sound": data["sound"]} if "sound" in data else {}
        certificate = cls(**known(cls, {**data, "guarantees": guarantees, "stated": stated}))
        for section, keys in _NEEDED.items():
            if missing := set(keys) - set(data[section]):
                raise KeyError(f"{section} lacks {', '.join(sorted(missing))}")
        Domain.from_dict(data["domain"])
        for guarantee in guarantees.values():
            numbers = [guarantee.lower, guarantee.upper, guarantee.required or 0.0]
            for entry in guarantee.elements:
                numbers += [entry["lower"], entry["upper"], *(entry["witness_mw"] or ())]
            if not np.isfinite([*numbers, *guarantee.witness_mw]).all():
                raise ValueError("a bound or a witness is not finite")
        if not guarantees or not certificate._tables():
            raise ValueError("there is no guarantee")
        return certificate

    def _tables(self) -> list[list[list[str]]]:
        summary = [["metric", "lower", "upper", "sampled", "unit", "status", "worst element"]]
        details = [["metric", "element", "lower", "upper", "unit"]]
        for metric, g in self.guarantees.items():
            status = status_of(g.lower, g.upper) + ("" if g.sound else ", UNSOUND")
            status += f", ≤ {g.required:g} {g.verdict}" if g.verdict else ""
            sampled = "" if g.sampled is None else f"{g.sampled:.4f}"
            bracket = [outward(g.lower, False), outward(g.upper, True)]
            summary.append([SYMBOLS[metric], *bracket, sampled, g.unit, status, g.element])
            for e in g.elements:
                bracket = [outward(e["lower"], False), outward(e["upper"], True)]
                details.append([SYMBOLS[metric], e["name"], *bracket, g.unit])
        return [summary, details] if len(details) > 1 else [summary]

    @property
    def _title(self) -> str:
        return f"{self.grid['name']}: {self.domain['description']}"

    def __repr__(self) -> str:
        notes = [f"warning: {text}" for text in self.warnings]
        notes += ["Assumptions", *(f"- {text}" for text in self.assumptions)]
        return "\n\n".join([self._title, *map(text_table, self._tables()), "\n".join(notes)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self.assumptions)
        return "".join(
            [
                "<div class='mathjax_ignore tex2jax_ignore'>",  # a $ here is money, not math
                f"<p>{html.escape(self._title)}</p>",
                *map(html_table, self._tables()),
                *(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings),
                f"<details><summary>Assumptions</summary><ul>{items}</ul></details></div>",
            ]
        )
