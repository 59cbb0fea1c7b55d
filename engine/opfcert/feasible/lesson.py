"""What the recipe `feasible` needs to know of the grid, beyond what the other recipes do."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opfcert.feasible.proofs import Breach
from opfcert.learning.lesson import Lesson
from opfcert.learning.tuning import RESERVES
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.tolerances import GATE


class Round(NamedTuple):
    network: Network
    breaches: list[Breach]  # of the limits, with room for float32
    reach_mw: np.ndarray  # what float32 can add at each place
    brackets: dict[str, list[float]]  # of each metric, on the true limits

    @property
    def obstacles(self) -> list[Breach]:
        """The breaches, less those whose long proofs only wait for that of a stubborn one.

        Their bounds come from short proofs, and say nothing of how near the gate is.
        """
        stubborn = [breach for breach in self.breaches if breach.stubborn]
        return self.breaches if any(b.broken for b in self.breaches) else stubborn or self.breaches

    @property
    def worst(self) -> tuple[float, float]:
        """Of the obstacles, the largest violation at a witness and the largest not ruled out."""
        each = ((b.weight * b.lower, b.weight * b.upper) for b in self.obstacles)
        lower, upper = np.max([(0.0, 0.0), *each], axis=0)
        return float(lower), float(upper)

    @property
    def ranked(self) -> list[Breach]:
        """The worst obstacle first."""
        first = {breach.place for breach in self.obstacles}
        return sorted(
            self.breaches,
            key=lambda b: (b.place not in first, -b.weight * b.lower, -b.weight * b.upper),
        )


class FeasibleLesson(Lesson):
    """Its labels keep `reserves_mw`, which has an entry for each limit. The clamps need none."""

    reserves_mw: np.ndarray
    require: Mapping[str, float]  # the gate: what each metric may be at most
    clamped = True  # whether clamps hold the network's outputs within their limits
    growth = RESERVES.growth
    min_growth = RESERVES.min_growth
    sure_growth = 0.0  # times its violation, by which a reserve may grow in any case
    dear_share: float | None = None  # of the cost; reserves that add more grow more slowly

    @property
    @abstractmethod
    def places(self) -> np.ndarray:
        """The place of each limit's element, as a `Breach` names it."""

    @property
    @abstractmethod
    def allowed_mw(self) -> np.ndarray:
        """By how much the gate lets each limit be broken."""

    @abstractmethod
    def state(self) -> Any:
        """What `examined` has noted for later rounds."""

    @abstractmethod
    def restore(self, state: Any) -> None: ...

    @property
    @abstractmethod
    def widest_mw(self) -> np.ndarray:
        """The most that each reserve may be."""

    @staticmethod
    def require_servable(grid: Grid, domain: Domain) -> None:
        """Refuse a domain with a load that no dispatch serves, if the model can find one early."""

    @property
    def least_mw(self) -> np.ndarray | float:
        """What each reserve is at least, once a round has failed."""
        return 0.0

    @property
    def label_error_mw(self) -> float:
        """By how much a label may miss the room that it should keep."""
        return GATE

    def ceilings(self) -> np.ndarray:
        """For each output, what it must stay below for a reserve's sake."""
        return np.full(len(self.outputs.offset), np.inf)

    @abstractmethod
    def examined(
        self, network: Network, grid: Grid, domain: Domain, engine: Engine, rng: np.random.Generator
    ) -> Round:
        """It has no breaches only if every limit is proven to hold on this domain."""

    def advice(
        self, last: Round, grid: Grid, domain: Domain, engine: Engine, unservable: np.ndarray | None
    ) -> dict[str, Any]:
        """What the record of a failed run suggests to the user."""
        return {}

    @abstractmethod
    def unservable(self, grid: Grid, witnesses: list[np.ndarray]) -> np.ndarray | None:
        """One of these loads that seems to have no set-points within the limits. If it surely has
        none, that is an error."""
