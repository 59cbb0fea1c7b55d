"""The search for one goal's maximum, and the states that it can be in."""

import math
from dataclasses import dataclass, field

import numpy as np

from opfcert.search.problem import Goal
from opfcert.search.program import Program


@dataclass
class Diving:
    """Its steps are dives. Every task starts like this."""

    dives: int = 0
    work: float = 0.0
    first_bound: float = math.inf  # after the first dive


class LongDiving(Diving):
    """Dives came close to the maximum of a coarser goal, so this one is never lifted."""


@dataclass(eq=False)
class Lifted:
    """Its steps are lifted ones. It keeps its program, whatever is tightened meanwhile."""

    program: Program
    credit: float = 0.0  # the work that dives may still waste on its nodes
    failed_tries: int = 0


class Refining:
    """Its one node stands for the finer goals that will take its place."""


State = Diving | Lifted | Refining


@dataclass(eq=False)
class Task:
    goal: Goal
    state: State = field(default_factory=Diving)
    best: float = -math.inf
    best_at: tuple[Program, np.ndarray] | None = None  # kept only if the goal can be sharpened
    closed: float = -math.inf  # bounds its closed nodes
    open: int = 0  # the number of its other nodes
    withdrawn: bool = False  # another task has taken its place
    fingerprint: int = 0  # of the program that its root was searched in
