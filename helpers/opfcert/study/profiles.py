"""How much of the study to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.learning.recipes import Recipe
from opfcert.study.plans import PLANS


@dataclass(frozen=True)
class Profile:
    name: str
    cases: tuple[str, ...]
    seeds: tuple[int, ...]
    training: Mapping[str, Any]  # what differs from the recipes' own settings
    work_limit: float  # for each metric of each certificate; one unit is about a second
    reduced_cases: tuple[str, ...]  # those of Figure 2
    deltas: tuple[float, ...]
    robust_cases: tuple[str, ...]
    robust_seeds: tuple[int, ...]  # also those of the wider domain
    ablation_cases: tuple[str, ...]
    robust_training: Mapping[str, Any] = field(default_factory=dict)  # on top of `training`
    feasible_cases: tuple[str, ...] = ()  # with the seeds and the training of `robust`
    ac_cases: tuple[str, ...] = ()  # each gets `feasible`, and `paper` with the first of its seeds
    ac_seeds: tuple[int, ...] = (8,)
    ac_training: Mapping[str, Any] = field(default_factory=dict)  # in place of the other two
    dc_on_ac_cases: tuple[str, ...] = ()  # whose DC networks are put on the AC grid
    published: bool = False  # its networks and certificates are those that ship with opfcert

    @property
    def shortened(self) -> bool:
        """Whether it trains less than the paper does, and so cannot test the paper's claims."""
        return bool(self.training)

    def feasible_runs(self, case: str, model: str = "dc") -> tuple[tuple[int, ...], float]:
        """The seeds of the recipe `feasible` on this grid, and the reduction δ of its domain."""
        return PLANS[model].feasible_runs(self, case)

    def work_limits(
        self, case: str, variant: str = "proven", model: str = "dc"
    ) -> dict[str, float]:
        """The work that each metric of a certificate on this model may take."""
        most = PLANS[model].most_work(case, variant)
        return {metric: min(self.work_limit, work) for metric, work in most.items()}

    def recipe(self, name: str, model: str = "dc") -> Recipe:
        return PLANS[model].recipe(self, name)


_PAPER = Profile(
    name="paper",
    cases=PAPER_CASES,
    seeds=(0, 1, 2, 3, 4),
    training={},
    work_limit=1800.0,
    reduced_cases=("case39", "case57", "case118"),
    deltas=(0.04, 0.08, 0.12, 0.16, 0.2),
    robust_cases=("case39", "case57", "case118", "case162", "case300"),
    robust_seeds=(0, 1, 2),
    ablation_cases=("case39", "case118"),
    feasible_cases=("case9", "case30", "case39", "case57", "case118", "case162", "case300"),
    ac_cases=("case14_ieee", "case30", "case39", "case57", "case118", "case300"),
    ac_seeds=(11, 12, 13),  # the lower ones went into the design of the recipe and its proofs
    dc_on_ac_cases=PAPER_CASES,
)
_QUICK = replace(_PAPER, name="quick", published=True)
_SHORT = replace(
    _PAPER,
    name="short",
    seeds=(0,),
    training={"samples": 20_000, "epochs": 40},
    work_limit=3.0,
    robust_cases=("case39", "case118"),
    robust_seeds=(0,),
    ablation_cases=("case39",),
    feasible_cases=("case39",),
    robust_training={"epochs": 100, "batch_size": 50},  # with fewer steps it gains nothing
    ac_cases=("case14_ieee",),
    ac_seeds=(8,),
    ac_training={"samples": 500, "epochs": 30, "batch_size": 20, "learning_rate": 0.005},
    dc_on_ac_cases=("case39",),
)
_SMOKE = Profile(
    name="smoke",
    cases=("case9", "case39"),
    seeds=(0,),
    training={
        "samples": 1_000,
        "epochs": 8,
        "hidden": (10, 10),
        "sparsity": 0.5,
        "learning_rate": 0.01,
    },
    work_limit=10.0,
    reduced_cases=("case39",),
    deltas=(0.08, 0.2),
    robust_cases=("case9",),
    robust_seeds=(0,),
    ablation_cases=("case9",),
    feasible_cases=("case9",),
    ac_cases=("case9",),
    ac_training={
        "samples": 100,
        "epochs": 12,
        "hidden": (10, 10),
        "sparsity": 0.0,
        "batch_size": 8,
        "learning_rate": 0.01,
    },
    dc_on_ac_cases=("case9",),
)
PROFILES = {profile.name: profile for profile in (_SMOKE, _SHORT, _QUICK, _PAPER)}


def named_profile(name: str) -> Profile:
    if name not in PROFILES:
        raise InputError(f"unknown profile {name!r}; choose from {', '.join(PROFILES)}")
    return PROFILES[name]
