"""The DC optimal power flow with voltage angles: equations (1)-(4) of Section II-A."""

from typing import NamedTuple

import numpy as np
import pulp

from opfcert.errors import InputError
from opfcert.paper.solver import maximise, times, values, variables
from opfcert.power.grid import Grid


class Matrices(NamedTuple):
    M_g: np.ndarray  # buses × generators: 1 where a generator stands
    M_d: np.ndarray  # buses × loads
    B_line: np.ndarray  # lines × buses: from angles to flows
    B_bus: np.ndarray  # buses × buses: from angles to what flows out of each bus


def matrices(grid: Grid) -> Matrices:
    """The angles are in units of 1 / baseMVA radians, so that flows come out in MW."""
    if grid.shunt_mw.any() or grid.shift.any() or (grid.flow_max != grid.rating).any():
        raise InputError("the paper's method needs a case with the paper's conventions")
    buses = np.eye(grid.n_bus)
    incidence = buses[grid.line_from] - buses[grid.line_to]
    B_line = grid.susceptance[:, None] / grid.base_mva * incidence
    return Matrices(buses[:, grid.gen_bus], buses[:, grid.load_bus], B_line, incidence.T @ B_line)


def add_power_flow(
    problem: pulp.LpProblem, grid: Grid, p_d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add a feasible dispatch for the load p_d. Returns the dispatch p_g and the lines' flows."""
    M_g, M_d, B_line, B_bus = matrices(grid)
    p_g = variables(problem, "p_g", grid.n_gen, grid.gen_min, grid.gen_max)  # (4)
    theta = variables(problem, "theta", grid.n_bus)
    problem += theta[grid.gen_bus[grid.slack]] == 0
    for imbalance in times(M_g, p_g) - times(M_d, p_d) - times(B_bus, theta):
        problem += imbalance == 0  # (2)
    flows = times(B_line, theta)
    for flow, rating in zip(flows, grid.rating, strict=True):
        if rating < np.inf:
            problem.extend([flow >= -rating, flow <= rating])  # (3)
    return p_g, flows


def optimal_dispatch(grid: Grid, p_d: np.ndarray) -> np.ndarray:
    problem = pulp.LpProblem("DC_OPF")
    p_g, _ = add_power_flow(problem, grid, p_d)
    maximise(problem, -grid.cost @ p_g)  # (1)
    return values(p_g)
