"""Solve a PuLP problem with Gurobi, as the paper does, or with HiGHS where there is no licence."""

import functools
from typing import Any

import numpy as np
import pulp

from opfcert.errors import SolverError

GAP = 1e-6  # the paper solves to a gap of zero


@functools.cache
def gurobi_environment() -> Any:
    """A started environment of Gurobi, or None without the package or a valid licence."""
    try:
        import gurobipy
    except ImportError:
        return None
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError:
        return None


def solver_name() -> str:
    return "Gurobi" if gurobi_environment() else "HiGHS"


def _solve(problem: pulp.LpProblem) -> int:
    environment = gurobi_environment()
    if environment:
        import gurobipy

        try:
            return problem.solve(pulp.GUROBI(msg=False, env=environment, gapRel=GAP))
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:  # of the free licence
                raise
    return problem.solve(pulp.HiGHS(msg=False, gapRel=GAP))


def maximise(problem: pulp.LpProblem, objective: Any) -> float:
    """The maximum. The variables then hold the point at which it is reached."""
    objective = pulp.LpAffineExpression(objective)
    problem.sense = pulp.LpMaximize
    # PuLP needs a variable in the objective.
    problem.setObjective(objective if objective.keys() else objective + 0 * problem.variables()[0])
    status = _solve(problem)
    if status != pulp.LpStatusOptimal:
        raise SolverError(f"the problem {problem.name} is {pulp.LpStatus[status].lower()}")
    return float(objective.value())


def variables(
    problem: pulp.LpProblem, name: str, count: int, low: Any = -np.inf, high: Any = np.inf
) -> np.ndarray:
    """A vector of variables between these bounds. NumPy's + and * work on it."""
    bounds = np.column_stack([np.broadcast_to(low, count), np.broadcast_to(high, count)])
    ends = [[float(end) if np.isfinite(end) else None for end in pair] for pair in bounds]
    return vector(problem.add_variable(f"{name}_{k}", *ends[k]) for k in range(count))


def vector(expressions: Any) -> np.ndarray:
    return np.fromiter(expressions, dtype=object)


def times(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """matrix @ x for a vector of expressions, without the terms that are zero."""
    return vector(pulp.lpSum(row[row != 0] * x[row != 0]) for row in matrix)


def values(x: np.ndarray) -> np.ndarray:
    return np.array([pulp.value(entry) for entry in x], dtype=float)
