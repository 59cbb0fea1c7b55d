"""What a run of training and proving is asked to do."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.dc_lesson import FeasibleDc
from opfcert.feasible.lesson import FeasibleLesson
from opfcert.learning.recipes import FeasibleRecipe
from opfcert.power.ac.loads import Loads
from opfcert.power.dc.samples import OwnData
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC, Physics
from opfcert.version import VERSION

LESSONS: dict[Physics, type[FeasibleDc | FeasibleAc]] = {DC: FeasibleDc, AC: FeasibleAc}


def keeping_lower_limits(grid: Grid) -> Grid:
    """The grid on which the recipe trains. The paper's conventions set each PMIN to 0, and a
    network that breaks no limit must keep the real one. So a short name whose case has one, as
    case9 does, is taken as written."""
    written = grid.in_version("as written")
    return written if grid.versions and written.gen_min.any() else grid


@dataclass(frozen=True, eq=False)
class FeasibleJob:
    """One that surely cannot succeed is refused."""

    grid: Grid
    domain: Domain
    recipe: FeasibleRecipe
    seed: int
    data: OwnData | None = None
    limits: Mapping[str, float] | None = None  # of the gate; None lets no limit break
    start: str | None = None  # a digest of the model to harden; None trains one of ours
    takes_reactive: bool = False  # whether that model's inputs hold the reactive loads too

    def __post_init__(self) -> None:
        self.grid.require_costs()
        if self.seed < 0:
            raise InputError("the seed must be 0 or more")
        trained_for = LESSONS[self.grid.physics].require
        for metric, limit in self.require.items():
            if metric not in trained_for:
                raise InputError(f"training can require {', '.join(trained_for)}, and not {metric}")
            if not 0 <= limit < float("inf"):
                raise InputError(f"the limit on {metric} must be a finite number, 0 or more")
        if self.keeps_every_limit:
            LESSONS[self.grid.physics].require_servable(self.grid, self.domain)

    @property
    def require(self) -> Mapping[str, float]:
        return self.limits or LESSONS[self.grid.physics].require

    @property
    def keeps_every_limit(self) -> bool:
        """Only then does a load that no dispatch can serve rule out success."""
        return dict(self.require) == LESSONS[self.grid.physics].require

    @property
    def digest(self) -> str:
        """It leaves out the number of rounds, so that a run can be given more of them."""
        return digest(
            VERSION,
            self.grid.opf_fingerprint,
            self.domain.fingerprint,
            asdict(replace(self.recipe, rounds=1)),
            self.seed,
            dict(self.require),
            self.start,
            *(self.data or ()),
        )[:16]

    def lesson(self, jobs: int) -> FeasibleLesson:
        """With its labelled samples, on the domain that any margin has widened."""
        wide = self.domain.widened(self.grid, self.recipe.margin)
        if self.takes_reactive:
            wide = Loads(self.grid, independent=True).domain(wide)
        lesson = LESSONS[self.grid.physics](self.grid, wide, self.recipe.samples, jobs)
        lesson.require = self.require
        lesson.mix_in(self.data)
        return lesson
