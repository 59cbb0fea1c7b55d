"""The one problem that the search solves."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from opfcert.search.compiling import compiled

FREE = -1  # the phase of an undecided pair; otherwise a phase names the side that is held at zero
VARIABLE, ROW = 0, 1  # the two sides of a pair


class Pairs(NamedTuple):
    """Each pair is a variable and a row, of which at least one lies at its lower bound.

    In a ReLU the variable is z and the row is z - ẑ. Its ẑ depends only on variables that are in
    no pair or in an earlier one, so those decide its z; and only rows of ReLUs depend on a z.
    A pair's `triangle` is the row which says that its two sides, as shares of their ranges, add
    up to at most 1.
    """

    variable: np.ndarray
    row: np.ndarray
    triangle: np.ndarray
    is_relu: np.ndarray

    @classmethod
    def none(cls) -> "Pairs":
        empty = np.zeros(0, np.int64)
        return cls(empty, empty, empty, np.zeros(0, np.bool_))

    def places(self, variables: int) -> np.ndarray:
        """Where both sides of each pair stand in a list of the variables and then the rows."""
        return np.column_stack([self.variable, variables + self.row])


@compiled
def place(pairs: Pairs, pair: int, side: int, variables: int) -> int:
    """Where one side of a pair stands among the variables and then the rows."""
    return pairs.variable[pair] if side == VARIABLE else variables + pairs.row[pair]


class Affine(NamedTuple):
    """Each row is the function slopes·v + offsets, of a program's variables."""

    slopes: np.ndarray
    offsets: np.ndarray


class Squares(NamedTuple):
    """The terms weights × (forms - roots[0]) × (forms - roots[1]). None is above 0 at any point."""

    forms: Affine
    weights: np.ndarray
    roots: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise cost·v + constant with lo ≤ (v, matrix·v) ≤ hi, and one side of each pair at `lo`.

    Every variable has two finite bounds. The first variables are inputs of the caller's problem,
    and `inputs` says which.

    Each of `roofs` names a row and a ReLU's pair. Like a triangle, the row limits that z from
    above, and holds by itself wherever all ReLUs are exact.

    Any `squares` are added to the objective. Only the lifted bound looks at them.
    """

    matrix: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    cost: np.ndarray
    constant: float
    pairs: Pairs
    inputs: np.ndarray
    roofs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    squares: Squares | None = None

    def narrowed(self, lo: np.ndarray, hi: np.ndarray) -> "Program":
        """The program with other bounds, and triangles to match.

        The pairs' sides must keep their `lo`.
        """
        n = len(self.cost)
        pairs = self.pairs
        matrix = self.matrix.copy()
        lo = lo.copy()
        hi = hi.copy()
        places = pairs.places(n)
        ranges = (hi - lo)[places]
        matrix[pairs.triangle] = matrix[pairs.row] / ranges[:, [ROW]]
        matrix[pairs.triangle, pairs.variable] += 1 / ranges[:, VARIABLE]
        corner = (lo[places] / ranges).sum(axis=1)
        lo[n + pairs.triangle] = corner
        hi[n + pairs.triangle] = corner + 1
        return replace(self, matrix=matrix, lo=lo, hi=hi)


class Relaxation(NamedTuple):
    """A node's LP: maximise cost·v with lo ≤ (v, matrix·v) ≤ hi."""

    matrix: np.ndarray
    cost: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    roof_of: np.ndarray  # for each row the pair that it is a roof of, or -1


class Node(NamedTuple):
    """The points of a program whose pairs have these phases. None of them exceeds `bound`."""

    bound: float
    phases: np.ndarray | None = None  # None leaves all pairs free
    start: Any = None  # where the lifted search left off in the parent

    @property
    def depth(self) -> int:
        return 0 if self.phases is None else int((self.phases != FREE).sum())


class Target(NamedTuple):
    """Look for values above `floor`. A node is closed once its bound is within `gap` of that."""

    floor: float
    gap: float

    @property
    def cutoff(self) -> float:
        return self.floor + self.gap


class Budget(NamedTuple):
    """One step ends after this many nodes or this much work. One node means the LP relaxation."""

    nodes: int
    work: float = np.inf


class DiveThresholds(NamedTuple):
    """The fields of `Thresholds` that compiled code needs."""

    drops_before_trials: float
    stack_bytes: int


@dataclass(frozen=True, eq=False)
class Step:
    """What some work on a node found. Its closed part and its open nodes together cover it."""

    closed: float  # a bound on the part that needs no more work
    open: list[Node]
    value: float = -np.inf  # of the best point found
    point: np.ndarray | None = None
    work: float = 0.0

    @property
    def bound(self) -> float:
        return max([self.closed, *(node.bound for node in self.open)])

    def as_closed(self) -> "Step":
        """The step with no more work on its open nodes. Their bounds stay."""
        return replace(self, closed=self.bound, open=[])

    def without_starts(self) -> "Step":
        return replace(self, open=[node._replace(start=None) for node in self.open])
