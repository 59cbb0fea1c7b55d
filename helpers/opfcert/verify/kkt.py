"""The paper's way to tie the optimal dispatch to the load: KKT conditions (31)-(36).

With PTDFs in place of angles, (5) and (6) become c + Gᵀμ + λ = 0 with one λ for the balance, and
subtracting the slack generator's equation removes λ. Each μ is paired with the room under its
limit; `Milp.of` turns the pairs into the Fortuny-Amat constraints (33)-(36).
"""

import numpy as np

from opfcert.power.bases import Limits
from opfcert.power.dcopf import solve_dcopf
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.regions import Regions
from opfcert.verify.objective import Polytope

PAPER_M = 1e5


def kkt_polytope(limits: Limits, most_room: np.ndarray, most_mu: np.ndarray) -> Polytope:
    """The extra variables are p_g, then μ. The two arguments are the constants M of (33)-(36)."""
    grid, m = limits.grid, len(limits.h)
    others = np.arange(grid.n_gen) != grid.slack
    gradient = (limits.G[:, others] - limits.G[:, [grid.slack]]).T
    balance = np.concatenate([-np.ones(grid.n_load), np.ones(grid.n_gen), np.zeros(m)])
    matrix = np.vstack(
        [
            np.hstack([limits.H, -limits.G, np.zeros((m, m))]),  # the room, less h
            np.pad(gradient, ((0, 0), (grid.n_load + grid.n_gen, 0))),
            balance,
        ]
    )
    equal = np.append(grid.cost[grid.slack] - grid.cost[others], grid.shunt_mw.sum())
    priced = np.flatnonzero(most_mu > 0)
    return Polytope(
        matrix,
        np.append(-limits.h, equal),
        np.append(most_room - limits.h, equal),
        np.append(grid.gen_min, np.zeros(m)),
        np.append(grid.gen_max, most_mu),
        np.column_stack([grid.n_gen + priced, priced]),
    )


def proven_constants(regions: Regions, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Constants that cut off no optimum. `regions` must be complete.

    The room is bounded by the limits themselves. At each load some listed basis is optimal, and
    its multipliers go with every optimal dispatch, so the largest in the list suffice.
    """
    limits, grid = regions.limits, regions.limits.grid
    least = np.minimum(limits.G * grid.gen_min, limits.G * grid.gen_max).sum(axis=1)
    most_mu = np.zeros(len(limits.h))
    for index, rows in enumerate(regions.bases):
        np.maximum.at(most_mu, list(rows), regions[index].multipliers[0])
    room = np.maximum(limits.h + domain.span(limits.H)[1] - least, 0.0)
    return room + 1.0, np.where(most_mu > 0, 1.01 * most_mu + 0.01, 0.0)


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
