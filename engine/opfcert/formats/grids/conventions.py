"""From MATPOWER's matrices to a Grid: as they are written, or under the paper's conventions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids import circuits
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.costs import read_costs
from opfcert.power.grid import Grid, is_fixed
from opfcert.power.listing import Listing

PAPER = (
    "The paper's conventions: every lower generator limit is 0, generators without capacity "
    "are dropped, and the first remaining one is the slack.",
    "Shunts, phase shifts and angle limits are dropped.",
)
AS_WRITTEN = (
    "Generator limits and shunts (as constant demand at 1 p.u.) are taken as written.",
    "Angle limits bind the DC-OPF. They count in ν_angle, and not in ν_line.",
)
MODELS = {
    "dc": "MATPOWER's: b = 1 / (x × tap)",
    "dc-powermodels": "as in PowerModels and PGLearn: b = x / (r² + x²), with no taps or shifts",
    "ac": "the AC power flow",
}
ALWAYS = (
    "DC power flow: no losses, no reactive power, all voltages at 1 p.u.",
    "A load is any bus with Pd ≠ 0, and a rating of 0 or Inf is no limit.",
)


def _as_in_the_paper(matrices: mp.Matrices) -> mp.Matrices:
    kept = (matrices.gen[:, mp.PMAX] > 0) & ~is_fixed(0.0, matrices.gen[:, mp.PMAX])
    bus = matrices.bus.copy()
    gen = matrices.gen[kept]
    branch = matrices.branch[:, : mp.ANGMIN].copy()
    bus[:, mp.GS] = gen[:, mp.PMIN] = branch[:, mp.SHIFT] = 0.0
    gencost = None if matrices.gencost is None else matrices.gencost[kept]
    rows = matrices.gen_rows[kept]
    return replace(matrices, bus=bus, gen=gen, branch=branch, gencost=gencost, gen_rows=rows)


def _slack(matrices: mp.Matrices) -> tuple[int, str]:
    """The first generator at the reference bus, and of those a movable one if there is any."""
    reference = matrices.bus[matrices.bus[:, mp.BUS_TYPE] == mp.REFERENCE, mp.BUS_I]
    there = np.isin(matrices.gen[:, mp.GEN_BUS], reference)
    movable = ~is_fixed(matrices.gen[:, mp.PMIN], matrices.gen[:, mp.PMAX])
    reason = "it is at the reference bus" if there.any() else "no reference bus has a generator"
    return int(np.argmax(2 * there + movable)), reason


def _angle_limits(branch: np.ndarray) -> np.ndarray:
    """The lower and the upper limit on each line's angle, in radians.

    As in MATPOWER, ±360° and beyond is no limit, and so are two zeros.
    """
    if branch.shape[1] <= mp.ANGMAX:
        return np.tile([[-np.inf], [np.inf]], len(branch))
    low, high = branch[:, mp.ANGMIN], branch[:, mp.ANGMAX]
    stated = (low != 0) | (high != 0)
    low = np.where(stated & (low > -360), low, -np.inf)
    return np.deg2rad([low, np.where(stated & (high < 360), high, np.inf)])


def _with_costs(grid: Grid, rows: np.ndarray | None, linearise: bool) -> Grid:
    without = "; ν_g and ν_line do not depend on costs (--metrics gen,line)"
    if rows is None:
        return replace(grid, cost_problem=f"the cost table gencost is missing{without}")
    names = [grid.gen_name(g) for g in range(grid.n_gen)]
    costs = read_costs(rows, names, np.array([grid.gen_min, grid.gen_max]), grid.gen_range == 0)
    grid = replace(grid, cost=costs.slopes)
    if costs.problem and not linearise:
        problem = f"{costs.problem}, and only convex quadratic or piecewise linear costs are "
        advice = "modelled; pass --linear-costs to go on with linear terms alone"
        return replace(grid, cost_problem=problem + advice + without)
    if costs.curves and not linearise:
        note = "Costs are as written, with their constant terms, and go on beyond the limits."
        return replace(grid, curves=costs.curves, assumptions=(*grid.assumptions, note))
    note = "Only the linear term of each cost counts"
    curved = costs.curves or costs.problem
    note += ", and a piecewise cost is its end-to-end slope." if curved else "."
    return replace(grid, assumptions=(*grid.assumptions, note))


def _susceptances(matrices: mp.Matrices, model: str) -> tuple[np.ndarray, np.ndarray]:
    """Each line's susceptance in MW/rad, and its phase shift."""
    branch = matrices.branch
    r, x, tap = branch[:, [mp.BR_R, mp.BR_X, mp.TAP]].T
    if model != "dc-powermodels":
        return matrices.base_mva / (x * np.where(tap == 0, 1.0, tap)), np.deg2rad(
            branch[:, mp.SHIFT]
        )
    not_finite = np.flatnonzero(~np.isfinite(r))
    if len(not_finite):
        line = not_finite[0]
        raise InputError(f"row {matrices.line_rows[line]} of branch has the resistance {r[line]}")
    return matrices.base_mva * x / (r**2 + x**2), np.zeros(len(x))


