"""What to prove, and how."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from opfcert.errors import InputError

PAPER_METRICS = ("gen", "line", "dist", "opt")
METHODS = ("regions", "kkt")
OUTAGE_RATINGS = ("a", "b", "c")


@dataclass(frozen=True)
class Settings:
    metrics: tuple[str, ...] = PAPER_METRICS
    method: str = "regions"
    big_m: float | None = None
    time_limit: float | None = None
    work_limits: Mapping[str, float] = field(default_factory=dict)  # by metric; for the study
    gap: float = 0.0
    fix_sampled_relus: bool = False
    per_element: bool = False
    require: Mapping[str, float] = field(default_factory=dict)
    outages: tuple[int, ...] | None = None  # rows of the case; None is all that leave it connected
    outage_rating: str = "a"
    float64: bool = False  # the user runs the model in float64, whatever type its file has

    def __post_init__(self) -> None:
        rules = {
            "name at least one metric": bool(self.metrics),
            f"the method must be one of {', '.join(METHODS)}": self.method in METHODS,
            "M belongs to the method kkt": self.big_m is None or self.method == "kkt",
            "M must be positive": self.big_m is None or 0 < self.big_m < math.inf,
            "the time limit must be a positive number of seconds": (
                self.time_limit is None or 0 < self.time_limit < math.inf
            ),
            "a limit on work must be positive": all(w > 0 for w in self.work_limits.values()),
            "the gap must be at least 0 and below 1": 0 <= self.gap < 1,
            "the outage rating must be a, b or c": self.outage_rating in OUTAGE_RATINGS,
            "a required limit must be a finite number": all(
                map(math.isfinite, self.require.values())
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
