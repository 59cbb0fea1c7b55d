"""What a proof has found for one metric."""

import math
from dataclasses import dataclass, field
from typing import Any

from opfcert.tolerances import EXACT, GATE


def agree(a: float, b: float) -> bool:
    return abs(a - b) <= EXACT * max(abs(a), abs(b), 1.0) < math.inf


def status_of(lower: float, upper: float) -> str:
    if upper == math.inf:
        return "no bound"
    return "exact" if agree(lower, upper) else "bounded"


@dataclass(frozen=True)
class Guarantee:
    """The worst case of one metric lies between `lower` and `upper`.

    `lower` is the metric recomputed at `witness_mw`. `upper` is proven if `sound` is true. It is
    infinite if the AC power flow is not proven to have a solution.
    """

    lower: float
    upper: float
    unit: str
    status: str  # "exact", "bounded" or "no bound"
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
    witness_mvar: list[float] | None = field(default=None, repr=False)  # on the AC grid
    rounding: float | None = None  # of a gate that counts float32: what that can add to the metric
    drivers: list[dict[str, Any]] | None = field(default=None, repr=False)  # see `drivers.py`

    @property
    def verdict(self) -> str | None:
        """On the requirement, if there is one: "proven", "violated" or "undecided"."""
        if self.required is None:
            return None
        if self.lower > self.required + GATE:
            return "violated"
        return "proven" if self.sound and self.upper <= self.required + GATE else "undecided"
