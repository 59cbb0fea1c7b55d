"""What is known so far of the DC-OPF's optima on one domain. It does not depend on the network."""

from dataclasses import dataclass

from opfcert.clock import GRACE_SECONDS, Clock
from opfcert.encoding.kkt import kkt_polytope, proven_constants
from opfcert.encoding.objective import Polytope
from opfcert.power.dc.curved_regions import kind_of_regions
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Regions, binding_limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.tuning import WORK, Thresholds


@dataclass(eq=False)
class KnownOptima:
    """Each part is computed when a proof first needs it, on that proof's clock."""

    grid: Grid
    domain: Domain
    thresholds: Thresholds
    listed: Regions | None = None  # the critical regions so far, which may not be all
    _limits: Limits | None = None
    _kkt: Polytope | None = None

    @property
    def _entries(self) -> int:
        """Of the whole PTDFs, from which the limits are made."""
        return self.grid.n_line * (self.grid.n_gen + self.grid.n_load)

    @property
    def fits(self) -> bool:
        return self._entries <= self.thresholds.ptdf_entries

    def limits(self, clock: Clock) -> Limits | None:
        """The limits that can bind somewhere in the domain. None if they are too large for the
        memory, or for the time that is left."""
        if self.listed is not None:
            return self.listed.limits
        if self._limits is not None:
            return self._limits
        if not self.fits or WORK.limit_entry * self._entries > clock.left + GRACE_SECONDS:
            return None
        limits = binding_limits(self.grid, self.domain, clock, self.thresholds)
        self._limits = None if clock.expired else limits  # a hurried screening is not kept
        return limits

    def is_small(self, limits: Limits) -> bool:
        """Whether the DC-OPF can be solved at each step of an ascent."""
        return limits.G.size <= self.thresholds.climbed_entries

    def climbable(self, clock: Clock) -> Limits | None:
        """The limits, if they are small."""
        limits = self.limits(clock)
        return limits if limits is not None and self.is_small(limits) else None

    def kkt_conditions(self, regions: Regions) -> Polytope:
        """The KKT conditions, with big-M constants that the complete list of regions proves."""
        if self._kkt is None:
            self._kkt = kkt_polytope(regions.limits, *proven_constants(regions, self.domain))
        return self._kkt

    def regions(self, clock: Clock, few: bool = False) -> Regions | None:
        """All critical regions, or None if they are too many for half of the time left."""
        if self.listed is None:
            limits = self.limits(clock)
            if limits is None or clock.expired:
                return None
            self.listed = kind_of_regions(limits).begin(limits, self.domain)
        most = self.thresholds.listed_regions
        if few:
            most = min(most, self.thresholds.few_regions)
        with clock.part(0.5) as share:
            self.listed.explore(share, most, self.thresholds)
        return self.listed if self.listed.complete else None
