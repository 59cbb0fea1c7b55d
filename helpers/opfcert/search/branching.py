"""Branch and bound on the pairs' phases, with an LP at every node.

Each ReLU is a pair, z and z - ẑ: inactive means z = 0, and active means z - ẑ = 0. A branch only
lowers one upper bound, so the parent's tableau is a few dual pivots from the child's optimum.
"""

from typing import NamedTuple

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.program import FREE, ROW, VARIABLE, Budget, Node, Pairs, Relaxation, Target
from opfcert.search.simplex import Tableau, new_tableau, sibling, solve, start

SETTLED = 1e-8
FAR = 14  # a bound this many guessed drops above the cutoff is worth trial branches
TRIALS = 24
STACK_BYTES = 100 * 2**20


class Dive(NamedTuple):
    """The closed and the open nodes together cover the node from which the dive began."""

    value: float  # of the best point found
    point: np.ndarray
    closed: float  # the largest bound among the nodes that it closed
    open_phases: np.ndarray
    open_bounds: np.ndarray
    work: float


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
def place(pairs: Pairs, pair: int, side: int, variables: int) -> int:
    """Where one side of a pair stands among the variables and then the rows."""
    return pairs.variable[pair] if side == VARIABLE else variables + pairs.row[pair]


@compiled
def forward(point: np.ndarray, lp: Relaxation, pairs: Pairs) -> float:
    """Give each ReLU its true output for the inputs in `point`.

    Returns the objective there, or -inf if one of the other pairs does not hold.
    """
    n, value = len(point), 0.0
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
    gain, drops = np.zeros(m), np.zeros((m, 2))
    for j, k in enumerate(t.nonbasic):
        if k >= n and lp.roof_of[k - n] >= 0:
            p = lp.roof_of[k - n]
            z = pairs.variable[p]
            gain[p] += abs(t.table[-1, j]) * lp.matrix[k - n, z] / lp.matrix[pairs.triangle[p], z]
    for p in range(m):
        variable, row = pairs.variable[p], n + pairs.row[p]
        z, s = t.value[variable] - lp.lo[variable], t.value[row] - lp.lo[row]
        if min(z, s) > SETTLED:
            drops[p, VARIABLE], drops[p, ROW] = (gain[p] + 1e-9) * z, (gain[p] + 1e-9) * s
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
    t: Tableau, lp: Relaxation, pairs: Pairs, bound: float, cutoff: float, halt: np.ndarray
) -> tuple[int, int]:
    """The pair with the largest product of drops (-1 if all hold), and its milder side.

    Far above the cutoff a large tree hangs on the choice, so the best guesses are tried out.
    """
    n, drops = len(lp.cost), _guess_drops(t, lp, pairs)
    p = _best(drops)
    if p >= 0 and (bound - cutoff) ** 2 > FAR**2 * drops[p, 0] * drops[p, 1] and cutoff > -np.inf:
        guesses, drops, trial = drops, np.zeros(drops.shape), sibling(t)
        for _ in range(TRIALS):
            p = _best(guesses)
            if p < 0:
                break
            guesses[p, 0] = 0.0
            for side in range(2):
                k = place(pairs, p, side, n)
                top, lp.hi[k] = lp.hi[k], lp.lo[k]
                _copy(t, trial)
                child = solve(trial, lp.matrix, lp.cost, lp.lo, lp.hi, cutoff, halt)[0]
                drops[p, side], lp.hi[k] = max(bound - max(child, cutoff), 1e-9), top
        p = _best(drops)
    return p, ROW if p >= 0 and drops[p, ROW] < drops[p, VARIABLE] else VARIABLE


@compiled
def dive(
    lp: Relaxation, pairs: Pairs, node: Node, target: Target, budget: Budget, halt: np.ndarray
) -> Dive:
    """Search depth first below one node, within the budget. It changes `lp.hi`."""
    (rows, n), m = lp.matrix.shape, len(pairs.row)
    t, top = new_tableau(rows, n), lp.hi.copy()
    start(t, lp.matrix, lp.cost)
    saved = [t]  # saved[d + 1] is the tableau of the parent of the node at place d of the stack
    slots = STACK_BYTES // (8 * (rows + 1) * n)
    stack, bounds = np.empty((m + 2, m), np.int8), np.empty(m + 2)
    for p, phase in enumerate(node.phases):  # type: ignore[arg-type]
        stack[0, p] = phase
    bounds[0] = node.bound
    best, witness, closed, size, nodes = -np.inf, np.zeros(n), -np.inf, 1, 0
    while size and nodes < budget.nodes and t.work[0] < budget.work and not halt[0]:
        d, nodes = size - 1, nodes + 1
        for p in range(m):
            for side in range(2):
                k = place(pairs, p, side, n)
                lp.hi[k] = lp.lo[k] if stack[d, p] == side else top[k]
        cutoff = max(target.floor, best) + target.gap
        bound, feasible = solve(t, lp.matrix, lp.cost, lp.lo, lp.hi, cutoff, halt)
        bound = min(bound, bounds[d])
        bounds[d], pair, side = bound, -1, 0
        if feasible:
            point = t.value[:n].copy()
            value = forward(point, lp, pairs)
            if value > best:
                best, witness = value, point
        cutoff = max(target.floor, best) + target.gap
        if bound > cutoff:
            if halt[0] or budget.nodes == 1:
                break
            pair, side = _choose(t, lp, pairs, bound, cutoff, halt)
        if pair < 0 or stack[d, pair] != FREE:
            closed, size = max(closed, bound), d
            if 0 < size <= slots:
                t, saved[size] = saved[size], t
            continue
        if d < slots:
            if len(saved) == d + 1:
                saved.append(sibling(t))
            _copy(t, saved[d + 1])
        for p in range(m):
            stack[d + 1, p] = stack[d, p]
        stack[d, pair], stack[d + 1, pair], bounds[d + 1] = 1 - side, side, bound
        size += 1
    return Dive(best, witness, closed, stack[:size], bounds[:size], t.work[0])
