"""What a metric has to say of itself. The rest of opfcert knows a metric only through this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.power.dc.dcopf import is_feasible
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import loosened
from opfcert.search.problem import Goal
from opfcert.verify.cache import ProofCache
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.settings import Settings


@dataclass(frozen=True, eq=False)
class Witness:
    """A load, the metric there, and the element at which it is worst, if any."""

    value: float
    load_mw: np.ndarray
    detail: str = "none"  # such as "upper limit"
    element: int | None = None
    sign: int = 1  # -1 if the prediction or the flow is too low, not too high
    lost: int | None = None  # a line that is out of service


class Allowance(NamedTuple):
    """How a gate counts float32. With rounding, the metric is at most `margin` more than that of
    `strict`, or else at most `floor`."""

    strict: "Question"
    size: float  # the most that rounding adds to the metric
    margin: float = 0.0
    floor: float = -np.inf
    size_is_proven: bool = True  # else it is an estimate for the user, and no bound rests on it


class Question(ABC):
    """How large can one metric be on the cache's domain?

    A metric is the worst over some `elements`, such as generators. Each method takes those that
    count, which are all of them or just one.
    """

    metric: ClassVar[str]  # its name on the command line and in a certificate
    symbol: ClassVar[str]
    unit: ClassVar[str]
    needs_optimum: ClassVar[bool] = False  # it then covers only loads with a feasible dispatch
    has_elements: ClassVar[bool] = True
    least: ClassVar[float] = -np.inf  # the metric is never lower, whatever its goals are

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        self.cache = cache
        self.grid = cache.predictor.grid
        self.settings = settings or Settings()
        self.only_rounding_is_left = False  # whether its gate is undecided, and holds in float64

    @property
    @abstractmethod
    def elements(self) -> np.ndarray: ...

    @property
    def first_samples(self) -> int:
        """How many samples are taken before the clock is asked."""
        return 100

    def name(self, element: int) -> str:
        return self.grid.gen_name(element)

    def buses(self, element: int) -> list[int]:
        """The buses at which a picture marks this element."""
        return [int(self.grid.gen_bus[element])]

    def grid_at(self, witness: Witness) -> Grid:
        """The grid as a picture shows it at this witness."""
        return self.grid

    @abstractmethod
    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness] | None:
        """The replay: by a plain forward pass, without the search. None if the load is left out."""

    @abstractmethod
    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        """The metric at many loads, with their `optimal` dispatches if it needs those."""

    @abstractmethod
    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        """No load may give the metric more than the largest of their maxima."""

    @abstractmethod
    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        """A proven bound for each element, without any search."""

    @abstractmethod
    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        """A bad load, for the search to beat."""

    @abstractmethod
    def notes(self, found: Guarantee) -> list[str]:
        """What this metric adds to the certificate's assumptions."""

    @abstractmethod
    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance: ...

    def without_rounding(self, clock: Clock) -> "Question":
        """The same question about exact arithmetic."""
        return self

    def worst_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> Witness | None:
        each = self.each_at(predictor, elements, load_mw)
        if each is None:
            return None
        return max(each, key=lambda found: found.value, default=Witness(0.0, load_mw))

    def inward(self, load_mw: np.ndarray) -> Iterator[np.ndarray]:
        """Loads of the domain that may stand in for a point of the search, the nearest first."""
        yield self.cache.domain.pull_inside(load_mw)

    def replay(self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness:
        for moved in self.inward(load_mw):
            witness = self.worst_at(predictor, elements, moved)
            if witness is not None:
                return witness
        raise SolverError("HiGHS finds no dispatch for a load that it had found feasible")

    def improve(self, witness: Witness, elements: np.ndarray, clock: Clock) -> Witness:
        """A worse load nearby, for a metric whose goals do not lead there by themselves."""
        return witness

    def is_feasible(self, load_mw: np.ndarray, clock: Clock) -> bool | None:
        """Whether a witness has a feasible dispatch; None if that is not known."""
        if self.needs_optimum:
            return True
        in_time = self.grid.n_bus <= 1000 or clock.left > 10
        return is_feasible(self.grid, load_mw) if in_time else None

    def is_feasible_with(self, load_mw: np.ndarray, room_mw: float) -> bool | None:
        """The same for `check`, with this much more room under each limit."""
        return is_feasible(loosened(self.grid, room_mw), load_mw)

    def remember(self, witness: Witness, upper: float) -> None:
        """Leave in the cache what may help the next metric."""
        self.cache.worst_loads.append(witness.load_mw)

    def describe(self, witness: Witness) -> str:
        element = witness.element
        return witness.detail if element is None else f"{self.name(element)}, {witness.detail}"

    @property
    def trusted(self) -> bool:
        """Whether the bounds so far rest on no guessed M and on no model that is too wide."""
        guessed = self.needs_optimum and self.settings.big_m is not None
        return not guessed and not self.cache.engine.too_wide

    def obstacles(self) -> list[str]:
        """What may keep its bracket open, however long the search goes on."""
        curve = "a sigmoid" if self.cache.predictor.repair is None else "a sigmoid or the repair"
        sharp = [f"{curve} bends too sharply for straight pieces"]
        rounding = ["rounding errors are as large as the gap"]
        return rounding if self.cache.predictor.tail is None else sharp + rounding
