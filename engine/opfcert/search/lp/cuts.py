"""Tighter roofs for the ReLUs than their triangles (Tjandraatmadja et al., 2020).

The triangle knows only the range of ẑ. But ẑ = w·v + b with each v in [0, 1], and at a corner of
that box z is known exactly. The lowest concave roof over the corners has very many faces. The one
above a given point joins the corners reached by raising its coordinates to 1, largest first.
"""

import numpy as np

from opfcert.search.lp.simplex import new_tableau, solve, start
from opfcert.search.program import Pairs, Relaxation
from opfcert.tolerances import CUT_ROUNDING
from opfcert.tuning import DIVES, WORK


def roofs(lp: Relaxation, pairs: Pairs, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each ReLU, the face of its roof above `point`, as row·v ≤ limit."""
    z = pairs.variable[pairs.is_relu]
    s = pairs.row[pairs.is_relu]
    n = len(point)
    each = np.arange(len(z))
    on_z = lp.matrix[s, z]
    weights = -lp.matrix[s] / on_z[:, None] * lp.hi[:n]  # a variable held at 0 drops out
    weights[each, z] = 0.0
    mirrored = weights < 0  # with 1 - v in place of v, all weights are positive
    lowest = lp.lo[n + s] / on_z + (weights * mirrored).sum(axis=1)
    order = np.argsort(-np.where(mirrored, 1 - point, point), axis=1)
    steps = np.cumsum(np.take_along_axis(np.abs(weights), order, axis=1), axis=1)
    heights = np.maximum(np.column_stack([lowest, lowest[:, None] + steps]), 0.0)
    slopes = np.empty_like(weights)
    np.put_along_axis(slopes, order, np.diff(heights, axis=1), axis=1)
    rows = np.where(mirrored, slopes, -slopes)
    rows[each, z] = 1.0
    return rows, heights[:, 0] + (slopes * mirrored).sum(axis=1) + CUT_ROUNDING * (1 + steps[:, -1])


def with_cuts(
    lp: Relaxation, pairs: Pairs, enough: float, halt: np.ndarray
) -> tuple[Relaxation, float, float]:
    """Solve, add the roofs that the optimum breaks, and repeat. Only roofs that bind are kept.

    Returns the stronger LP, a proven bound on its maximum, and the work done.
    """
    given, n = lp.matrix.shape
    bound = np.inf
    work = 0.0
    for rounds_left in range(DIVES.cut_rounds, -1, -1):
        t = new_tableau(len(lp.matrix), n)
        start(t, lp.matrix, lp.cost)
        found, feasible = solve(t, lp.matrix, lp.cost, lp.lo, lp.hi, enough, halt)
        bound = min(bound, found)
        work = work + t.work[0]
        if bound <= enough or not feasible:
            break
        kept = np.arange(len(lp.lo)) < n + given
        kept[t.nonbasic] = True
        lp = Relaxation(
            lp.matrix[kept[n:]], lp.cost, lp.lo[kept], lp.hi[kept], lp.roof_of[kept[n:]]
        )
        if not rounds_left:
            break
        rows, limits = roofs(lp, pairs, t.value[:n])
        work += WORK.roof_entry * (rows.size + 5000)
        (broken,) = np.nonzero(rows @ t.value[:n] > limits + DIVES.min_cut_depth)
        if not len(broken):
            break
        lp = Relaxation(
            np.vstack([lp.matrix, rows[broken]]),
            lp.cost,
            np.append(lp.lo, np.minimum(rows[broken], 0.0).sum(axis=1)),
            np.append(lp.hi, limits[broken]),
            np.append(lp.roof_of, np.flatnonzero(pairs.is_relu)[broken]),
        )
    return lp, bound, work
