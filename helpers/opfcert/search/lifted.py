"""One step of the lifted search: close a node by products of constraints, or split it in two."""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.search.admm import Admm, Start, first_start
from opfcert.search.dives import Dives
from opfcert.search.lifting import Lifting, Proof, proven_bound, proven_ranges
from opfcert.search.nearby import best_nearby
from opfcert.search.program import FREE, ROW, VARIABLE, Budget, Node, Program, Step, Target

MAX_FORMS = 1200  # a node then takes seconds, and about 150 MB
FIRST_STRIDES = 8  # at the root, after which the forms are weighted anew
FIRST_BALANCE, BALANCE = 1.5, 0.7
LEAST, MOST = 30, 120  # iterations in a node before it is split
AT_ROOT, IF_HOPEFUL = 3, 2.5  # times as many
LEAN = 0.25  # the dual ends up lower by about this share of its distance to the primal
SAFE = 1.3  # a cushion is at least this many times the error
HOLD = 30  # iterations for which a cushion is kept
STALE = 2.0  # an open node is proven anew if its bound overstates the gap by this factor
NEAR = 0.003  # dives are tried once the gap is a few times this share of the LP's gap
PROMISE = 0.22  # and go on if narrowing has cut the LP's own gap to this share
FAR = 0.02  # a root that leaves more than this share of the LP's gap has a long search ahead


def size_of(program: Program) -> int:
    """About the number of forms."""
    return 1 + len(program.cost) + len(program.matrix) - int(program.pairs.is_relu.sum())


def root_work(program: Program) -> float:
    """About the work of the first node."""
    return 0.1 + 3e-6 * size_of(program) ** 2


