"""Compile the search, or load it from Numba's cache, so that no time limit pays for that."""

import functools

import numpy as np

from opfcert.clock import Clock
from opfcert.power.dc.sensitivity import solve_each
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.lifting import Lifting
from opfcert.search.lifted.starts import first_start
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import FREE, Budget, Node, Pairs, Program, Target


@functools.cache
def warm_up() -> None:
    """Run each compiled routine once, on the program max z with z = relu(x) and -1 ≤ x ≤ 1."""
    matrix = np.array([[-1.0, 1.0], [-1.0, 2.0]])
    cost = np.array([0.0, 1.0])
    lo, hi = np.array([-1.0, 0.0, 0.0, 0.0]), np.ones(4)
    pairs = Pairs(np.array([1]), np.array([0]), np.array([1]), np.array([True]))
    program = Program(matrix, lo, hi, cost, 0.0, pairs, np.array([0]))
    Dives(program).explore(Node(np.inf), Target(0.0, 0.0), Budget(2), Clock())
    Dives(program).polish(matrix, 1, Clock())
    lifting = Lifting.of(program)
    # The first iteration finds the eigenvectors, and the second follows them.
    Admm(lifting, np.array([FREE], np.int8), first_start(lifting)).run(2)
    UnitLP.of(matrix, lo, hi).bound_each(matrix, cost, Clock())
    solve_each(matrix, cost, lo[None], hi[None], cost[None])
