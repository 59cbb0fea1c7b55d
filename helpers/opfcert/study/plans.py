"""What the study does on the DC grid, and what it does on the AC grid."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from opfcert.feasible import gate
from opfcert.formats.grids.cases import load_case
from opfcert.learning.recipes import DEFAULT_SAMPLES, RECIPES, Recipe, Robust
from opfcert.power.grid import Grid
from opfcert.power.physics import AC
from opfcert.verify.models import proofs_on
from opfcert.verify.settings import PAPER_METRICS

if TYPE_CHECKING:
    from opfcert.study.profiles import Profile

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
# The same on the AC grid: the number of seeds, and δ.
HARD_ON_AC = {"case39": (1, 0.0), "case118": (2, 0.0), "case300": (1, 0.15)}
AC_WORK = 60.0  # for each metric. Where no solution can be proven to exist, all of it is spent.

paper_case = functools.cache(load_case)


class DcPlan:
    prefix = ""  # of the names of its files
    training_version = 1  # raise it when the code changes its networks, and they are made again
    gap = 0.0  # at which a proof ends
    labels_are_cheap = True  # so `make reproduce` measures the mean errors again

    def grid(self, case: str) -> Grid:
        return paper_case(case)

    def feasible_runs(self, profile: "Profile", case: str) -> tuple[tuple[int, ...], float]:
        return HARD_TO_KEEP.get(case, (profile.robust_seeds, 0.0))

    def most_work(self, case: str, variant: str) -> dict[str, float]:
        """The metrics of a certificate, and the most work that any profile gives each."""
        most = dict.fromkeys(PAPER_METRICS, float("inf"))
        if case in COUNTLESS_REGIONS:
            most["dist"] = SHORTCUT_WORK if variant == "shortcut" else SHORT_WORK
        if variant == "gate":  # as much as the command gives it
            most |= gate.WORK
        return most

    def recipe(self, profile: "Profile", name: str) -> Recipe:
        if name == "wide":
            return replace(self.recipe(profile, "paper"), margin=MARGIN)
        if name in ABLATIONS:
            ingredients = replace(ALL_SIX, **ABLATIONS[name])
            return replace(self.recipe(profile, "robust"), robust=ingredients)
        more = profile.robust_training if name in ("robust", "feasible") else {}
        return replace(RECIPES[name], **{**profile.training, **more})


class AcPlan:
    prefix = "ac-"
    training_version = 2
    gap = 0.01
    labels_are_cheap = False

    def grid(self, case: str) -> Grid:
        return paper_case(case, model="ac")

    def feasible_runs(self, profile: "Profile", case: str) -> tuple[tuple[int, ...], float]:
        count, delta = HARD_ON_AC.get(case, (len(profile.ac_seeds), 0.0))
        return profile.ac_seeds[:count], delta

    def most_work(self, case: str, variant: str) -> dict[str, float]:
        most = gate.WORK["line"] if variant == "gate" else AC_WORK
        return dict.fromkeys(proofs_on("ac").default_metrics, most)

    def recipe(self, profile: "Profile", name: str) -> Recipe:
        return replace(RECIPES[name], **{"samples": DEFAULT_SAMPLES[AC], **profile.ac_training})


PLANS: dict[str, DcPlan | AcPlan] = {"dc": DcPlan(), "ac": AcPlan()}
