"""All optimal dispatches at one load, where ties leave more than one."""

from dataclasses import replace

import highspy
import numpy as np

from opfcert.power.dc.dcopf import confirmed, cost_unit, linearised, solved
from opfcert.power.grid import Grid
from opfcert.search.highs import minimiser


def _keep_tight(model: highspy.Highs, held: np.ndarray, at: np.ndarray) -> None:
    """Fix the `held` columns and rows at the optimum `at`. It may break another bound by HiGHS's
    tolerance, and that bound gives way as far."""
    lp = model.getLp()
    least, most = np.append(lp.col_lower_, lp.row_lower_), np.append(lp.col_upper_, lp.row_upper_)
    bounds = np.where(held, at, [np.minimum(least, at), np.maximum(most, at)])
    for k in np.flatnonzero((bounds != [least, most]).any(axis=0)).tolist():
        if k < lp.num_col_:
            model.changeColBounds(k, *bounds[:, k])
        else:
            model.changeRowBounds(k - lp.num_col_, *bounds[:, k])


def _ends(linear: Grid, owner: np.ndarray, tie: float, load_mw: np.ndarray) -> np.ndarray | None:
    """For a grid with linear costs, in which `owner` says whose output each generator adds to."""
    model = solved(linear, load_mw)
    if model is None:
        return None
    found = model.getSolution()
    basis = model.getBasis()
    n = linear.n_gen
    at = np.append(found.col_value, found.row_value)
    dual = np.append(found.col_dual, found.row_dual)
    # The columns are the generators and the angles, and the rows are the buses and the lines.
    held = np.abs(dual) * cost_unit(linear) > tie
    held[:n] |= linear.gen_range == 0
    held[n : n + 2 * linear.n_bus] = False
    slack_angle = n + linear.gen_bus[linear.slack]
    balances = n + linear.n_bus
    settled = held.copy()
    settled[slack_angle] = settled[balances : balances + linear.n_bus] = True
    basic = np.array([*basis.col_status, *basis.row_status]) == highspy.HighsBasisStatus.kBasic
    ends = np.tile(np.bincount(owner, at[:n]), (2, 1))
    if basis.valid and (basic | settled).all():  # the others decide the basic ones: one point
        return ends
    _keep_tight(model, held, at)
    limits = np.array([np.bincount(owner, linear.gen_min), np.bincount(owner, linear.gen_max)])
    for gen in np.unique(owner[~held[:n]]):
        own = np.pad(owner == gen, (0, linear.n_bus)).astype(float)
        for side, sign in enumerate((1.0, -1.0)):
            if sign * (ends[side, gen] - limits[side, gen]) <= 0:  # an earlier optimum is there
                continue
            extreme = minimiser(model, sign * own)
            if extreme is None:
                return None
            dispatch = np.bincount(owner, extreme[:n])
            ends = np.array([np.minimum(ends[0], dispatch), np.maximum(ends[1], dispatch)])
    return ends


def optimal_range(grid: Grid, load_mw: np.ndarray) -> np.ndarray | None:
    """A row with each generator's least output over all optimal dispatches, and one with its most.

    By complementary slackness, those are the feasible dispatches that keep every limit tight whose
    multiplier is more than a tie. None means that the load has no feasible dispatch, or lies so
    close to the edge of feasibility that HiGHS cannot tell.
    """
    if grid.curves is None:
        return _ends(grid, np.arange(grid.n_gen), grid.costs.tie_price, load_mw)
    found = linearised(grid, load_mw)
    if found is None:
        return None
    linear, segments, outputs = found
    if confirmed(linear, outputs, load_mw) is None:
        return None
    # All optima agree on the segments with a quadratic cost, which leaves an LP for the rest.
    least, most = np.where(segments.quadratic > 0, outputs, [linear.gen_min, linear.gen_max])
    rest = replace(linear, gen_min=least, gen_max=most)
    return _ends(rest, segments.owner, grid.costs.tie_price, load_mw)
