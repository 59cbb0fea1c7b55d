"""The optimal dispatch and its slope at scattered loads, for searches that follow a gradient.

Loads in the corners of the domain rarely share a basis, so each gets its own run of the compiled
simplex, started from the last one's optimum.
"""

import numpy as np

from opfcert.power.dc.active_sets import ActiveSet, Problem, optimal_sets
from opfcert.power.dc.limits import Limits
from opfcert.search.compiling import compiled
from opfcert.search.lp.simplex import new_tableau, solve, start


@compiled
def solve_each(
    matrix: np.ndarray, cost: np.ndarray, lo: np.ndarray, hi: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The optimum for each row of bounds, and the slope of weights·optimum in each row's bound."""
    rows, n = matrix.shape
    t = new_tableau(rows, n)
    halt = np.zeros(1, np.bool_)
    points = np.empty((len(lo), n))
    slopes = np.zeros((len(lo), rows))
    feasible = False
    for a in range(len(lo)):
        if not feasible or a % 16 == 0:  # a fresh start keeps rounding errors from piling up
            start(t, matrix, cost)
        feasible = solve(t, matrix, cost, lo[a], hi[a], np.float64(-np.inf), halt)[1]
        for j in range(n):
            points[a, j] = t.value[j] if feasible else np.nan
        for i, k in enumerate(t.basic):
            if k < n and weights[a, k] != 0.0:
                for j, tight in enumerate(t.nonbasic):
                    if tight >= n:
                        slopes[a, tight - n] += weights[a, k] * t.table[i, j]
    return points, slopes


def _with_curves(
    limits: Limits, load_mw: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    problem = Problem(limits)
    dispatch = np.full(weights.shape, np.nan)
    slopes = np.zeros(load_mw.shape)
    for rows, group in optimal_sets(problem, load_mw).items():
        slope, offset = ActiveSet(problem, rows).policy()
        dispatch[group] = load_mw[group] @ slope.T + offset
        slopes[group] = weights[group] @ slope
    return dispatch, slopes


def optimal_dispatch(
    limits: Limits, load_mw: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The optimal dispatch at each load (NaN if none), and the gradient of weights·dispatch."""
    grid = limits.grid
    lines = slice(2 * limits.grid.n_gen, None)
    count = len(load_mw)
    weights = np.zeros((count, grid.n_gen)) if weights is None else np.ascontiguousarray(weights)
    if grid.curves is not None:
        return _with_curves(limits, load_mw, weights)
    matrix = np.vstack([limits.G[lines], np.ones(grid.n_gen)])
    demand = grid.demand(load_mw)[:, None]
    sides = limits.h[lines] + load_mw @ limits.H[lines].T
    floor = np.minimum(sides, -np.abs(matrix[:-1]) @ (np.abs(grid.gen_min) + grid.gen_range))
    lo = np.hstack([np.tile(grid.gen_min, (count, 1)), floor, demand])
    hi = np.hstack([np.tile(grid.gen_max, (count, 1)), sides, demand])
    cost = limits.costs[0] / (np.abs(grid.cost).max() or 1.0) + 1e-8 * limits.costs[1]
    dispatch, slopes = solve_each(matrix, -cost, lo, hi, weights)
    return dispatch, slopes[:, :-1] @ limits.H[lines] + slopes[:, -1:]
