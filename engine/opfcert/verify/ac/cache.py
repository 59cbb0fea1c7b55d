"""What the proofs of all AC metrics share: above all, the cells in which solutions exist."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.cells import Cell
from opfcert.encoding.ac.existence import Existence, prove_existence
from opfcert.encoding.ac.uniqueness import holds_one_solution
from opfcert.networks.network import Network
from opfcert.networks.rounding import Rounding
from opfcert.networks.setpoints import AcPredictor, bind_ac
from opfcert.power.ac.newton import Solution
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.search.progress import log
from opfcert.tolerances import TOLERANCE_MW
from opfcert.tuning import AC
from opfcert.verify.cache import ProofCache
from opfcert.verify.reduction import least_delta


class AcCache(ProofCache):
    """Its `domain` is that of the predictor's variables, and `active` that of the active loads."""

    def __init__(self, predictor: AcPredictor, active: Domain, engine: Engine):
        predictor.require_seen(np.array([active.lower, active.upper]))
        super().__init__(predictor, predictor.loads.domain(active), engine)
        self.known.on_demand = False  # the cells keep the program that they were made with
        self.active = active
        self.existence: Existence | None = None
        self.unsolved: np.ndarray | None = None  # a load at which no solution was reached
        self._of_samples: dict[bytes, Solution] = {}
        self._delta: float | None = None
        self._seconds = 0.0
        self._out_of_time = False

    @classmethod
    def for_network(cls, network: Network, grid: Grid, domain: Domain, engine: Engine) -> Self:
        return cls(bind_ac(network, grid), domain, engine)

    @property
    def predictor(self) -> AcPredictor:
        return cast(AcPredictor, self.known.predictor)

    @property
    def samples(self) -> int:
        return max(min(super().samples, AC.bus_samples // self.predictor.grid.n_bus), 1)

    @property
    def stated_domain(self) -> Domain:
        return self.active

    @property
    def cells(self) -> list[Cell] | None:
        return self.existence.cells if self.existence else None

    @property
    def far_out(self) -> list[np.ndarray]:
        return self.existence.loads if self.existence else []

    def require_sensible(self) -> None:
        """Refuse a network whose voltages cannot be meant in p.u."""
        self.predictor.require_voltages(self.domain.centre)

    def power_flow(self, variables: np.ndarray) -> Solution:
        """Solve the power flow for one load, or for a row each.

        It keeps the first load without a solution.
        """
        solve = self.predictor.power_flows if variables.ndim > 1 else self.predictor.power_flow
        solution = solve(variables)
        found = solution.found
        if self.unsolved is None and not found.all():
            self.unsolved = np.atleast_2d(variables)[found.argmin()]
        return solution

    def at_samples(self, variables: np.ndarray) -> Solution:
        """All metrics take the same samples, and one with no solution takes long to give up."""
        key = variables.tobytes()
        if key not in self._of_samples:
            self._of_samples[key] = self.power_flow(variables)
        return self._of_samples[key]

    def stated(self, load_mw: np.ndarray) -> dict[str, Any]:
        mw, mvar = self.predictor.loads.split(load_mw)
        return {"witness_mw": mw.tolist(), "witness_mvar": mvar.tolist()}

    def load_of(self, mw: Sequence[float] | None, mvar: Sequence[float] | None) -> np.ndarray | str:
        active = np.array(mw or ())
        reactive = np.array(mvar or ())
        loads = self.predictor.loads
        if {active.shape, reactive.shape} != {(loads.grid.n_load,)}:
            return f"it does not hold {loads.grid.n_load} active and as many reactive loads"
        variables = loads.joined(active, reactive)
        if np.abs(loads.split(variables)[1] - reactive).max() > TOLERANCE_MW:
            return "its reactive loads do not follow the active ones"
        return variables

    def count(self, rounding: Rounding) -> None:
        """A solution must exist at the rounded set-points too, so every bound covers those."""
        super().count(rounding)
        self.allow_drift(rounding.error)

    def allow_drift(self, drift: np.ndarray) -> None:
        """Let every later proof hold also if each set-point is off by so much."""
        self.known.predictor = replace(self.predictor, drift=drift)

    def prove_existence(self, most_parts: int, clock: Clock) -> None:
        for _ in range(2 - len(self.known.tightening_seconds)):
            self.known.tighten(clock)
        self.existence = prove_existence(self.known, most_parts, clock)
        self.unsolved = self.existence.unsolved

    def _exists_on(self, clock: Clock, active: Domain, _: float) -> bool:
        if clock.expired:
            return False
        cache = AcCache(self.predictor, active, self.engine)
        with clock.part(0.5) as share:
            cache.prove_existence(min(AC.few_parts, self.thresholds.parts), share)
        return cache.cells is not None

    def prepare(self, clock: Clock) -> float:
        if self.existence is not None:
            return 0.0
        log.info("proving that the power flow has a solution")
        with clock.part(AC.share_of_existence) as share:
            self.prove_existence(self.thresholds.parts, share)
            self._out_of_time = self.cells is None and share.expired
        if self.cells is None:
            self._delta = least_delta(
                self.predictor.grid, self.active, partial(self._exists_on, clock)
            )
        self._seconds = clock.elapsed
        return self._seconds

    def described(self) -> dict[str, Any]:
        """If a solution cannot be followed from the idle grid, those in the cells do not count."""
        cells = self.cells if self.unsolved is None else None
        unsolved = {} if self.unsolved is None else self.stated(self.unsolved)
        return {
            "exists": cells is not None,
            "unique": cells is not None and all(map(holds_one_solution, cells)),
            "parts": len(cells or ()),
            "lowest_voltage": min((cell.lowest_voltage for cell in cells or ()), default=None),
            "out_of_time": self._out_of_time,
            "delta": self._delta,
            "unsolved_mw": unsolved.get("witness_mw"),
            "unsolved_mvar": unsolved.get("witness_mvar"),
            "seconds": self._seconds,
        }
