"""What a lifted step has proven of its node. `step.py` only chooses what to try.

Each point of the node either has the phases `phases` and is at most `bound`, or it was taken away
by narrowing and is at most `_removed`. Every method keeps that true, whatever it is given.
"""

import numpy as np

from opfcert.clock import Clock
from opfcert.search.hull import Hull
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.border_proof import BorderMultipliers, proven_border_bound
from opfcert.search.lifted.lifting import (
    Lifting,
    Multipliers,
    Proof,
    proven_bound,
    proven_hull,
    proven_ranges,
)
from opfcert.search.lifted.sizes import has_border
from opfcert.search.lp.dives import Dives
from opfcert.search.program import FREE, ROW, VARIABLE, Affine, Budget, Node, Program, Step, Target
from opfcert.search.squares import straightened
from opfcert.tolerances import RANGE_PADDING, ROUNDING, SIDE_PADDING
from opfcert.tuning import Thresholds


def hull_of(lifting: Lifting, multipliers: Multipliers, functions: Affine) -> Hull | None:
    """A hull of these functions, over the whole of a program whose objective is 0."""
    if lifting.objective.any() or lifting.curvature is not None:
        raise ValueError("only the objective 0 is reached at every point")
    phases = np.full(len(lifting.sides), FREE, np.int8)
    proof = proven_bound(lifting, phases, multipliers)
    if not 0 <= proof.bound < np.inf:
        return None
    return proven_hull(lifting, phases, proof, 0.0, lifting.forms_of(functions))


class NodeProof:
    def __init__(self, program: Program, node: Node, thresholds: Thresholds):
        self._program = program
        self._thresholds = thresholds
        self.lifting = Lifting.of(program, has_border(program, thresholds))
        self.dives = Dives(program, thresholds)
        free = np.full(len(program.pairs.row), FREE, np.int8)
        self.phases = free if node.phases is None else node.phases
        self.bound = node.bound
        self._removed = -np.inf
        self.latest: Proof | None = None  # by products

    def by_dives(self, target: Target, budget: Budget, clock: Clock) -> Step:
        step = self.dives.explore(Node(np.inf, self.phases), target, budget, clock)
        self.bound = min(self.bound, step.bound)
        return step

    def by_products(self, multipliers: Multipliers | BorderMultipliers) -> Proof:
        if isinstance(multipliers, BorderMultipliers):
            self.latest = proven_border_bound(self.lifting, self.phases, multipliers)
        else:
            self.latest = proven_bound(self.lifting, self.phases, multipliers)
        self.bound = min(self.bound, self.latest.bound)
        return self.latest

    def by_iteration(self, admm: Admm) -> float:
        """The bound that the iteration's present multipliers prove."""
        return self.by_products(admm.multipliers()).bound

    def narrow(self, cutoff: float, clock: Clock) -> None:
        """Keep the part that may beat the cutoff by the latest proof. It decides phases too."""
        lifting = self.lifting
        program = self._program
        proof = self.latest
        if proof is None or not cutoff < proof.bound < np.inf:
            return
        least, most = proven_ranges(lifting, self.phases, proof, cutoff)
        lo = program.lo.copy()
        hi = program.hi.copy()
        k = lifting.signed
        unpaired = lifting.unpaired
        places = program.pairs.places(len(program.cost))
        old = (lo[unpaired], hi[unpaired])
        middle = lifting.middle[unpaired]
        padding = RANGE_PADDING * lifting.scales[k:] + ROUNDING * np.abs(middle)
        lo[unpaired] = np.clip(middle + lifting.scales[k:] * least[k:] - padding, *old)
        hi[unpaired] = np.clip(
            middle + lifting.scales[k:] * most[k:] + padding, lo[unpaired], old[1]
        )
        reach = lifting.scales[lifting.sides] * (np.maximum(most[lifting.sides], 0) + SIDE_PADDING)
        hi[places] = np.minimum(hi[places], lo[places] + reach)
        positive = least[lifting.sides] > 0  # so that the other side is 0
        implied = np.where(positive[:, VARIABLE], ROW, np.where(positive[:, ROW], VARIABLE, FREE))
        self.phases = np.where(self.phases == FREE, implied, self.phases).astype(np.int8)
        program = program.narrowed(lo, hi)
        if program.squares is not None:
            program = straightened(program, self.phases, clock)
        self.dives = Dives(program, self._thresholds)
        self._removed = max(self._removed, min(cutoff, self.bound))

    def closed(self) -> Step:
        return Step(max(self.bound, self._removed), [])

    def left_open(self, split: int | None, start: object) -> Step:
        """The step that leaves this node open, as one node or as one for each side of the pair
        `split`."""
        parts = [self.phases]
        if split is not None:
            chosen = np.arange(len(self.phases)) == split
            parts = [np.where(chosen, np.int8(side), self.phases) for side in (VARIABLE, ROW)]
        return Step(self._removed, [Node(self.bound, phases, start) for phases in parts])
