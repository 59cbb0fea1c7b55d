"""What the proofs of all metrics share, for one network and one domain."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.formulation import NetworkFormulation
from opfcert.encoding.known import KnownBounds
from opfcert.encoding.objective import Bound
from opfcert.encoding.relus import NeuronBounds
from opfcert.encoding.repair_bounds import demand_ends
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor, bind
from opfcert.networks.rounding import Rounding
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.tuning import Thresholds
from opfcert.verify.optima import KnownOptima

MAX_SAMPLED_NUMBERS = 4_000_000  # samples × loads


class ProofCache:
    """The one owner of all that changes during a run. It holds three parts:

    - `known`, the proven bounds on the network's neurons and outputs;
    - `formulation`, which turns an objective and those bounds into goals for the search;
    - `optima`, the DC-OPF's binding limits and critical regions.

    This class answers for the DC model, and `AcCache` for the AC model.
    """

    def __init__(
        self,
        predictor: Predictor,
        domain: Domain,
        engine: Engine | None = None,
        bounds: NeuronBounds | None = None,
        worst_loads: Iterable[np.ndarray] = (),
    ):
        engine = engine or Engine()
        self.known = KnownBounds(predictor, domain, engine, bounds or NeuronBounds((), ()))
        self.formulation = NetworkFormulation(self.known)
        self.optima = KnownOptima(predictor.grid, domain, engine.thresholds)
        # What the metrics so far have left for the next ones:
        self.worst_loads = list(worst_loads)
        self.earlier_bounds: list[Bound] = []
        self.rounding: Rounding | None = None  # of a float32 model, if gates count it

    @classmethod
    def for_network(cls, network: Network, grid: Grid, domain: Domain, engine: Engine) -> Self:
        return cls(bind(network, grid), domain, engine)

    @property
    def predictor(self) -> Predictor:
        return self.known.predictor

    @property
    def domain(self) -> Domain:
        return self.known.domain

    @property
    def engine(self) -> Engine:
        return self.known.engine

    @property
    def thresholds(self) -> Thresholds:
        return self.engine.thresholds

    @property
    def samples(self) -> int:
        """How many random loads each guarantee is compared with."""
        return min(self.thresholds.samples, MAX_SAMPLED_NUMBERS // len(self.domain.lower))

    @property
    def stated_domain(self) -> Domain:
        """The domain as a certificate holds it."""
        return self.domain

    def stated(self, load_mw: np.ndarray) -> dict[str, Any]:
        """A witness as a certificate holds it."""
        return {"witness_mw": load_mw.tolist()}

    def load_of(self, mw: Sequence[float] | None, mvar: Sequence[float] | None) -> np.ndarray | str:
        """The load that a certificate states like this, or else the reason why it is no load."""
        load_mw = np.array(mw or (), dtype=float)
        count = len(self.domain.lower)
        return load_mw if load_mw.shape == (count,) else f"it does not hold {count} loads"

    def require_sensible(self) -> None:
        """Refuse a network whose repair cannot meet some demand of the domain."""
        if self.predictor.repair is not None:
            demand_ends(self.predictor, self.domain)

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
        return ProofCache(self.predictor, domain, self.engine, replace(self.known.bounds, effort=0))
