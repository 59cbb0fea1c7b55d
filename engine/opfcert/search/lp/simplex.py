"""A dense dual simplex for small LPs in which every variable has two finite bounds.

    maximise c·v   with   lo ≤ (v, A v) ≤ hi

A search solves thousands of such LPs a second, each a few pivots from the last, and calling a
general solver costs more than those pivots. Because all bounds are finite, *any* multipliers y
prove a bound (Neumaier and Shcherbina, 2004):

    c·v = (c - Aᵀy)·v + y·(A v) ≤ the largest value of each term within its bounds.

Only `proven_bound` has to be right. It works from the original A in float64, so an inexact or
unfinished simplex makes a bound weaker and never wrong.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.search.compiling import compiled
from opfcert.tolerances import ROUNDING
from opfcert.tuning import WORK

FEASIBILITY = 1e-9
THIN = 1e-6  # a breach that is too small to prove an LP infeasible is at most this
OPTIMALITY = 1e-11
SMALLEST_PIVOT = 1e-8


class Tableau(NamedTuple):
    """value[basic] = table[:-1] @ value[nonbasic]. The last row holds the reduced costs."""

    table: np.ndarray
    basic: np.ndarray
    nonbasic: np.ndarray
    value: np.ndarray
    work: np.ndarray  # one number: the counted work of all solves so far


@dataclass(frozen=True, eq=False)
class UnitLP:
    """An LP's constraints with v = origin + width·u, so that u and each row have a range near 1."""

    matrix: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    origin: np.ndarray
    width: np.ndarray
    padding: np.ndarray  # by which each row's bounds have moved outward
    row_sizes: np.ndarray  # by which each row was divided

    @classmethod
    def of(cls, matrix: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> "UnitLP":
        """`lo` and `hi` list the variables, then the rows. A row's bounds may be infinite."""
        n = matrix.shape[1]
        origin = lo[:n]
        width = hi[:n] - lo[:n]
        scaled = matrix * width
        shift = matrix @ origin
        least, most = np.minimum(scaled, 0).sum(axis=1), np.maximum(scaled, 0).sum(axis=1)
        low = np.where(np.isinf(lo[n:]), np.minimum(least, hi[n:] - shift), lo[n:] - shift)
        high = np.where(np.isinf(hi[n:]), np.maximum(most, low), hi[n:] - shift)
        size = np.maximum(np.minimum(high - low, most - least), 1e-3 * (most - least))
        size[size == 0] = 1.0
        pad = ROUNDING * (np.abs(matrix) @ np.abs(origin))  # for what the shift rounded away
        return cls(
            np.ascontiguousarray(scaled / size[:, None]),
            np.append(np.zeros(n), (low - pad) / size),
            np.append(np.ones(n), (high + pad) / size),
            origin,
            width,
            pad / size,
            size,
        )

    def bound_each(self, objectives: np.ndarray, enough: np.ndarray, clock: Clock) -> np.ndarray:
        """A proven bound on the maximum of each row of `objectives`; -inf if the LP is infeasible.

        Work on one stops as soon as its bound is below `enough`.
        """
        shift = objectives @ self.origin
        costs = np.ascontiguousarray(objectives * self.width)
        bounds, work = _bound_each(self.matrix, self.lo, self.hi, costs, enough - shift, clock.halt)
        clock.spend(work)
        return shift + bounds


@compiled
def new_tableau(rows: int, n: int) -> Tableau:
    basic = np.arange(n, n + rows)
    nonbasic = np.arange(0, n)
    return Tableau(np.zeros((rows + 1, n)), basic, nonbasic, np.zeros(n + rows), np.zeros(1))


@compiled
def sibling(t: Tableau) -> Tableau:
    """A tableau of the same size, whose work adds to the same count."""
    return Tableau(t.table.copy(), t.basic.copy(), t.nonbasic.copy(), t.value.copy(), t.work)


@compiled
def copy_into(source: Tableau, target: Tableau) -> None:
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
def start(t: Tableau, matrix: np.ndarray, cost: np.ndarray) -> None:
    """Go to the basis in which every row is basic."""
    rows, n = matrix.shape
    for j in range(n):
        t.nonbasic[j] = j
        t.table[rows, j] = cost[j]
    for i in range(rows):
        t.basic[i] = n + i
        for j in range(n):
            t.table[i, j] = matrix[i, j]


@compiled
def proven_bound(
    t: Tableau,
    row: int,
    sign: float,
    matrix: np.ndarray,
    cost: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
) -> float:
    """The bound of the module's docstring, with y read from sign × one row of the tableau."""
    rows, n = matrix.shape
    rest = cost.copy()
    bound = 0.0
    size = 0.0
    for j in range(n + 1):
        if j < n:
            k = t.nonbasic[j]
            y = sign * t.table[row, j]
        elif row < rows:
            k = t.basic[row]
            y = -sign
        else:
            break
        if k >= n and y != 0.0:
            bound += max(y * lo[k], y * hi[k])
            size += abs(y) * (1.0 + abs(lo[k]) + abs(hi[k]))
            for i in range(n):
                rest[i] -= y * matrix[k - n, i]
    for j in range(n):
        bound += max(rest[j] * lo[j], rest[j] * hi[j])
        size += abs(rest[j]) + abs(cost[j])
    return np.inf if np.isnan(bound + size) else bound + ROUNDING * size


@compiled
def _place(t: Tableau, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """Put each nonbasic variable at its better bound. Returns which of them can move."""
    n = len(t.nonbasic)
    at = np.empty(n)
    movable = np.empty(n)
    for j, k in enumerate(t.nonbasic):
        reduced = t.table[-1, j]
        up = reduced > 0 if abs(reduced) > OPTIMALITY else t.value[k] >= hi[k]
        at[j] = hi[k] if up else lo[k]
        movable[j] = hi[k] > lo[k]
        t.value[k] = at[j]
    for i, k in enumerate(t.basic):
        row = t.table[i]
        value = 0.0
        for j in range(n):
            value += row[j] * at[j]
        t.value[k] = value
    return movable


@compiled
def _move(t: Tableau, j: int, to: float) -> None:
    """Set nonbasic variable j, and let the basic ones follow."""
    step = to - t.value[t.nonbasic[j]]
    t.value[t.nonbasic[j]] = to
    for i, k in enumerate(t.basic):
        t.value[k] += step * t.table[i, j]


@compiled
def _leaving(t: Tableau, lo: np.ndarray, hi: np.ndarray, movable: np.ndarray) -> int:
    """The basic variable that is out of its bounds along the steepest edge, or -1."""
    best = -1
    steepest = 0.0
    for i, k in enumerate(t.basic):
        excess = max(lo[k] - t.value[k], t.value[k] - hi[k])
        if excess > FEASIBILITY:
            row = t.table[i]
            norm = 1e-12
            for j in range(len(row)):
                norm += row[j] * row[j] * movable[j]
            if excess * excess > steepest * norm:
                best = i
                steepest = excess * excess / norm
    return best


@compiled
def _entering(t: Tableau, i: int, need: float, lo: np.ndarray, hi: np.ndarray) -> int:
    """The column that most cheaply moves row i by `need`, or -1 if all together cannot.

    Cheaper columns that are too short on their own go to their other bound on the way.
    """
    row = t.table[i]
    reduced = t.table[-1]
    n = len(t.nonbasic)
    columns = np.empty(n, np.int64)
    price = np.empty(n)
    ratio = np.empty(n)
    count = 0
    for j, k in enumerate(t.nonbasic):
        way = 1.0 if t.value[k] == lo[k] else -1.0
        rate = way * row[j] if need > 0 else -way * row[j]
        if rate > SMALLEST_PIVOT and hi[k] > lo[k]:
            columns[count] = j
            price[count] = max(-way * reduced[j], 0.0) / rate
            ratio[count] = price[count] + OPTIMALITY / rate
            count += 1
    need = abs(need)
    while count:
        step = np.inf
        reach = 0.0
        best = -1
        for a in range(count):
            step = min(step, ratio[a])
        for a in range(count):  # among near ties the largest pivot is the most accurate
            if price[a] <= step:
                j = columns[a]
                reach += abs(row[j]) * (hi[t.nonbasic[j]] - lo[t.nonbasic[j]])
                best = j if best < 0 or abs(row[j]) > abs(row[best]) else best
        if best < 0 or reach >= need - FEASIBILITY:
            return best
        need -= reach
        for a in range(count - 1, -1, -1):
            if price[a] <= step:
                k = t.nonbasic[columns[a]]
                _move(t, columns[a], hi[k] if t.value[k] == lo[k] else lo[k])
                count -= 1
                columns[a] = columns[count]
                price[a] = price[count]
                ratio[a] = ratio[count]
    return -1


@compiled
def _pivot(t: Tableau, i: int, j: int) -> None:
    n = len(t.nonbasic)
    new = t.table[i].copy()
    scale = -1.0 / t.table[i, j]
    new[j] = -1.0
    for a in range(n):
        new[a] *= scale
        t.table[i, a] = new[a]
    for b in range(len(t.table)):
        row = t.table[b]
        factor = row[j]
        if b != i and factor != 0.0:
            row[j] = 0.0
            if abs(factor) > 1e-14:
                for a in range(n):
                    row[a] += factor * new[a]
    t.basic[i], t.nonbasic[j] = t.nonbasic[j], t.basic[i]


@compiled
def solve(
    t: Tableau,
    matrix: np.ndarray,
    cost: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    enough: float,
    halt: np.ndarray,
) -> tuple[float, bool]:
    """Pivot until optimal, or until the bound is below `enough`.

    Returns a proven bound, and whether `t.value` is a feasible point.
    """
    rows, n = matrix.shape
    true_lo = lo
    true_hi = hi
    movable = _place(t, lo, hi)
    feasible = False
    pivot_work = WORK.pivot_entry * (rows + 20) * (n + 20)
    t.work[0] += 3 * pivot_work
    for _ in range(100 + 20 * (rows + n)):
        t.work[0] += pivot_work
        i = _leaving(t, lo, hi, movable)
        feasible = i < 0
        objective = 0.0
        for j in range(n):
            objective += cost[j] * t.value[j]
        if feasible or halt[0] or objective < enough - 1e-8:
            break
        k = t.basic[i]
        target = lo[k] if t.value[k] < lo[k] else hi[k]
        need = target - t.value[k]
        j = _entering(t, i, need, lo, hi)
        if j < 0:  # Farkas: row i proves that not even the objective 0 can be reached
            if proven_bound(t, i, np.sign(need), matrix, np.zeros(n), true_lo, true_hi) < 0:
                return -np.inf, False
            left = max(lo[k] - t.value[k], t.value[k] - hi[k])
            if left > THIN:
                break
            # The LP is all but empty. This bound gives way, and the proof still uses the true one.
            lo, hi = lo.copy(), hi.copy()
            lo[k] = lo[k] - 2 * abs(left) - FEASIBILITY
            hi[k] = hi[k] + 2 * abs(left) + FEASIBILITY
            movable = _place(t, lo, hi)
            continue
        _move(t, j, t.value[t.nonbasic[j]] + (target - t.value[k]) / t.table[i, j])
        _pivot(t, i, j)
        t.value[k] = target
        movable[j] = hi[k] > lo[k]
    return proven_bound(t, rows, np.float64(1), matrix, cost, true_lo, true_hi), feasible


@compiled
def _bound_each(
    matrix: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    costs: np.ndarray,
    enough: np.ndarray,
    halt: np.ndarray,
) -> tuple[np.ndarray, float]:
    t = new_tableau(matrix.shape[0], matrix.shape[1])
    bounds = np.empty(len(costs))
    for a in range(len(costs)):
        bounds[a] = np.inf
        if not halt[0]:
            start(t, matrix, costs[a])
            bounds[a] = solve(t, matrix, costs[a], lo, hi, enough[a], halt)[0]
    return bounds, t.work[0]
