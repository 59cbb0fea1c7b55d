"""What a dive notes of each node, so that a proof file can repeat it. Nothing here is trusted."""

from typing import NamedTuple

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.lp.simplex import Tableau, proven_bound
from opfcert.search.program import Relaxation


class Log(NamedTuple):
    """A row for each node, in the order of the dive. A log without rows notes nothing."""

    phases: np.ndarray
    bounds: np.ndarray  # that the multipliers prove
    multipliers: np.ndarray  # of the LP's rows
    splits: np.ndarray  # the pair on which the node was split, or -1

    @classmethod
    def for_nodes(cls, nodes: int, pairs: int, rows: int) -> "Log":
        phases = np.zeros((nodes, pairs), np.int8)
        return cls(phases, np.zeros(nodes), np.zeros((nodes, rows)), np.full(nodes, -1))


@compiled
def _add_multipliers(t: Tableau, row: int, factor: float, multipliers: np.ndarray) -> None:
    """Add those that `proven_bound` reads from one row of the tableau, times the factor."""
    n = len(t.nonbasic)
    for j, k in enumerate(t.nonbasic):
        if k >= n:
            multipliers[k - n] += factor * t.table[row, j]
    if row < len(t.basic) and t.basic[row] >= n:
        multipliers[t.basic[row] - n] -= factor


@compiled
def note(log: Log, node: int, t: Tableau, lp: Relaxation, bound: float, cutoff: float) -> None:
    """Note the multipliers of an LP that has just been solved, with this bound.

    If the LP is infeasible, so much of the row that shows it is added that the bound falls below
    the cutoff. A proof file then needs no rule for an empty node.
    """
    rows, n = lp.matrix.shape
    _add_multipliers(t, rows, np.float64(1), log.multipliers[node])
    log.bounds[node] = bound
    if bound > -np.inf:
        return
    bound = proven_bound(t, rows, np.float64(1), lp.matrix, lp.cost, lp.lo, lp.hi)
    log.bounds[node] = bound
    best_row = -1
    best_sign = 0.0
    deepest = 0.0
    for row, k in enumerate(t.basic):
        if not lp.lo[k] <= t.value[k] <= lp.hi[k]:
            sign = np.sign(lp.lo[k] - t.value[k])
            depth = proven_bound(t, row, sign, lp.matrix, np.zeros(n), lp.lo, lp.hi)
            if depth < deepest:
                best_row = row
                best_sign = sign
                deepest = depth
    if best_row >= 0 and bound > cutoff > -np.inf:
        fall = 2 * (bound - cutoff) + 1e-3 * (1 + abs(cutoff))
        _add_multipliers(t, best_row, best_sign * fall / -deepest, log.multipliers[node])
        log.bounds[node] = bound - fall
