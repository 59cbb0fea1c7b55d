"""A program as a mixed-integer program, scaled so that a solver's tolerances mean the same
everywhere. HiGHS and CBC return wrong optima on badly scaled models."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import Program
from opfcert.tolerances import MAX_COEFFICIENT_RATIO, MIN_COEFFICIENT

LARGEST_COST = 1e3


@dataclass(frozen=True, eq=False)
class Milp:
    """Maximise cost·v with lo ≤ (v, matrix·v) ≤ hi. The last `binaries` variables are 0 or 1."""

    cost: np.ndarray
    matrix: sparse.csr_array
    lo: np.ndarray
    hi: np.ndarray
    binaries: int


@dataclass(frozen=True, eq=False)
class Scaled:
    """In `milp` each variable runs from 0 to 1, and each row's largest coefficient is 1.

    The program's objective is offset + unit × that of `milp`. `spread` is the most by which a
    pair's own coefficients fall short of the largest in its row.
    """

    milp: Milp
    lp: UnitLP
    offset: float
    unit: float
    spread: float

    @classmethod
    def of(cls, program: Program, relaxed: bool = False) -> "Scaled":
        """Give each pair (x, y) a binary b with x ≤ x_max b and y ≤ y_max (1 - b).

        These are (19) and (17) for a ReLU, and (33)-(36) for a multiplier and its slack.
        """
        rows, n = program.matrix.shape
        pairs = program.pairs
        m = len(program.pairs.row)
        lp = UnitLP.of(program.matrix, program.lo, program.hi)
        x, y = pairs.places(n).T
        kept = np.setdiff1d(np.arange(rows), pairs.triangle)  # b implies the triangles
        ranges = lp.hi - lp.lo
        both = len(kept) + np.arange(2 * m)
        own_rows = sparse.coo_array(lp.matrix[np.append(kept, pairs.row)])
        entries = (  # the rows that are kept, then one for each x, then one for each y
            (own_rows.data, own_rows.row + m * (own_rows.row >= len(kept)), own_rows.col),
            (np.ones(m), both[:m], x),
            (np.concatenate((-ranges[x], ranges[y])), both, n + np.tile(np.arange(m), 2)),
        )
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.coo_array((values, places), shape=(len(kept) + 2 * m, n + m))
        # UnitLP has lowered each row's bound for rounding, so "at its bound" means up to that.
        at_bound = lp.hi[y] + 2 * lp.padding[pairs.row]
        low = np.append(lp.lo[n + kept], np.full(2 * m, -np.inf))
        high = np.concatenate([lp.hi[n + kept], lp.lo[x], at_bound])
        matrix, low, high = _in_unit_rows(matrix, low, high)

        cost = np.append(program.cost * lp.width, np.zeros(m))
        unit = float(np.abs(cost).max()) / LARGEST_COST or 1.0
        own = np.where(pairs.is_relu, lp.matrix[pairs.row, pairs.variable], np.inf)
        spreads = np.abs(lp.matrix[pairs.row]).max(axis=1) / np.minimum(own, ranges[y])
        bounds = np.append(np.zeros(n + m), low), np.append(np.ones(n + m), high)
        milp = Milp(cost / unit, matrix, *bounds, 0 if relaxed else m)
        offset = float(program.constant + program.cost @ lp.origin)
        return cls(milp, lp, offset, unit, float(spreads.max(initial=1.0)))

    def too_wide(self, size: float) -> bool:
        """Whether the solvers' tolerances could matter to a maximum of about this size."""
        return max(self.spread, self.unit * LARGEST_COST / size) > MAX_COEFFICIENT_RATIO

    def point(self, found: np.ndarray) -> np.ndarray:
        """The program's variables, from those of `milp`."""
        return self.lp.origin + self.lp.width * found[: len(self.lp.width)]


def _in_unit_rows(
    matrix: sparse.coo_array, low: np.ndarray, high: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Rows that allow all that these allow, for variables from 0 to 1."""
    row = matrix.row
    sizes = np.zeros(len(low))
    np.maximum.at(sizes, row, np.abs(matrix.data))
    sizes[sizes == 0] = 1.0
    values = (1 / sizes)[row] * matrix.data
    small = np.abs(values) < MIN_COEFFICIENT
    low = low / sizes - np.bincount(row, small * np.maximum(values, 0), len(low))
    high = high / sizes - np.bincount(row, small * np.minimum(values, 0), len(low))
    large = values[~small], (row[~small], matrix.col[~small])
    return sparse.csr_array(large, shape=matrix.shape), low, high


@dataclass(frozen=True)
class Effort:
    """Look only for values above `cutoff`, and stop within `gap`, `nodes` or `seconds`."""

    cutoff: float = -math.inf
    gap: float = 0.0
    nodes: int = 2**31 - 1
    seconds: float = math.inf
    threads: int = 1
    halted: Callable[[], bool] = lambda: False  # as after Ctrl-C


@dataclass(frozen=True, eq=False)
class Answer:
    bound: float  # proven, and never below the cutoff; inf if nothing is known
    point: np.ndarray | None
    finished: bool
    nodes: int = 0  # that it searched, if it says so
