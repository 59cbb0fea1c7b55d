"""Branch and bound on the pairs' phases, with an LP at every node.

Each ReLU is a pair, z and z - ẑ: inactive means z = 0, and active means z - ẑ = 0. A branch only
lowers one upper bound, so the parent's tableau is a few dual pivots from the child's optimum.
"""

from typing import NamedTuple

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.lp.guesses import choose, forward
from opfcert.search.lp.log import Log, note
from opfcert.search.lp.simplex import copy_into, new_tableau, sibling, solve, start
from opfcert.search.program import (
    FREE,
    Budget,
    DiveThresholds,
    Node,
    Pairs,
    Relaxation,
    Target,
    place,
)


class Dive(NamedTuple):
    """The closed and the open nodes together cover the node from which the dive began."""

    value: float  # of the best point found
    point: np.ndarray
    closed: float  # the largest bound among the nodes that it closed
    open_phases: np.ndarray
    open_bounds: np.ndarray
    work: float
    nodes: int


@compiled
def dive(
    lp: Relaxation,
    pairs: Pairs,
    node: Node,
    target: Target,
    budget: Budget,
    thresholds: DiveThresholds,
    halt: np.ndarray,
    log: Log,
) -> Dive:
    """Search depth first below one node, within the budget. It changes `lp.hi`."""
    rows, n = lp.matrix.shape
    m = len(pairs.row)
    t = new_tableau(rows, n)
    top = lp.hi.copy()
    start(t, lp.matrix, lp.cost)
    saved = [t]  # saved[d + 1] is the tableau of the parent of the node at place d of the stack
    slots = thresholds.stack_bytes // (8 * (rows + 1) * n)
    stack = np.empty((m + 2, m), np.int8)
    bounds = np.empty(m + 2)
    for p, phase in enumerate(node.phases):  # type: ignore[arg-type]
        stack[0, p] = phase
    bounds[0] = node.bound
    best = -np.inf
    witness = np.zeros(n)
    closed = -np.inf
    size = 1
    nodes = 0
    while size and nodes < budget.nodes and t.work[0] < budget.work and not halt[0]:
        d = size - 1
        nodes += 1
        for p in range(m):
            for side in range(2):
                k = place(pairs, p, side, n)
                lp.hi[k] = lp.lo[k] if stack[d, p] == side else top[k]
        cutoff = max(target.floor, best) + target.gap
        bound, feasible = solve(t, lp.matrix, lp.cost, lp.lo, lp.hi, cutoff, halt)
        if len(log.bounds):
            for p in range(m):
                log.phases[nodes - 1, p] = stack[d, p]
            note(log, nodes - 1, t, lp, bound, cutoff)
        bound = min(bound, bounds[d])
        bounds[d] = bound
        pair = -1
        side = 0
        if feasible:
            point = t.value[:n].copy()
            value = forward(point, lp, pairs)
            if value > best:
                best = value
                witness = point
        cutoff = max(target.floor, best) + target.gap
        if bound > cutoff:
            if halt[0] or budget.nodes == 1:
                break
            pair, side = choose(t, lp, pairs, bound, cutoff, thresholds.drops_before_trials, halt)
        if pair < 0 or stack[d, pair] != FREE:
            closed = max(closed, bound)
            size = d
            if 0 < size <= slots:
                t, saved[size] = saved[size], t
            continue
        if len(log.bounds):
            log.splits[nodes - 1] = pair
        if d < slots:
            if len(saved) == d + 1:
                saved.append(sibling(t))
            copy_into(t, saved[d + 1])
        for p in range(m):
            stack[d + 1, p] = stack[d, p]
        stack[d, pair] = 1 - side
        stack[d + 1, pair] = side
        bounds[d + 1] = bound
        size += 1
    return Dive(best, witness, closed, stack[:size], bounds[:size], t.work[0], nodes)
