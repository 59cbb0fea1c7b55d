"""What a dive guesses: a good point near the LP's optimum, and the pair to branch on.

Nothing here has to be right. A poor guess only makes the tree larger.
"""

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.lp.simplex import Tableau, copy_into, sibling, solve
from opfcert.search.program import ROW, VARIABLE, Pairs, Relaxation, place
from opfcert.tuning import DIVES

SETTLED = 1e-8  # a side of a pair that is smaller than this is taken for zero


@compiled
def forward(point: np.ndarray, lp: Relaxation, pairs: Pairs) -> float:
    """Give each ReLU its true output for the inputs in `point`.

    Returns the objective there, or -inf if one of the other pairs does not hold.
    """
    n = len(point)
    value = 0.0
    for p, z in enumerate(pairs.variable):
        row = lp.matrix[pairs.row[p]]
        room = -lp.lo[n + pairs.row[p]]
        for j in range(n):
            room += row[j] * point[j]
        if pairs.is_relu[p]:
            point[z] = max(point[z] - room / row[z], 0.0)
        elif min(point[z], room) > SETTLED:
            value = -np.inf
    for j in range(n):
        value += lp.cost[j] * point[j]
    return value


@compiled
def _guess_drops(t: Tableau, lp: Relaxation, pairs: Pairs) -> np.ndarray:
    """For each pair, a guess of the drop in the bound on each side; 0 where the pair holds.

    The multipliers of a ReLU's roofs are what the objective gains for each unit of its breach.
    """
    n, m = len(t.nonbasic), len(pairs.row)
    gain = np.zeros(m)
    drops = np.zeros((m, 2))
    for j, k in enumerate(t.nonbasic):
        if k >= n and lp.roof_of[k - n] >= 0:
            p = lp.roof_of[k - n]
            z = pairs.variable[p]
            gain[p] += abs(t.table[-1, j]) * lp.matrix[k - n, z] / lp.matrix[pairs.triangle[p], z]
    for p in range(m):
        variable = pairs.variable[p]
        row = n + pairs.row[p]
        z = t.value[variable] - lp.lo[variable]
        s = t.value[row] - lp.lo[row]
        if min(z, s) > SETTLED:
            drops[p, VARIABLE] = (gain[p] + 1e-9) * z
            drops[p, ROW] = (gain[p] + 1e-9) * s
    return drops


@compiled
def _best(drops: np.ndarray) -> int:
    choice = -1
    best = 0.0
    for p in range(len(drops)):
        if drops[p, 0] * drops[p, 1] > best:
            choice = p
            best = drops[p, 0] * drops[p, 1]
    return choice


@compiled
def choose(
    t: Tableau,
    lp: Relaxation,
    pairs: Pairs,
    bound: float,
    cutoff: float,
    far: float,
    halt: np.ndarray,
) -> tuple[int, int]:
    """The pair with the largest product of drops (-1 if all hold), and its milder side.

    At `far` guessed drops above the cutoff, a large tree hangs on the choice, so the best guesses
    are tried out.
    """
    n = len(lp.cost)
    drops = _guess_drops(t, lp, pairs)
    p = _best(drops)
    if p >= 0 and (bound - cutoff) ** 2 > far**2 * drops[p, 0] * drops[p, 1] and cutoff > -np.inf:
        guesses = drops
        drops = np.zeros(drops.shape)
        trial = sibling(t)
        for _ in range(DIVES.trial_branches):
            p = _best(guesses)
            if p < 0:
                break
            guesses[p, 0] = 0.0
            for side in range(2):
                k = place(pairs, p, side, n)
                top = lp.hi[k]
                lp.hi[k] = lp.lo[k]
                copy_into(t, trial)
                child = solve(trial, lp.matrix, lp.cost, lp.lo, lp.hi, cutoff, halt)[0]
                drops[p, side] = max(bound - max(child, cutoff), 1e-9)
                lp.hi[k] = top
        p = _best(drops)
    return p, ROW if p >= 0 and drops[p, ROW] < drops[p, VARIABLE] else VARIABLE
