"""How much of the study to run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from opfcert.errors import InputError
from opfcert.feasible import gate
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.learning.recipes import DEFAULT_SAMPLES, RECIPES, Recipe, Robust
from opfcert.power.physics import AC
from opfcert.verify.models import proofs_on
from opfcert.verify.settings import PAPER_METRICS

MARGIN = 0.08  # of the wider domain: the reduction that the paper singles out, turned around

# These grids have too many critical regions to list, so ν_dist may not close with any work.
# The shortcut proves nothing, so it gets the least.
COUNTLESS_REGIONS = ("case300",)
SHORT_WORK = 300.0
SHORTCUT_WORK = 30.0

# The ablation starts from six ingredients, and switches off one at a time. The corners earn
# nothing there, so `no_corners` is the robust recipe.
ALL_SIX = Robust(corners=True)
ABLATIONS: dict[str, dict[str, Any]] = {
    "all_six": {},
    "no_gentle_pruning": {"gentle_pruning": False},
    "no_corners": {"corners": False},
    "no_witnesses": {"witnesses": False},
    "no_penalty": {"penalty": 0.0},
    "no_absolute_loss": {"absolute_loss": False},
    "no_l1": {"l1": 0.0},
}

# The recipe `feasible` takes one seed on these grids, and a reduction δ of the domain.
# With less, some loads of case162 have no feasible dispatch, and case300 has reached no less.
# Seeds 0 and 1 of case300 went into the recipe's design, so they are no fair test of it.
HARD_TO_KEEP = {"case162": ((0,), 0.04), "case300": ((2,), 0.06)}
# The same on the AC grid, with the least δ that each has reached.
HARD_ON_AC = {"case39": 0.0, "case118": 0.02}
AC_WORK = 60.0  # for each metric. Where no solution can be proven to exist, all of it is spent.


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
        if model == "ac":
            return self.ac_seeds[: 1 if case in HARD_ON_AC else None], HARD_ON_AC.get(case, 0.0)
        return HARD_TO_KEEP.get(case, (self.robust_seeds, 0.0))

    def work_limits(
        self, case: str, variant: str = "proven", model: str = "dc"
    ) -> dict[str, float]:
        if "ac" in (variant, model):
            most = gate.WORK["line"] if variant == "gate" else AC_WORK
            return dict.fromkeys(proofs_on("ac").default_metrics, min(self.work_limit, most))
        limits = dict.fromkeys(PAPER_METRICS, self.work_limit)
        if case in COUNTLESS_REGIONS:
            limits["dist"] = min(
                self.work_limit, SHORTCUT_WORK if variant == "shortcut" else SHORT_WORK
            )
        if variant == "gate":  # as much as the command gives it
            limits |= {name: min(self.work_limit, work) for name, work in gate.WORK.items()}
        return limits

    def recipe(self, name: str, model: str = "dc") -> Recipe:
        if model == "ac":
            return replace(RECIPES[name], **{"samples": DEFAULT_SAMPLES[AC], **self.ac_training})
        if name == "wide":
            return replace(self.recipe("paper"), margin=MARGIN)
        if name in ABLATIONS:
            return replace(self.recipe("robust"), robust=replace(ALL_SIX, **ABLATIONS[name]))
        more = self.robust_training if name in ("robust", "feasible") else {}
        return replace(RECIPES[name], **{**self.training, **more})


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
    ac_cases=("case14_ieee", "case30", "case39", "case57", "case118"),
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
