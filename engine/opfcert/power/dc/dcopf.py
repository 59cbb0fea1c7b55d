"""The DC optimal power flow (1)-(4) for one load, solved by HiGHS, and its KKT conditions."""

from dataclasses import dataclass, replace

import highspy
import numpy as np

from opfcert.errors import SolverError
from opfcert.power.curves import Curves, Segments
from opfcert.power.dc.active_sets import optimal_set
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits
from opfcert.search.highs import Status, highs_model, solve_lp
from opfcert.tolerances import DUAL_FEASIBILITY, OPTIMAL_MW, ROUNDING


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimum with the duals of (2)-(4), in the paper's signs: the nodal price is -λ."""

    dispatch: np.ndarray
    angles: np.ndarray
    flows: np.ndarray
    cost: float
    lam: np.ndarray
    mu_line_min: np.ndarray
    mu_line_max: np.ndarray
    mu_gen_min: np.ndarray
    mu_gen_max: np.ndarray


def cost_unit(grid: Grid) -> float:
    """Solvers' tolerances are absolute, so costs that are all below 1 $/MWh get a smaller unit."""
    return min(float(np.abs(grid.cost).max()), 1.0) or 1.0


def solved(grid: Grid, load_mw: np.ndarray) -> highspy.Highs | None:
    """The model over `Grid.opf_rows` at its optimum, or None if it has none."""
    demand = np.bincount(grid.load_bus, load_mw, grid.n_bus) + grid.matrices.fixed_demand
    reach = np.where(np.arange(grid.n_bus) == grid.gen_bus[grid.slack], 0.0, np.inf)
    model = highs_model(
        np.append(grid.cost / cost_unit(grid), np.zeros(grid.n_bus)),
        grid.matrices.opf_rows,
        (np.append(grid.gen_min, -reach), np.append(grid.gen_max, reach)),
        (
            np.append(demand, grid.flow_min - grid.matrices.shift_flow),
            np.append(demand, grid.flow_max - grid.matrices.shift_flow),
        ),
    )
    model.setOptionValue("dual_feasibility_tolerance", DUAL_FEASIBILITY)
    return model if solve_lp(model) == Status.kOptimal else None


def linearised(grid: Grid, load_mw: np.ndarray) -> tuple[Grid, Segments, np.ndarray] | None:
    """Solve with curved costs. Returns a grid whose generators are the segments, each with its
    marginal cost at the optimum; the segments; and their optimal outputs."""
    active = optimal_set(with_finite_limits(grid, load_mw, load_mw), load_mw)
    if active is None:
        return None
    segments = active.problem.segments
    outputs = active.outputs(active.problem.sides(load_mw))
    linear = replace(
        grid,
        gen_bus=grid.gen_bus[segments.owner],
        gen_min=segments.least_mw,
        gen_max=segments.most_mw,
        cost=segments.linear + 2 * segments.quadratic * outputs,
        slack=int(np.searchsorted(segments.owner, grid.slack)),
        curves=None,
    )
    return linear, segments, outputs


def confirmed(linear: Grid, outputs: np.ndarray, load_mw: np.ndarray) -> Solution | None:
    """A dispatch is optimal if it is so at its own marginal costs too. HiGHS confirms that, and
    its duals are then ours. None means that the load is on the very edge of feasibility."""
    check = solve_dcopf(linear, load_mw)
    if check is None:
        return None
    if abs(linear.cost @ outputs - check.cost) > OPTIMAL_MW * np.abs(linear.cost).sum() + ROUNDING:
        raise SolverError("HiGHS does not confirm the optimum of the DC-OPF with curved costs")
    return check


def _solve_curved(grid: Grid, curves: Curves, load_mw: np.ndarray) -> Solution | None:
    found = linearised(grid, load_mw)
    if found is None:
        return None
    linear, segments, outputs = found
    check = confirmed(linear, outputs, load_mw)
    if check is None:
        return None
    dispatch = segments.dispatch(outputs)
    first = np.searchsorted(segments.owner, np.arange(grid.n_gen + 1))
    return replace(
        check,
        dispatch=dispatch,
        angles=grid.matrices.angles(dispatch, load_mw),
        flows=grid.flows(dispatch, load_mw),
        cost=float(curves.each(dispatch).sum()),
        mu_gen_min=check.mu_gen_min[first[:-1]],
        mu_gen_max=check.mu_gen_max[first[1:] - 1],
    )


def is_feasible(grid: Grid, load_mw: np.ndarray) -> bool:
    return solved(replace(grid, cost=0 * grid.cost), load_mw) is not None


def solve_dcopf(grid: Grid, load_mw: np.ndarray) -> Solution | None:
    """The cheapest dispatch for this load, or None if no dispatch is feasible."""
    if grid.curves is not None:
        return _solve_curved(grid, grid.curves, load_mw)
    model = solved(grid, load_mw)
    if model is None:
        return None
    found = model.getSolution()
    dispatch, angles = np.split(np.array(found.col_value), [grid.n_gen])
    price, line_dual = np.split(cost_unit(grid) * np.array(found.row_dual), [grid.n_bus])
    gen_dual = cost_unit(grid) * np.array(found.col_dual)[: grid.n_gen]
    angles = angles / grid.base_mva
    return Solution(
        dispatch=dispatch,
        angles=angles,
        flows=grid.matrices.b_line @ angles + grid.matrices.shift_flow,
        cost=float(grid.cost @ dispatch),
        lam=-price,
        mu_line_min=np.maximum(line_dual, 0.0),
        mu_line_max=np.maximum(-line_dual, 0.0),
        mu_gen_min=np.maximum(gen_dual, 0.0),
        mu_gen_max=np.maximum(-gen_dual, 0.0),
    )


def kkt_residuals(grid: Grid, load_mw: np.ndarray, s: Solution) -> dict[str, float]:
    """How far a solution is from each of the conditions (5)-(10). All are 0 at an optimum.

    At a kink of a piecewise cost, (5) takes the slope above it, and need not be 0.
    """
    flows = grid.matrices.b_line @ s.angles + grid.matrices.shift_flow
    multipliers = [s.mu_line_min, s.mu_line_max, s.mu_gen_min, s.mu_gen_max]
    rooms = [
        flows - grid.flow_min,
        grid.flow_max - flows,
        s.dispatch - grid.gen_min,
        grid.gen_max - s.dispatch,
    ]
    products = [mu[mu != 0] * room[mu != 0] for mu, room in zip(multipliers, rooms, strict=True)]
    injection = (
        grid.matrices.at_buses(grid.gen_bus) @ s.dispatch
        - grid.matrices.at_buses(grid.load_bus) @ load_mw
    )
    by_angle = (
        grid.matrices.b_line.T @ (s.mu_line_max - s.mu_line_min) - grid.matrices.b_bus @ s.lam
    )
    cost = grid.costs.marginal(s.dispatch)
    residuals = {
        "(5) stationarity in p_g": [cost - s.mu_gen_min + s.mu_gen_max + s.lam[grid.gen_bus]],
        "(6) stationarity in θ": [by_angle / grid.base_mva],
        "(7) slackness of lines": products[:2],
        "(8) slackness of generators": products[2:],
        "(9) dual feasibility": [np.minimum(mu, 0.0) for mu in multipliers],
        "(10) primal feasibility": [
            injection - grid.matrices.fixed_demand - grid.matrices.b_bus @ s.angles,
            *(np.minimum(room, 0.0) for room in rooms),
        ],
    }
    return {k: float(np.abs(np.concatenate(v)).max(initial=0.0)) for k, v in residuals.items()}
