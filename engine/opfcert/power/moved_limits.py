"""The same grid with other limits, for the LPs that need them finite or with some room."""

from dataclasses import replace

import numpy as np

from opfcert.errors import InputError
from opfcert.power.grid import Grid


def is_boundable(grid: Grid) -> bool:
    """False if one generator can make any amount of power and another can take it."""
    rising = np.isinf(grid.gen_max)
    falling = np.isinf(grid.gen_min)
    return not (rising.any() and falling.any() and (rising | falling).sum() > 1)


def with_finite_limits(grid: Grid, lower_mw: np.ndarray, upper_mw: np.ndarray) -> Grid:
    """Move each infinite generator limit in to a finite one.

    At any load between these two, the balance keeps a feasible dispatch from reaching it.
    """
    if np.isfinite(grid.gen_range).all():
        return grid
    if not is_boundable(grid):
        raise InputError(
            f"{grid.name}: one generator has no upper limit and another no lower limit, so the "
            "dispatch has no bound; give one of them a limit, or use --metrics gen,line"
        )
    least, most = grid.gen_min.copy(), grid.gen_max.copy()
    room = 1.0 + 0.01 * float(np.abs([lower_mw, upper_mw]).max(axis=0).sum())
    for gen in np.flatnonzero(np.isinf(most)):
        implied = grid.demand(upper_mw) - np.delete(grid.gen_min, gen).sum()
        most[gen] = max(implied, grid.gen_min[gen]) + room
    for gen in np.flatnonzero(np.isinf(least)):
        implied = grid.demand(lower_mw) - np.delete(grid.gen_max, gen).sum()
        least[gen] = min(implied, grid.gen_max[gen]) - room
    return replace(grid, gen_min=least, gen_max=most)


def loosened(grid: Grid, mw: float) -> Grid:
    """Give this much more room under each limit that the DC-OPF can move against."""
    room = mw * (grid.gen_range > 0)
    return replace(
        grid,
        gen_min=grid.gen_min - room,
        gen_max=grid.gen_max + room,
        flow_min=grid.flow_min - mw,
        flow_max=grid.flow_max + mw,
    )