def build_grid(
    case: Mapping[str, Any], name: str, paper: bool, linearise: bool, model: str = "dc"
) -> Grid:
    if model == "ac" and paper:
        raise InputError("the AC model takes a case as written; leave --paper-conventions out")
    matrices = mp.in_service(case, model == "ac")
    matrices = _as_in_the_paper(matrices) if paper else matrices
    bus = matrices.bus
    gen = matrices.gen
    branch = matrices.branch
    if not len(gen) or not bus[:, mp.PD].any():
        raise InputError("it needs at least one generator and one load in service")
    shorted = branch[branch[:, mp.BR_X] == 0, :2]
    if len(shorted):
        start, end = shorted[0]
        raise InputError(
            f"the branch from bus {start:g} to bus {end:g} has zero reactance; "
            "merge its buses or give it a small reactance"
        )
    reversed_limits = gen[gen[:, mp.PMIN] > gen[:, mp.PMAX], mp.GEN_BUS]
    if len(reversed_limits):
        number = reversed_limits[0]
        raise InputError(f"a generator at bus {number:g} has PMIN above PMAX")

    susceptance, shift = _susceptances(matrices, model)
    rating = np.where(branch[:, mp.RATE_A] == 0, np.inf, branch[:, mp.RATE_A])
    angle_limits = _angle_limits(branch)
    by_angle = np.sort(susceptance * (angle_limits - shift), axis=0)
    slack, reason = (0, "it comes first") if paper else _slack(matrices)
    loads = np.flatnonzero(bus[:, mp.PD])
    grid = Grid(
        name=name,
        base_mva=matrices.base_mva,
        bus_number=bus[:, mp.BUS_I].astype(int),
        shunt_mw=bus[:, mp.GS],
        load_bus=loads,
        load_mw=bus[loads, mp.PD],
        gen_bus=matrices.positions(gen[:, mp.GEN_BUS]),
        gen_min=gen[:, mp.PMIN],
        gen_max=gen[:, mp.PMAX],
        cost=np.zeros(len(gen)),
        slack=slack,
        line_from=matrices.positions(branch[:, mp.F_BUS]),
        line_to=matrices.positions(branch[:, mp.T_BUS]),
        susceptance=susceptance,
        shift=shift,
        rating=rating,
        flow_min=np.maximum(-rating, by_angle[0]),
        flow_max=np.minimum(rating, by_angle[1]),
        angle_limits=angle_limits,
        listing=Listing(
            gen_rows=tuple(matrices.gen_rows.tolist()),
            line_rows=matrices.line_rows,
            gen_table=tuple(range(1, matrices.n_gen_rows + 1)),
            all_buses=matrices.all_buses,
        ),
        conventions="paper" if paper else "as written",
        model=model,
        later_ratings={"b": branch[:, mp.RATE_B], "c": branch[:, mp.RATE_C]},
    )
    if model == "ac":
        grid = _with_costs(grid, matrices.gencost, linearise)
        if matrices.prices_mvar:
            grid = replace(grid, cost_problem="costs for reactive power cannot be modelled")
        notes = [*circuits.NOTES, grid.slack_note(reason), *matrices.notes]
        return circuits.with_circuit(replace(grid, assumptions=tuple(notes)), matrices)
    shifts = ", with phase shifts" * (model == "dc" and not paper)
    notes = [f"The DC model is {model}, {MODELS[model]}{shifts}."]
    notes += [*ALWAYS, *(PAPER if paper else AS_WRITTEN), grid.slack_note(reason), *matrices.notes]
    fixed = int((grid.gen_range == 0).sum())
    if fixed:
        notes.append(f"ν_dist leaves out the {fixed} fixed generator(s), whose range is 0.")
    unlimited = int(np.isinf(grid.gen_range).sum())
    if unlimited:
        notes.append(f"ν_dist leaves out the {unlimited} generator(s) with an infinite limit.")
    return _with_costs(
        replace(grid, assumptions=tuple(notes)), matrices.gencost, linearise or paper
    )
