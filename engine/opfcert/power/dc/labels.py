"""The optimal dispatch of many loads, on a grid of any size."""

from typing import NamedTuple

import numpy as np

from opfcert.chunks import in_chunks
from opfcert.digest import digest
from opfcert.power.dc.bases import label
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits
from opfcert.tolerances import TOLERANCE_MW

SMALL_GRID = 200_000  # lines times generators, up to which all lines are taken at once


class Labels(NamedTuple):
    dispatch: np.ndarray  # NaN where no dispatch serves the load
    bases: int  # how many distinct sets of tight limits they have


def _keeping_all_lines(limits: Limits, load_mw: np.ndarray) -> tuple[np.ndarray, Limits]:
    """The optimal dispatches, and `limits` with the lines that those needed.

    An optimum under some limits that happens to keep the others is the optimum under all.
    """
    grid = limits.grid
    first_line = 2 * grid.n_gen
    dispatch = np.empty((len(load_mw), grid.n_gen))
    waiting = np.arange(len(load_mw))
    while True:
        dispatch[waiting] = optimal_dispatch(limits, load_mw[waiting])[0]
        waiting = waiting[~np.isnan(dispatch[waiting, 0])]
        flows = grid.flows(dispatch[waiting], load_mw[waiting])
        broken = np.hstack([grid.flow_min - flows, flows - grid.flow_max]) > TOLERANCE_MW
        held = limits.number[first_line:]
        broken[:, held - first_line] = False
        if not broken.any():
            return dispatch, limits
        waiting = waiting[broken.any(axis=1)]
        added = first_line + np.flatnonzero(broken.any(axis=0))
        limits = Limits.with_lines(grid, np.append(held, added))


def _with_few_lines(grid: Grid, load_mw: np.ndarray) -> Labels:
    """A line joins the problem only once some dispatch overloads it. Few ever do."""
    limits = Limits.with_lines(grid, np.zeros(0, int))
    dispatch = np.empty((len(load_mw), grid.n_gen))
    tight_sets = set()
    for rows in in_chunks(len(load_mw), grid.n_line + grid.n_gen + grid.n_load):
        dispatch[rows], limits = _keeping_all_lines(limits, load_mw[rows])
        tight = limits.room(dispatch[rows], load_mw[rows]) < TOLERANCE_MW
        served = ~np.isnan(dispatch[rows, 0])
        tight_sets |= {digest(np.sort(limits.number[each])) for each in tight[served]}
    return Labels(dispatch, len(tight_sets))


def labelled(grid: Grid, domain: Domain, load_mw: np.ndarray, small: int = SMALL_GRID) -> Labels:
    """The loads lie in the domain."""
    if grid.n_line * grid.n_gen > small:
        return _with_few_lines(with_finite_limits(grid, domain.lower, domain.upper), load_mw)
    dispatch, served = label(Limits.of(grid, domain), load_mw)
    return Labels(dispatch, len(served))
