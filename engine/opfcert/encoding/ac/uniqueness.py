"""Prove that a cell's ranges hold only one solution for each load, by a contraction.

Take two solutions for one load, and let their local forms differ by Δx. By the mean value theorem
their remainders differ by at most |J| |Δx|, where J holds the remainders' slopes on the ranges. The
load and the set-points are the same, so the linear system gives |Δx| ≤ |A| |J| |Δx|. If some
positive weights v have |A| |J| v < v, that leaves only Δx = 0.
"""

import numpy as np

from opfcert.encoding.ac.cells import Cell
from opfcert.power import intervals
from opfcert.tolerances import AMPLE_ROUNDING, LARGEST_FORM
from opfcert.tuning import AC


def holds_one_solution(cell: Cell) -> bool:
    """False means only that it is not proven."""
    expansion = cell.model.expansion
    # A sigmoid's form and remainder depend on the load alone, and come last.
    n_forms = sum(map(len, expansion.layout))
    local = cell.model.local.only(slice(n_forms))
    slopes = expansion.remainder_slopes(cell.ranges[:, :n_forms])
    steepest = intervals.size(slopes.ends)
    spread = np.abs(local.on_remainders)
    # A form's error is affine in the forms and the remainders, and its bound holds while those are
    # below LARGEST_FORM. So this bounds the sum of its slopes.
    error_slopes = local.error / LARGEST_FORM

    weights = np.ones(n_forms)
    for _ in range(AC.growth_rounds):
        remainders = np.bincount(slopes.remainder, steepest * weights[slopes.form], spread.shape[1])
        moved = spread @ remainders + error_slopes * max(weights.max(), remainders.max())
        if ((1 + AMPLE_ROUNDING) * moved < weights).all():
            return True
        weights = 1 + moved
        if not weights.max() < AC.largest_weight:
            break
    return False
