"""What to prove, and how."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from opfcert.errors import InputError
from opfcert.networks.network import parsed_choice

PAPER_METRICS = ("gen", "line", "dist", "opt")
METHODS = ("regions", "kkt")
OUTAGE_RATINGS = ("a", "b", "c")
_AS_THEY_ARE = (
    "method",
    "big_m",
    "time_limit",
    "gap",
    "fix_sampled_relus",
    "per_element",
    "outage_rating",
    "float64",
)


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

    @classmethod
    def among(cls, keywords: Mapping[str, Any], default_metrics: Sequence[str]) -> "Settings":
        """Pick them from the keywords of `certify`. The metrics of a gate come first."""
        require = dict(keywords["require"] or {})
        named = keywords["metrics"]
        if named is None:
            named = () if require else default_metrics
        elif isinstance(named, str):
            named = named.split(",")
        metrics = tuple(dict.fromkeys([*require, *(name.strip() for name in named)]))
        outages = parsed_choice(keywords["outages"], ("all",), "--outages")
        settings = cls(
            metrics=metrics,
            require=require,
            outages=None if outages is None or isinstance(outages, str) else tuple(outages),
            **{name: keywords[name] for name in _AS_THEY_ARE},
        )
        if "outage" not in metrics and (outages is not None or settings.outage_rating != "a"):
            raise InputError("--outages and --outage-rating belong to the metric outage")
        return settings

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
