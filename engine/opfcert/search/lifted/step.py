"""One step of the lifted search: close a node by products of constraints, or split it in two."""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.search.lifted.node_proof import NodeProof
from opfcert.search.lifted.runs import Runs
from opfcert.search.lifted.sizes import node_size
from opfcert.search.lifted.starts import Start
from opfcert.search.program import FREE, Budget, Node, Program, Step, Target
from opfcert.search.squares import polished
from opfcert.tuning import DEFAULTS, LIFTED, Thresholds


def root_work(program: Program, thresholds: Thresholds) -> float:
    """About the work of the first node."""
    return thresholds.unit_factor * node_size(program, thresholds).work


def too_wide_for_dives(program: Program, node: Node, thresholds: Thresholds) -> bool:
    """The pieces of a curve and KKT pairs do not count, since their steps need the LP."""
    neurons = int(program.pairs.is_relu.sum()) - len(program.roofs)
    return neurons - node.depth > thresholds.dived_pairs


class _NodeSearch:
    def __init__(
        self,
        program: Program,
        proof: NodeProof,
        target: Target,
        clock: Clock,
        thresholds: Thresholds,
    ):
        self.program = program
        self.target = target
        self.clock = clock
        self.thresholds = thresholds
        self.proof = proof
        self.best = Step(-np.inf, [])
        self.work = 0.0

    def _note(self, step: Step) -> Step:
        self.best = max(self.best, step, key=lambda found: found.value)
        self.work += step.work
        if step.value > self.target.floor:
            self.target = self.target._replace(floor=step.value)
        return step

    def _dive(self, budget: Budget) -> Step:
        step = self.proof.by_dives(self.target, budget, self.clock)
        # A dive sees only the lines above any squares, so its value may be too high.
        return self._note(step if self.program.squares is None else replace(step, value=-np.inf))

    @property
    def _gap(self) -> float:
        return self.proof.bound - self.target.cutoff

    def _iterate(self, runs: Runs, scale: int, near: float) -> None:
        """Until the node is closed, or it is clear that it will not be soon."""
        admm = runs.admm
        cutoff = self.target.cutoff
        cushioned = -np.inf
        doubt = 0.0
        while True:
            runs.run(LIFTED.stride)
            if self.clock.expired:
                return
            now = admm.estimate()
            count = admm.iterations
            doubt = 0.7 * doubt
            if now.bound + doubt <= cutoff and count >= cushioned + 20 > 0:
                doubt = self.proof.by_iteration(admm) - now.bound
                if self._gap <= 0:
                    return
            lead = cutoff - now.dual
            limit = now.dual - LIFTED.dual_drift * max(now.primal - now.dual, 0.0)
            most = LIFTED.max_iterations * (LIFTED.closing_factor if lead > near / 3 else 1)
            if count >= most * scale or runs.hurried:
                return
            if limit > cutoff - near / 3 and count >= LIFTED.min_iterations * scale:
                return
            least = LIFTED.cushion_over_error * now.error
            # A cushion that has grown past the lead is itself what keeps the node open.
            useful = lead > least or admm.cushion > lead > 0
            if useful and count >= cushioned + LIFTED.cushion_iterations:
                largest = LIFTED.most_cushion * max(self._gap, lead)
                admm.set_cushion(min(max(least, lead / 2), largest))
                cushioned = count

    def _narrow_and_dive(self, lp_gap: float) -> None:
        """Near the end the narrowed LP is nearly exact, and far quicker."""
        self.proof.narrow(self.target.cutoff, self.clock)
        most = self.target.cutoff + self.thresholds.gap_after_narrowing * lp_gap
        first = self._dive(Budget(1))
        if first.open and first.bound <= most:
            self._dive(Budget(2**62, root_work(self.program, self.thresholds)))

    def _prove_if_useful(self, runs: Runs, near: float) -> None:
        """The node stays open. A proof still lowers the bracket, and near the end it narrows."""
        now = runs.admm.estimate()
        cutoff = self.target.cutoff
        gap = now.dual + 2 * now.error - cutoff
        cushion = max(2 * now.error, 0.1 * near)
        # A search that will end with this node open needs its bound. One that goes on does not.
        # The less time is left, the less can a node leave its proof to its children.
        overstated = LIFTED.max_overstated_gap
        spent = self.clock.spent
        if not near or spent > LIFTED.share_before_eager_proofs:
            overstated = 1 + LIFTED.excess_gap_at_the_end * (1 - spent)
        if gap < near or self._gap > overstated * gap or runs.hurried:
            runs.cushion(cushion)
            if not self.clock.expired:
                self.proof.by_iteration(runs.admm)

    def _walks(self, runs: Runs, root: bool, small: bool) -> int:
        """A wide node's walks are dear, and start well only once its bound nears the witness."""
        if runs.hurried:
            return 0
        if small:
            return 8 if root else 2
        gap = runs.admm.estimate().dual - self.target.cutoff
        return int(gap < LIFTED.gap_before_wide_walks * abs(self.target.cutoff))

    @property
    def _ended(self) -> bool:
        return self._gap <= 0 or self.clock.expired

    def _cover(self, start: Start | None, scores: np.ndarray | None = None) -> Step:
        """The node, closed if it can be. Else it is split on the free pair with the best score."""
        if self._gap <= 0:
            return self.proof.closed()
        free = self.proof.phases == FREE
        if scores is not None and not free.any() and self.program.squares is not None:
            return self.proof.closed()  # only the caller can split it further
        if scores is None or not free.any():
            return self.proof.left_open(None, start)
        return self.proof.left_open(int(np.where(free, scores, -1.0).argmax()), start)

    def explore(self, node: Node) -> Step:
        proof = self.proof
        lifting = self.proof.lifting
        root = node.start is None
        free = (proof.phases == FREE).any()
        lp_gap = 0.0
        small = not too_wide_for_dives(self.program, node, self.thresholds)
        if small:
            by_lp = self._dive(Budget(1 if free else 2))  # with no free pair, it is an LP
            if not by_lp.open and self.program.squares is None:
                return proof.closed()
            lp_gap = by_lp.bound - self.target.cutoff
        if self._ended:
            return self._cover(node.start)

        runs = Runs(lifting, proof.phases, node.start, self.clock)
        near = self.thresholds.gap_before_narrowing * lp_gap
        self._iterate(runs, LIFTED.root_factor if root else 1, near)
        if not self._ended:
            rough = lifting.middle + lifting.radius * runs.admm.likely_points()
            if self.program.squares is None:
                self._note(proof.dives.polish(rough, self._walks(runs, root, small), self.clock))
            else:
                self._note(polished(self.program, rough, self.clock))
            scores = runs.admm.disagreement()
            start = runs.admm.next_start(LIFTED.balance)
            self._prove_if_useful(runs, near)
        self.work += runs.work
        if self._ended:
            return self._cover(node.start)

        if proof.latest is not None and proof.latest.bound - self.target.cutoff <= 3 * near:
            self._narrow_and_dive(lp_gap)
        return self._cover(start, scores)


def explore(
    program: Program,
    node: Node,
    target: Target,
    clock: Clock,
    thresholds: Thresholds = DEFAULTS,
    proof: NodeProof | None = None,
) -> Step:
    """`proof` must be a new one for this node."""
    proof = proof or NodeProof(program, node, thresholds)
    dives = proof.dives  # those of the whole node, whatever is narrowed later
    search = _NodeSearch(program, proof, target, clock, thresholds)
    try:
        with np.errstate(invalid="ignore", over="ignore"):  # what blows up proves nothing
            step = search.explore(node)
    except np.linalg.LinAlgError:  # the iteration broke down; dives make progress in any case
        return dives.explore(node._replace(start=None), target, Budget(100), clock)
    return replace(step, value=search.best.value, point=search.best.point, work=search.work)
