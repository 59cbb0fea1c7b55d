"""Look for a load that no dispatch can serve. With one in the domain, no network is feasible.

A load's shortfall is the least that any dispatch must break a limit by. It is convex in the load,
and the duals of its LP are its slope. So we go to the corner that the slope points at, and repeat.
This search can miss such a load. A proof of feasibility cannot, because it would fail there.
"""

import numpy as np

from opfcert.errors import InputError, SolverError
from opfcert.power.dc.dcopf import is_feasible
from opfcert.power.dc.limits import Limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.highs import highs_model, minimiser

STEPS = 6
RANDOM_STARTS = 50
VISIBLE_MW = 1e-5


class _Shortfall:
    """min t with G p_g - t ≤ h + H p_d and the balance. Negative if every limit has room."""

    def __init__(self, limits: Limits):
        self.limits = limits
        grid = limits.grid
        gives = np.append(np.tile(grid.gen_range > 0, 2), np.ones(len(limits.h) - 2 * grid.n_gen))
        matrix = np.block([[limits.G, -gives[:, None].astype(float)], [np.ones(grid.n_gen), 0.0]])
        self.cost = np.append(np.zeros(grid.n_gen), 1.0)
        free = np.full(grid.n_gen + 1, np.inf)
        rows = np.zeros(len(matrix))
        self.model = highs_model(self.cost, matrix, (-free, free), (rows, rows))

    def at(self, load_mw: np.ndarray) -> tuple[float, np.ndarray]:
        """The shortfall in MW, and its slope in each load."""
        limits = self.limits
        demand = float(self.limits.grid.demand(load_mw))
        for row, side in enumerate(limits.h + limits.H @ load_mw):
            self.model.changeRowBounds(row, -np.inf, side)
        self.model.changeRowBounds(len(limits.h), demand, demand)
        point = minimiser(self.model, self.cost)
        if point is None:
            raise SolverError("HiGHS finds no least violation of the limits")
        duals = np.array(self.model.getSolution().row_dual)
        return float(point[-1]), duals[:-1] @ limits.H + duals[-1]


def unservable_load(limits: Limits, domain: Domain) -> np.ndarray | None:
    shortfall = _Shortfall(limits)
    n_load = len(domain.lower)
    inputs = domain.inputs
    sides = np.full(len(inputs.limit), -np.inf), inputs.limit
    corners = highs_model(0 * inputs.lower, inputs.matrix, (inputs.lower, inputs.upper), sides)
    randoms = np.random.default_rng(0).normal(size=(RANDOM_STARTS, n_load))
    for slope in (np.ones(n_load), -np.ones(n_load), *-limits.H[2 * limits.grid.n_gen :], *randoms):
        highest = -np.inf
        for _ in range(STEPS):
            corner = minimiser(corners, -domain.on_inputs(slope))
            load_mw = (
                domain.centre if corner is None else domain.pull_inside(domain.load_at(corner))
            )
            value, slope = shortfall.at(load_mw)
            if value > VISIBLE_MW:
                return load_mw
            if value <= highest + VISIBLE_MW:
                break
            highest = value
    return None


def require_servable(grid: Grid, load_mw: np.ndarray | None) -> None:
    if load_mw is None or is_feasible(grid, load_mw):
        return
    pairs = zip(grid.load_bus_numbers, load_mw, strict=True)
    raise InputError(
        f"no network can keep all limits of {grid.name} on this domain, because no dispatch does "
        "at the load below. Shrink the domain, with --delta or --max-total-load for example. "
        f"The load, as bus=MW: {' '.join(f'{bus}={mw:.10g}' for bus, mw in pairs)}"
    )
