"""The paper's way to tie the optimal dispatch to the load: KKT conditions (31)-(36).

With PTDFs in place of angles, (5) and (6) become c + Gᵀμ + λ = 0 with one λ for the balance, and
subtracting the slack generator's equation removes λ. Each μ is paired with the room under its
limit; `Milp.of` turns the pairs into the Fortuny-Amat constraints (33)-(36).
"""

import numpy as np

from opfcert.encoding.objective import Polytope
from opfcert.power.dc.dcopf import cost_unit, solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Regions
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.tolerances import DOUBT


def kkt_polytope(limits: Limits, most_room: np.ndarray, most_mu: np.ndarray) -> Polytope:
    """The extra variables are p_g, then μ. The two arrays are the constants M of (33)-(36).

    The last variables move each cost by as much as multipliers within a tie of 0 can.
    """
    grid = limits.grid
    priced = np.flatnonzero(most_mu > 0)
    is_line = np.arange(len(limits.h)) >= 2 * grid.n_gen
    others = np.arange(grid.n_gen) != grid.slack
    kept = np.flatnonzero(is_line | (most_mu > 0))  # the other rows only repeat bounds of p_g
    first_mu = grid.n_load + grid.n_gen
    room = np.pad(np.hstack([limits.H, -limits.G])[kept], ((0, 0), (0, len(priced))))  # less h
    gradient = (limits.G[:, others] - limits.G[:, [grid.slack]]).T
    stationarity = np.pad(gradient[:, priced], ((0, 0), (first_mu, 0)))
    costs = grid.cost[others] - grid.cost[grid.slack]
    balance = np.concatenate([-np.ones(grid.n_load), np.ones(grid.n_gen), np.zeros(len(priced))])
    matrix = np.vstack([room, stationarity, balance])
    equal = np.append(-costs, grid.shunt_mw.sum())
    lo = np.append(grid.gen_min, np.zeros(len(priced)))
    hi = np.append(grid.gen_max, most_mu[priced])
    tied = DOUBT * grid.costs.tie_price * np.abs(gradient).sum(axis=1)
    lo, hi = np.append(lo, -tied), np.append(hi, tied)
    return Polytope(
        np.hstack([matrix, np.eye(len(matrix), len(costs), -len(room))]),
        np.append(-limits.h[kept], equal),
        np.append((most_room - limits.h)[kept], equal),
        lo,
        hi,
        np.column_stack([grid.n_gen + np.arange(len(priced)), np.searchsorted(kept, priced)]),
    )


def _most_room(limits: Limits, domain: Domain) -> np.ndarray:
    grid = limits.grid
    least = np.minimum(limits.G * grid.gen_min, limits.G * grid.gen_max).sum(axis=1)
    return np.maximum(limits.h + domain.span(limits.H)[1] - least, 0.0) + 1.0


def proven_constants(regions: Regions, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Constants that cut off no optimum. `regions` must be complete.

    The room is bounded by the limits themselves. At each load some listed basis is optimal, and
    its multipliers go with every optimal dispatch, so the largest in the list suffice.
    """
    limits = regions.limits
    most_mu = np.zeros(len(limits.h))
    for index, rows in enumerate(regions.bases):
        np.maximum.at(most_mu, list(rows), regions[index].multipliers[0])
    padded = 1.01 * most_mu + 0.01 * cost_unit(limits.grid)
    return _most_room(limits, domain), np.where(most_mu > 0, padded, 0.0)


def check_constants(grid: Grid, load_mw: np.ndarray, big_m: float) -> bool:
    """The paper's check: at the worst load, no multiplier and no slack reaches M.

    Passing proves nothing, because M may have cut off a load that is worse still.
    """
    solution = solve_dcopf(grid, load_mw)
    if solution is None:
        return False
    rooms = np.append(solution.flows - grid.flow_min, grid.flow_max - solution.flows)
    multipliers = [
        solution.mu_gen_min,
        solution.mu_gen_max,
        solution.mu_line_min,
        solution.mu_line_max,
    ]
    gens = [solution.dispatch - grid.gen_min, grid.gen_max - solution.dispatch]
    return bool(np.concatenate([rooms[np.isfinite(rooms)], *gens, *multipliers]).max() < big_m)
