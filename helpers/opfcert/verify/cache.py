"""What the proofs for one network and one domain share: neuron bounds, limits and regions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from opfcert.clock import Clock
from opfcert.learning.predictor import Predictor
from opfcert.power.bases import Limits
from opfcert.power.domain import Domain
from opfcert.power.regions import Regions, binding_limits
from opfcert.search.engine import Engine
from opfcert.search.problem import Goal
from opfcert.search.program import Program
from opfcert.verify.bounds import MILP, interval_bounds, tighten
from opfcert.verify.encoding import Encoding, NeuronBounds, encodable
from opfcert.verify.kkt import kkt_polytope, proven_constants
from opfcert.verify.objective import Objective, Polytope

MAX_REGIONS = 5_000  # more than these would take longer to search than anyone waits
FIRST_PATIENCE, PATIENCE = 0.05, 3.0  # in work; and in the work of the dearest round of tightening


@dataclass(eq=False)
class ProofCache:
    """Each part is computed when a proof first needs it, on that proof's clock."""

    predictor: Predictor
    domain: Domain
    engine: Engine = field(default_factory=Engine)
    bounds: NeuronBounds = field(default_factory=lambda: NeuronBounds((), ()))
    known_regions: Regions | None = None
    tightening_seconds: list[float] = field(default_factory=list)  # of each round
    worst_loads: list[np.ndarray] = field(default_factory=list)  # of the metrics so far
    nonpositive: list[Objective] = field(default_factory=list)  # proven to be at most 0 everywhere
    _dearest_round: float = 0.0  # in work
    _limits: Limits | None = None
    _encoding: Encoding | None = None
    _kkt: Polytope | None = None

    def __post_init__(self) -> None:
        if not self.bounds.lower:
            self.bounds = interval_bounds(self.predictor.core, self.domain)

    def narrowed(self, domain: Domain) -> "ProofCache":
        """A cache for another domain. Inside our domain, our neuron bounds hold too."""
        ours = self.domain
        boxed = (ours.lower <= domain.lower).all() and (domain.upper <= ours.upper).all()
        if not boxed or len(ours.limit):
            return ProofCache(self.predictor, domain, self.engine)
        return ProofCache(self.predictor, domain, self.engine, replace(self.bounds, effort=0))

    @property
    def fits(self) -> bool:
        return encodable(self.domain, self.bounds)

    def program(self, objective: Objective) -> Program:
        if self._encoding is None:
            self._encoding = Encoding(self.predictor.core, self.domain, self.bounds)
        return self._encoding.program(objective)

    def goal(self, bound: float, objective: Callable[[], Objective]) -> Goal:
        """Its program is built from the neuron bounds that we have when the search asks for it."""
        return Goal(float(bound), lambda: self.program(objective()))

    def load_at(self, program: Program, point: np.ndarray) -> np.ndarray:
        """A program leaves out only loads that are best at their lower end."""
        load_mw = self.domain.lower.copy()
        load_mw[program.inputs] = point[: len(program.inputs)]
        return load_mw

    @property
    def patience(self) -> float:
        """The work of dives before tightening again: about what the next round will cost."""
        if self.bounds.effort >= MILP or not self.bounds.unstable:
            return float("inf")
        return FIRST_PATIENCE + PATIENCE * self._dearest_round

    def tighten(self, clock: Clock, effort: int | None = None) -> None:
        """One more round, in at most half the time left, so that the search can profit from it."""
        core, effort = self.predictor.core, effort or self.bounds.effort + 1
        with clock.part(0.5) as share:
            self.bounds = tighten(core, self.domain, self.bounds, effort, self.engine, share)
        self._encoding = None
        self.tightening_seconds.append(share.elapsed)
        self._dearest_round = max(self._dearest_round, share.work)

    def limits(self, clock: Clock) -> Limits:
        if self.known_regions is not None:
            return self.known_regions.limits
        limits = self._limits or binding_limits(self.predictor.grid, self.domain, clock)
        self._limits = None if clock.expired else limits  # a hurried screening is not kept
        return limits

    def kkt_conditions(self, regions: Regions) -> Polytope:
        """With constants that the complete list of regions proves."""
        if self._kkt is None:
            self._kkt = kkt_polytope(regions.limits, *proven_constants(regions, self.domain))
        return self._kkt

    def regions(self, clock: Clock, most: int | None = None) -> Regions | None:
        """The critical regions, or None if they are too many for half of the time left."""
        if self.known_regions is None:
            limits = self.limits(clock)
            if clock.expired:
                return None
            self.known_regions = Regions.begin(limits, self.domain)
        with clock.part(0.5) as share:
            self.known_regions.explore(share, min(most or MAX_REGIONS, MAX_REGIONS))
        return self.known_regions if self.known_regions.complete else None
