"""What the proofs of all metrics share, for one network and one domain."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.formulation import NetworkFormulation
from opfcert.encoding.kkt import kkt_polytope, proven_constants
from opfcert.encoding.objective import Bound, Polytope
from opfcert.networks.rounding import Rounding
from opfcert.power.dc.curved_regions import kind_of_regions
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Regions, binding_limits
from opfcert.power.domain import Domain


@dataclass(eq=False)
class ProofCache(NetworkFormulation):
    """Each part is computed when a proof first needs it, on that proof's clock."""

    known_regions: Regions | None = None
    worst_loads: list[np.ndarray] = field(default_factory=list)  # of the metrics so far
    known_bounds: list[Bound] = field(default_factory=list)  # from the metrics so far
    rounding: Rounding | None = None  # of a model that computes in float32, if gates count it
    _limits: Limits | None = None
    _kkt: Polytope | None = None

    @property
    def samples(self) -> int:
        return min(self.thresholds.samples, 4_000_000 // len(self.domain.lower))

    @property
    def stated_domain(self) -> Domain:
        return self.domain

    def stated(self, load_mw: np.ndarray) -> dict[str, Any]:
        """A witness as a certificate holds it."""
        return {"witness_mw": load_mw.tolist()}

    def load_of(self, mw: Sequence[float] | None, mvar: Sequence[float] | None) -> np.ndarray | str:
        """The load that is stated like this, or why it is none."""
        load_mw, count = np.array(mw or (), dtype=float), len(self.domain.lower)
        return load_mw if load_mw.shape == (count,) else f"it does not hold {count} loads"

    def count(self, rounding: Rounding) -> None:
        """Let the gates count this rounding. No proof may have started yet."""
        self.rounding = rounding

    def prepare(self, clock: Clock) -> float:
        """Prove what every metric rests on. Returns the seconds that it took."""
        return 0.0

    def described(self) -> dict[str, Any] | None:
        """What a certificate says of the power flow's solutions. The DC model always has one."""
        return None

    def narrowed(self, domain: Domain) -> "ProofCache":
        """A cache for another domain. Inside our domain, our neuron bounds hold too."""
        ours = self.domain
        boxed = (ours.lower <= domain.lower).all() and (domain.upper <= ours.upper).all()
        if not boxed or len(ours.limit) or ours.noise is not None:
            return ProofCache(self.predictor, domain, self.engine)
        return ProofCache(self.predictor, domain, self.engine, replace(self.bounds, effort=0))

    def limits(self, clock: Clock) -> Limits:
        if self.known_regions is not None:
            return self.known_regions.limits
        limits = self._limits or binding_limits(
            self.predictor.grid, self.domain, clock, self.thresholds
        )
        self._limits = None if clock.expired else limits  # a hurried screening is not kept
        return limits

    def climbable(self, limits: Limits) -> bool:
        """Whether the DC-OPF is small enough to be solved at each step of an ascent."""
        return limits.G.size <= self.thresholds.climbed_entries

    def kkt_conditions(self, regions: Regions) -> Polytope:
        """With constants that the complete list of regions proves."""
        if self._kkt is None:
            self._kkt = kkt_polytope(regions.limits, *proven_constants(regions, self.domain))
        return self._kkt

    def regions(self, clock: Clock, few: bool = False) -> Regions | None:
        """The critical regions, or None if they are too many for half of the time left."""
        if self.known_regions is None:
            limits = self.limits(clock)
            if clock.expired:
                return None
            self.known_regions = kind_of_regions(limits).begin(limits, self.domain)
        most = self.thresholds.listed_regions
        most = min(most, self.thresholds.few_regions) if few else most
        with clock.part(0.5) as share:
            self.known_regions.explore(share, most, self.thresholds)
        return self.known_regions if self.known_regions.complete else None
