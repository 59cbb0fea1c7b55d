"""Compile the search, or load it from Numba's cache, so that no time limit pays for that."""

import functools

import numpy as np

from opfcert.clock import Clock
from opfcert.power.sensitivity import solve_each
from opfcert.search.engine import Engine
from opfcert.search.program import Node, Pairs, Program, Target
from opfcert.search.simplex import UnitLP


@functools.cache
def warm_up() -> None:
    """Run each compiled routine once, on the LP max v with 0 ≤ v ≤ 1."""
    matrix, lo, hi, one = np.ones((1, 1)), np.zeros(2), np.ones(2), np.ones(1)
    program = Program(matrix, lo, hi, one, 0.0, Pairs.none(), np.zeros(1, int))
    Engine("search").explore(program, Node(np.inf), Target(0.0, 0.0), 2, Clock())
    UnitLP.of(matrix, lo, hi).bound_each(matrix, one, Clock().halt)
    solve_each(matrix, one, lo[None], hi[None], matrix)
