"""The worst violation of a generator or line limit: equations (22)-(25) of Section III-B."""

from typing import Any, NamedTuple

import numpy as np
import pulp

from opfcert.paper.dcopf import matrices
from opfcert.paper.milp import Bounds, Layer, add_network
from opfcert.paper.solver import maximise, times, values
from opfcert.power.grid import Grid


class WorstCase(NamedTuple):
    value: float
    p_d: np.ndarray  # the load at which it occurs


def term_range(term: Any) -> tuple[float, float]:
    """The least and the most that an expression can be, from the bounds of its variables."""
    term = pulp.LpAffineExpression(term)
    ends = np.reshape([(a * v.lowBound, a * v.upBound) for v, a in term.items()], (-1, 2))
    return term.constant + ends.min(axis=1).sum(), term.constant + ends.max(axis=1).sum()


def add_maximum(problem: pulp.LpProblem, terms: list[Any]) -> pulp.LpVariable:
    """Add ν, which equals the largest term when it is maximised. A binary picks that term."""
    least, most = np.array([term_range(term) for term in terms]).T
    nu = problem.add_variable("nu", least.max(), most.max())
    picks = [problem.add_variable(f"pick_{k}", cat="Binary") for k in range(len(terms))]
    problem += pulp.lpSum(picks) == 1
    for term, pick, low in zip(terms, picks, least, strict=True):
        problem += nu <= term + (most.max() - low) * (1 - pick)
    return nu


def worst_generator_violation(grid: Grid, layers: list[Layer], bounds: Bounds) -> WorstCase:
    problem = pulp.LpProblem("generator_violation")
    p_d, p_hat = add_network(problem, grid, layers, bounds)  # (25)
    nu_g = add_maximum(problem, [*(p_hat - grid.gen_max), *(grid.gen_min - p_hat), 0])  # (22)
    return WorstCase(maximise(problem, nu_g), values(p_d))  # (24)


def worst_line_violation(grid: Grid, layers: list[Layer], bounds: Bounds) -> WorstCase:
    problem = pulp.LpProblem("line_violation")
    p_d, p_hat = add_network(problem, grid, layers, bounds)  # (25)
    M_g, M_d, B_line, B_bus = matrices(grid)
    nsb = np.arange(grid.n_bus) != grid.gen_bus[grid.slack]  # all buses but the slack's
    rated = grid.rating < np.inf
    ptdf = (B_line[rated][:, nsb] @ np.linalg.inv(B_bus[nsb][:, nsb])).round(12)
    flows = times(ptdf @ M_g[nsb], p_hat) - times(ptdf @ M_d[nsb], p_d)
    rating = grid.rating[rated]
    nu_line = add_maximum(problem, [*(flows - rating), *(-flows - rating), 0])  # (23)
    return WorstCase(maximise(problem, nu_line), values(p_d))  # (24)
