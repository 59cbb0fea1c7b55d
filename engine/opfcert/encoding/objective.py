"""The one maximisation behind every guarantee: an affine function over a network and a polytope."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Polytope:
    """Constraints row_lo ≤ matrix·(p_d, w) ≤ row_hi on the loads and on extra variables w.

    Each of `pairs` names an extra variable whose lower bound is 0, and a row. One of the two must
    be at its lower bound; see `Program`.
    """

    matrix: np.ndarray
    row_lo: np.ndarray
    row_hi: np.ndarray
    lo: np.ndarray = field(default_factory=lambda: np.zeros(0))
    hi: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Shift:
    """A trend that is taken from every dispatch: each generator's share of the change in demand."""

    shares: np.ndarray
    total_mw: float  # the total load at which nothing is taken
    ends: np.ndarray  # proven lower and upper bounds on what is left of p̂_g

    def at(self, load_mw: np.ndarray) -> np.ndarray:
        return (load_mw.sum(axis=-1, keepdims=True) - self.total_mw) * self.shares


@dataclass(frozen=True, eq=False)
class Objective:
    """on_outputs·(the network's outputs) + on_loads·p_d + on_extras·w + constant.

    Where costs are curved, `on_cost` times the extra cost of the prediction is added. The extra
    variables are then the dispatch p_g, and `optimal` gives the best one for a load. With a
    `shift`, the extra variables and the costs are those of the shifted dispatches.
    """

    on_outputs: np.ndarray
    on_loads: np.ndarray
    constant: float | np.ndarray = 0.0
    on_extras: np.ndarray = field(default_factory=lambda: np.zeros(0))
    polytope: Polytope | None = None
    on_cost: float = 0.0
    optimal: Callable[[np.ndarray], np.ndarray] | None = None
    shift: Shift | None = None


@dataclass(frozen=True, eq=False)
class Bound:
    """No point gives the objective `of` more than `value`.

    A bound that one proof passes to another travels as this, and never as a bare number.
    `KnownBounds.carried` makes a bound on another objective from it.
    """

    of: Objective
    value: float
