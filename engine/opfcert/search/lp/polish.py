"""Turn rough points into the best true points nearby. It proves nothing.

With every pair's phase fixed, a program is an LP. Its optimum lies where both sides of some pairs
are zero. Switching those phases keeps the point feasible, and the next LP goes on from there.
"""

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.lp.guesses import SETTLED, forward
from opfcert.search.lp.simplex import new_tableau, solve, start
from opfcert.search.program import ROW, VARIABLE, Pairs, Relaxation, place
from opfcert.tuning import WITNESSES


@compiled
def true_values(points: np.ndarray, lp: Relaxation, relus: Pairs) -> np.ndarray:
    """Give the ReLUs in each row of `points` their true outputs. Returns the objective at each."""
    values = np.empty(len(points))
    for k in range(len(points)):
        values[k] = forward(points[k], lp, relus)
    return values


@compiled
def walk(
    lp: Relaxation, pairs: Pairs, starts: np.ndarray, halt: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """From each row of phases, walk uphill. Returns the best value, its point, and the work."""
    rows, n = lp.matrix.shape
    t = new_tableau(rows, n)
    hi = lp.hi.copy()
    start(t, lp.matrix, lp.cost)
    best = -np.inf
    witness = np.zeros(n)
    for phases in starts:
        reached = -np.inf
        stalls = 0
        for _ in range(WITNESSES.polish_steps):
            for p, held in enumerate(phases):
                for side in (VARIABLE, ROW):
                    k = place(pairs, p, side, n)
                    hi[k] = lp.lo[k] if side == held else lp.hi[k]
            if not solve(t, lp.matrix, lp.cost, lp.lo, hi, np.float64(-np.inf), halt)[1]:
                break
            point = t.value[:n].copy()
            value = forward(point, lp, pairs)
            if value > best:
                best = value
                witness = point
            stalls = 0 if value > reached + 1e-9 * abs(value) else stalls + 1
            reached = max(reached, value)
            if stalls == 2:
                break
            for p, held in enumerate(phases):
                other = place(pairs, p, 1 - held, n)
                if t.value[other] - lp.lo[other] <= SETTLED:
                    phases[p] = 1 - held
    return best, witness, t.work[0]