class _NodeSearch:
    def __init__(self, program: Program, node: Node, target: Target, clock: Clock):
        self.program, self.target, self.clock = program, target, clock
        self.lifting, self.dives = Lifting.of(program), Dives(program)
        free = np.full(len(program.pairs.row), FREE, np.int8)
        self.phases = free if node.phases is None else node.phases
        self.bound, self.best, self.work = node.bound, Step(-np.inf, []), 0.0
        self.proof: Proof | None = None  # the latest

    def _note(self, step: Step) -> Step:
        self.best = max(self.best, step, key=lambda found: found.value)
        self.work += step.work
        if step.value > self.target.floor:
            self.target = self.target._replace(floor=step.value)
        return step

    def _result(self, closed: float, still_open: list[Node]) -> Step:
        return replace(self.best, closed=closed, open=still_open, work=self.work)

    def _prove(self, admm: Admm) -> float:
        self.proof = proven_bound(self.lifting, self.phases, admm.multipliers())
        self.bound = min(self.bound, self.proof.bound)
        return self.proof.bound

    def _iterate(self, admm: Admm, scale: int, near: float) -> None:
        """Until the node is closed, or it is clear that it will not be soon."""
        cutoff, cushioned, doubt = self.target.cutoff, -np.inf, 0.0
        while not self.clock.expired:
            admm.run(2)
            now, count, doubt = admm.estimate(), admm.iterations, 0.7 * doubt
            if now.bound + doubt <= cutoff and count >= cushioned + 20 > 0:
                doubt = self._prove(admm) - now.bound
                if self.bound <= cutoff:
                    return
            margin, limit = cutoff - now.dual, now.dual - LEAN * max(now.primal - now.dual, 0.0)
            hopeful = margin > near / 3
            if count >= MOST * scale * (IF_HOPEFUL if hopeful else 1):
                return
            if limit > cutoff - near / 3 and count >= LEAST * scale:
                return
            if margin > SAFE * now.error and count >= cushioned + HOLD:
                admm.set_cushion(max(margin / 2, SAFE * now.error))
                cushioned = count

    def _narrowed(self, proof: Proof) -> Program:
        """The part of the node that may still beat the cutoff. It decides more phases too."""
        lifting, program = self.lifting, self.program
        least, most = proven_ranges(lifting, self.phases, proof, self.target.cutoff)
        lo, hi, k = program.lo.copy(), program.hi.copy(), lifting.signed
        unpaired, places = lifting.unpaired, program.pairs.places(len(program.cost))
        old, middle = (lo[unpaired], hi[unpaired]), lifting.middle[unpaired]
        margin = 1e-6 * lifting.scales[k:] + 1e-12 * np.abs(middle)
        lo[unpaired] = np.clip(middle + lifting.scales[k:] * least[k:] - margin, *old)
        hi[unpaired] = np.clip(
            middle + lifting.scales[k:] * most[k:] + margin, lo[unpaired], old[1]
        )
        reach = lifting.scales[lifting.sides] * (np.maximum(most[lifting.sides], 0) + 1e-4)
        hi[places] = np.minimum(hi[places], lo[places] + reach)
        positive = least[lifting.sides] > 0  # so that the other side is 0
        implied = np.where(positive[:, VARIABLE], ROW, np.where(positive[:, ROW], VARIABLE, FREE))
        self.phases = np.where(self.phases == FREE, implied, self.phases).astype(np.int8)
        return program.narrowed(lo, hi)

    def _dives_close(self, narrowed: Program, lp_gap: float) -> bool:
        """Near the end the LP is nearly exact, and far quicker. What it leaves open is dropped."""
        dives, node = Dives(narrowed), Node(np.inf, self.phases)
        first = self._note(dives.explore(node, self.target, Budget(2), self.clock))
        if not first.open or first.bound - self.target.cutoff > PROMISE * lp_gap:
            return first.bound <= self.target.cutoff
        budget = Budget(2**62, root_work(self.program))
        step = self._note(dives.explore(node, self.target, budget, self.clock))
        return step.bound <= self.target.cutoff

    def _first_start(self) -> Start:
        admm = Admm(self.lifting, self.phases, first_start(self.lifting))
        admm.run(FIRST_STRIDES)
        self.work += admm.work
        return admm.next_start(FIRST_BALANCE)

    def _prove_if_useful(self, admm: Admm, near: float) -> None:
        """The node stays open. A proof still lowers the bracket, and near the end it narrows."""
        now, cutoff = admm.estimate(), self.target.cutoff
        gap, cushion = now.dual + 2 * now.error - cutoff, max(2 * now.error, 0.1 * near)
        if gap < near or self.bound - cutoff > STALE * gap:
            admm.set_cushion(cushion)
            admm.run(4)
            for _ in range(2):
                if admm.estimate().error > cushion:
                    admm.run(2)
            self._prove(admm)

    def _look_nearby(self, scores: np.ndarray, lp_gap: float) -> None:
        """Before a long search, a better point is worth some work, if this goal may hold one."""
        program, (floor, _), value = self.program, self.target, self.best.value
        gap = self.bound - floor
        if gap > FAR * lp_gap and floor - value < gap / 4 and program.pairs.is_relu.all():
            self._note(
                best_nearby(self.dives, self.best, scores, root_work(program) / 4, self.clock)
            )

    def _split(self, scores: np.ndarray, start: Start) -> list[Node]:
        if not (free := self.phases == FREE).any():
            return [Node(self.bound, self.phases, start)]
        split = np.arange(len(free)) == np.where(free, scores, -1.0).argmax()
        both = (np.where(split, np.int8(side), self.phases) for side in (VARIABLE, ROW))
        return [Node(self.bound, phases, start) for phases in both]

    @property
    def _ended(self) -> bool:
        return self.bound <= self.target.cutoff or self.clock.expired

    def _as_it_stands(self, node: Node) -> Step:
        if self.bound <= self.target.cutoff:
            return self._result(self.bound, [])
        return self._result(-np.inf, [node._replace(bound=self.bound)])

    def explore(self, node: Node) -> Step:
        lifting, root = self.lifting, node.start is None
        budget = Budget(1 if (self.phases == FREE).any() else 2)  # with no pair free, it is an LP
        by_lp = self._note(
            self.dives.explore(Node(np.inf, self.phases), self.target, budget, self.clock)
        )
        self.bound = min(self.bound, by_lp.bound)
        if not by_lp.open:
            return self._result(self.bound, [])
        if self._ended:
            return self._as_it_stands(node)

        admm = Admm(lifting, self.phases, node.start or self._first_start())
        lp_gap = by_lp.bound - self.target.cutoff
        self._iterate(admm, AT_ROOT if root else 1, NEAR * lp_gap)
        if not self._ended:
            rough = lifting.middle + lifting.radius * admm.likely_points()
            self._note(self.dives.polish(rough, 8 if root else 2, self.clock))
            scores, start = admm.disagreement(), admm.next_start(BALANCE)
            self._prove_if_useful(admm, NEAR * lp_gap)
            if root:
                self._look_nearby(scores, lp_gap)
        self.work += admm.work
        if self._ended:
            return self._as_it_stands(node)

        if self.proof is None or self.proof.bound - self.target.cutoff > 3 * NEAR * lp_gap:
            return self._result(-np.inf, self._split(scores, start))
        # Narrowing takes away only points up to the cutoff, which therefore bounds what is closed.
        closes = self._dives_close(self._narrowed(self.proof), lp_gap)
        return self._result(self.target.cutoff, [] if closes else self._split(scores, start))


def explore(program: Program, node: Node, target: Target, clock: Clock) -> Step:
    try:
        return _NodeSearch(program, node, target, clock).explore(node)
    except np.linalg.LinAlgError:  # the iteration broke down; dives make progress in any case
        return Dives(program).explore(node._replace(start=None), target, Budget(100), clock)
