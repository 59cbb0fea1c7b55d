"""The worst distance and the worst extra cost: equations (26)-(36) of Section III-C."""

from typing import Any

import numpy as np
import pulp

from opfcert.paper.dcopf import add_power_flow, matrices, optimal_dispatch
from opfcert.paper.milp import Bounds, Layer, add_network
from opfcert.paper.solver import maximise, times, values, variables
from opfcert.paper.violations import WorstCase, add_maximum
from opfcert.power.grid import Grid

M = 1e5  # the paper's guess for every constant of (33)-(36)


def add_multipliers(problem: pulp.LpProblem, name: str, excesses: Any, M: float) -> np.ndarray:
    """Add a multiplier for each limit `excess ≤ 0`. It is zero unless its limit is reached."""
    mu = variables(problem, f"mu_{name}", len(excesses), low=0)  # (9)
    for k, excess in enumerate(excesses):
        r = problem.add_variable(f"r_{name}_{k}", cat="Binary")
        problem += excess >= -r * M
        problem += mu[k] <= (1 - r) * M
    return mu


def add_optimal_dispatch(problem: pulp.LpProblem, grid: Grid, p_d: Any, M: float) -> np.ndarray:
    """Add a dispatch p_g with the KKT conditions (5)-(10), which stand for (30), and return it."""
    p_g, flows = add_power_flow(problem, grid, p_d)  # (10)
    M_g, _, B_line, B_bus = matrices(grid)
    rated = grid.rating < np.inf
    flows = flows[rated]
    rating = grid.rating[rated]
    mu_line_min = add_multipliers(problem, "line_min", -rating - flows, M)  # (33)
    mu_line_max = add_multipliers(problem, "line_max", flows - rating, M)  # (34)
    mu_g_min = add_multipliers(problem, "g_min", grid.gen_min - p_g, M)  # (35)
    mu_g_max = add_multipliers(problem, "g_max", p_g - grid.gen_max, M)  # (36)
    lam = variables(problem, "lambda", grid.n_bus)
    for slope in grid.cost - mu_g_min + mu_g_max + times(M_g.T, lam):
        problem += slope == 0  # (5)
    for slope in times(B_line[rated].T, mu_line_max - mu_line_min) - times(B_bus, lam):
        problem += slope == 0  # (6)
    return p_g


def worst_distance(grid: Grid, layers: list[Layer], bounds: Bounds, M: float = M) -> WorstCase:
    """ν_dist of (26), in per cent of a generator's range."""
    problem = pulp.LpProblem("distance")
    p_d, p_hat = add_network(problem, grid, layers, bounds)  # (29)
    p_g = add_optimal_dispatch(problem, grid, p_d, M)  # (32)
    shares = (p_hat - p_g) * (100 / (grid.gen_max - grid.gen_min))
    nu_dist = add_maximum(problem, [*shares, *-shares])  # (26)
    return WorstCase(maximise(problem, nu_dist), values(p_d))  # (31)


def worst_extra_cost(grid: Grid, layers: list[Layer], bounds: Bounds, M: float = M) -> WorstCase:
    """ν_opt of (27), in per cent of the optimal cost at full load."""
    problem = pulp.LpProblem("extra_cost")
    p_d, p_hat = add_network(problem, grid, layers, bounds)  # (29)
    p_g = add_optimal_dispatch(problem, grid, p_d, M)  # (32)
    full_cost = grid.cost @ optimal_dispatch(grid, grid.load_mw)
    nu_opt = (100 / full_cost * grid.cost) @ (p_hat - p_g)  # (27)
    return WorstCase(maximise(problem, nu_opt), values(p_d))  # (31)
