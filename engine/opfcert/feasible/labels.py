"""The dispatch to learn: the cheapest one that keeps a reserve under each limit, where it can.

A load near the edge of what the grid can serve cannot have the full reserves. So the LP may give up
each reserve, in quarters that grow dearer. The dispatch then stays continuous in the load, which a
network needs, and the limits that are not in the way keep their reserves.
"""

from dataclasses import replace

import numpy as np

from opfcert.learning.tuning import RESERVES
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch, solve_each


def with_reserves(limits: Limits, reserves_mw: np.ndarray) -> Limits:
    grid = limits.grid
    below, above = reserves_mw[: 2 * grid.n_gen].reshape(2, -1)
    narrower = replace(grid, gen_min=grid.gen_min + below, gen_max=grid.gen_max - above)
    return replace(limits, grid=narrower, h=limits.h - reserves_mw)


def _offers(limits: Limits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The generators' ranges in pieces of one price each: the owners, the MW and the prices."""
    parts = limits.segments
    counts = np.where(parts.quadratic > 0, RESERVES.cost_pieces, 1)
    part = np.repeat(np.arange(len(counts)), counts)
    size = ((parts.most_mw - parts.least_mw) / counts)[part]
    middle = parts.least_mw[part] + size * np.concatenate([np.arange(c) + 0.5 for c in counts])
    return parts.owner[part], size, parts.linear[part] + 2 * parts.quadratic[part] * middle


def _giving_way(limits: Limits, reserves_mw: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
    grid = limits.grid
    owner, size, price = _offers(limits)
    rows = np.flatnonzero((reserves_mw > 0) | (np.arange(len(reserves_mw)) >= 2 * grid.n_gen))
    G = limits.G[rows]
    reserves = reserves_mw[rows]
    giving = np.repeat(np.flatnonzero(reserves), len(RESERVES.prices))
    to_dispatch = np.eye(grid.n_gen)[:, owner]
    matrix = np.block(
        [
            [G @ to_dispatch, -np.eye(len(rows))[:, giving]],
            [np.ones(len(owner)), np.zeros(len(giving))],
        ]
    )
    price = price / (np.abs(price).max() or 1.0) + 1e-8 * limits.costs[1][owner]
    cost = np.append(price, np.resize(RESERVES.prices, len(giving)))
    most = np.append(size, reserves[giving] / len(RESERVES.prices))

    sides = limits.h[rows] - reserves - G @ grid.gen_min + load_mw @ limits.H[rows].T
    floor = np.minimum(sides, -np.abs(matrix[:-1]) @ most)
    rest = grid.demand(load_mw)[:, None] - grid.gen_min.sum()
    nothing = np.zeros((len(load_mw), len(most)))
    lo, hi = np.hstack([nothing, floor, rest]), np.hstack([nothing + most, sides, rest])
    points = solve_each(matrix, -cost, lo, hi, nothing)[0]
    return grid.gen_min + points[:, : len(owner)] @ to_dispatch.T


def dispatch_within(limits: Limits, reserves_mw: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
    """The optimal dispatch that keeps the reserves, or NaN for a load that cannot be served.

    `reserves_mw` has an entry for each limit.
    """
    dispatch = np.full((len(load_mw), limits.grid.n_gen), np.nan)
    if limits.grid.curves is not None:  # straight pieces are only the second best
        dispatch = optimal_dispatch(with_reserves(limits, reserves_mw), load_mw)[0]
    missing = np.flatnonzero(np.isnan(dispatch[:, 0]))
    for at in range(0, len(missing), 10_000):  # in blocks, to bound the memory
        block = missing[at : at + 10_000]
        dispatch[block] = _giving_way(limits, reserves_mw, load_mw[block])
    return dispatch
