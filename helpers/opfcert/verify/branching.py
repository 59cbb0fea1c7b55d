"""Branch and bound on ReLU phases, with an LP at every node.

Each ReLU is a pair, z and z - ẑ: inactive means z = 0, and active means z - ẑ = 0. A branch only
lowers one upper bound, so the parent's tableau is a few dual pivots from the child's optimum.
"""

import numpy as np

from opfcert.simplex import Tableau, compiled, new_tableau, solve, start

FREE = -1  # otherwise a phase is the side of the pair that is held at its lower bound
SETTLED = 1e-8
FAR = 14  # a bound this many guessed drops above the cutoff is worth trial branches
TRIALS = 24
STACK_BYTES = 100 * 2**20


@compiled
def _copy(source: Tableau, target: Tableau) -> None:
    for i in range(len(source.table)):
        for j in range(len(source.nonbasic)):
            target.table[i, j] = source.table[i, j]
    for i in range(len(source.basic)):
        target.basic[i] = source.basic[i]
    for j in range(len(source.nonbasic)):
        target.nonbasic[j] = source.nonbasic[j]
    for k in range(len(source.value)):
        target.value[k] = source.value[k]


@compiled
def _forward(
    point: np.ndarray, matrix: np.ndarray, cost: np.ndarray, lo: np.ndarray, pairs: np.ndarray
) -> float:
    """Give each ReLU its true output for the inputs in `point`. Returns the objective there."""
    n = len(cost)
    for p in range(len(pairs)):
        z, row = pairs[p, 0], matrix[pairs[p, 1] - n]
        point[z], short = 0.0, lo[pairs[p, 1]]
        for j in range(n):
            short -= row[j] * point[j]
        point[z] = max(short / row[z], 0.0)
    value = 0.0
    for j in range(n):
        value += cost[j] * point[j]
    return value


@compiled
def _promise(
    t: Tableau, matrix: np.ndarray, lo: np.ndarray, pairs: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """For each pair, a guess of the drop in the bound on each side; 0 where the pair holds.

    The multipliers of a ReLU's roofs are what the objective gains for each unit of its breach.
    """
    n, m = len(t.nonbasic), len(pairs)
    gain, drops = np.zeros(m), np.zeros((m, 2))
    for j, k in enumerate(t.nonbasic):
        if k >= n and owner[k - n] >= 0:
            p = owner[k - n]
            gain[p] += abs(t.table[-1, j]) * matrix[k - n, pairs[p, 0]] / matrix[m + p, pairs[p, 0]]
    for p in range(m):
        z, s = t.value[pairs[p, 0]] - lo[pairs[p, 0]], t.value[pairs[p, 1]] - lo[pairs[p, 1]]
        if min(z, s) > SETTLED:
            drops[p, 0], drops[p, 1] = (gain[p] + 1e-9) * z, (gain[p] + 1e-9) * s
    return drops


@compiled
def _best(drops: np.ndarray) -> int:
    choice, best = -1, 0.0
    for p in range(len(drops)):
        if drops[p, 0] * drops[p, 1] > best:
            choice, best = p, drops[p, 0] * drops[p, 1]
    return choice


@compiled
def _choose(
    t: Tableau,
    matrix: np.ndarray,
    cost: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    pairs: np.ndarray,
    owner: np.ndarray,
    bound: float,
    cutoff: float,
    halt: np.ndarray,
) -> tuple[int, int]:
    """The pair with the largest product of drops (-1 if all hold), and its milder side.

    Far above the cutoff a large tree hangs on the choice, so the best guesses are tried out.
    """
    drops = _promise(t, matrix, lo, pairs, owner)
    p = _best(drops)
    if p >= 0 and (bound - cutoff) ** 2 > FAR**2 * drops[p, 0] * drops[p, 1] and cutoff > -np.inf:
        guesses, drops = drops, np.zeros((len(pairs), 2))
        trial = new_tableau(matrix.shape[0], matrix.shape[1])
        for _ in range(TRIALS):
            p = _best(guesses)
            if p < 0:
                break
            guesses[p, 0] = 0.0
            for side in range(2):
                k = pairs[p, side]
                top, hi[k] = hi[k], lo[k]
                _copy(t, trial)
                child = solve(trial, matrix, cost, lo, hi, cutoff, halt)[0]
                drops[p, side], hi[k] = max(bound - max(child, cutoff), 1e-9), top
        p = _best(drops)
    return p, 1 if p >= 0 and drops[p, 1] < drops[p, 0] else 0


@compiled
def dive(
    matrix: np.ndarray,
    cost: np.ndarray,
    lo: np.ndarray,
    top: np.ndarray,
    pairs: np.ndarray,
    owner: np.ndarray,
    phases: np.ndarray,
    bound: float,
    floor: float,
    gap: float,
    budget: int,
    halt: np.ndarray,
) -> tuple[float, np.ndarray, float, np.ndarray, np.ndarray]:
    """Search depth first below one node, for values above `floor`, for at most `budget` nodes.

    Returns the best value and its point, the largest bound among the nodes that it closed, and
    the phases and bounds of the nodes that it left open. The closed and open nodes together cover
    the node that it was given, so the largest of their bounds is proven.
    """
    (rows, n), m = matrix.shape, len(pairs)
    t, hi = new_tableau(rows, n), top.copy()
    start(t, matrix, cost)
    saved = [t]  # saved[d + 1] is the tableau of the parent of the node at place d of the stack
    slots = STACK_BYTES // (8 * (rows + 1) * n)
    stack, bounds = np.empty((m + 2, m), np.int8), np.empty(m + 2)
    for p in range(m):
        stack[0, p] = phases[p]
    bounds[0] = bound
    best, witness, closed, size, nodes = -np.inf, np.zeros(n), -np.inf, 1, 0
    while size and nodes < budget and not halt[0]:
        d, nodes = size - 1, nodes + 1
        for p in range(m):
            for side in range(2):
                k = pairs[p, side]
                hi[k] = lo[k] if stack[d, p] == side else top[k]
        bound, feasible = solve(t, matrix, cost, lo, hi, max(floor, best) + gap, halt)
        bound = min(bound, bounds[d])
        bounds[d], pair, side = bound, -1, 0
        if feasible:
            point = t.value[:n].copy()
            value = _forward(point, matrix, cost, lo, pairs)
            if value > best:
                best, witness = value, point
        cutoff = max(floor, best) + gap
        if bound > cutoff:
            if halt[0] or budget == 1:
                break
            pair, side = _choose(t, matrix, cost, lo, hi, pairs, owner, bound, cutoff, halt)
        if pair < 0 or stack[d, pair] != FREE:
            closed, size = max(closed, bound), d
            if 0 < size <= slots:
                t, saved[size] = saved[size], t
            continue
        if d < slots:
            if len(saved) == d + 1:
                saved.append(new_tableau(rows, n))
            _copy(t, saved[d + 1])
        for p in range(m):
            stack[d + 1, p] = stack[d, p]
        stack[d, pair], stack[d + 1, pair], bounds[d + 1] = 1 - side, side, bound
        size += 1
    return best, witness, closed, stack[:size], bounds[:size]
