"""The search's own steps, less those that the checker has no rules for, and with a log."""

from dataclasses import dataclass

import numpy as np

from opfcert.clock import Clock
from opfcert.proofs.leaves import lifted_leaf
from opfcert.proofs.trees import Attempts
from opfcert.search.engine import Engine
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.node_proof import NodeProof
from opfcert.search.lp.branching import Dive, dive
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.log import Log
from opfcert.search.program import Budget, Node, Program, Relaxation, Step, Target
from opfcert.tuning import Thresholds

MAX_LOGGED_NUMBERS = 10_000_000  # of one dive


@dataclass(frozen=True, eq=False, kw_only=True)
class LoggedProgram(Program):
    attempts: Attempts

    @classmethod
    def of(cls, attempts: Attempts) -> "LoggedProgram":
        return cls(**vars(attempts.layout.program(attempts.goal)), attempts=attempts)


class LoggedDives(Dives):
    def __init__(self, program: LoggedProgram, thresholds: Thresholds):
        super().__init__(program, thresholds)
        self._attempts = program.attempts

    def with_cuts(
        self, lp: Relaxation, cutoff: float, clock: Clock
    ) -> tuple[Relaxation, float, float]:
        return lp, np.inf, 0.0

    def dive(
        self, lp: Relaxation, node: Node, target: Target, budget: Budget, clock: Clock
    ) -> Dive:
        pairs = self.program.pairs
        rows = len(lp.matrix)
        nodes = min(budget.nodes, 2 + MAX_LOGGED_NUMBERS // (1 + rows))
        log = Log.for_nodes(nodes, len(pairs.row), rows)
        budget = budget._replace(nodes=nodes)
        end = dive(lp, pairs, node, target, budget, self.thresholds, clock.halt, log)
        phases, bounds, multipliers, splits = (part[: end.nodes] for part in log)
        unscaled = Log(phases, bounds + self.shift, multipliers / self.unit.row_sizes, splits)
        self._attempts.note_dive(unscaled, end.open_phases)
        return end

    def polish(self, rough: np.ndarray, count: int, clock: Clock) -> Step:
        """The worst load is known, so no walk could gain anything."""
        return super().polish(rough, 0, clock)


class LoggedProof(NodeProof):
    """It never has a `latest` proof, and so is never narrowed."""

    def __init__(self, program: LoggedProgram, node: Node, thresholds: Thresholds):
        super().__init__(program, node, thresholds)
        self.dives = LoggedDives(program, thresholds)
        self._attempts = program.attempts

    def by_iteration(self, admm: Admm) -> float:
        attempts = self._attempts
        proven = lifted_leaf(attempts.layout, attempts.goal, self.phases, admm)
        attempts.note_lifted(self.phases, proven)
        self.bound = min(self.bound, proven.bound)
        return proven.bound

    def left_open(self, split: int | None, start: object) -> Step:
        if split is not None:
            self._attempts.note_split(self.phases, split)
        return super().left_open(split, start)


class LoggingEngine(Engine):
    def dives_in(self, program: Program) -> Dives:
        assert isinstance(program, LoggedProgram)
        return LoggedDives(program, self.thresholds)

    def proof_of(self, program: Program, node: Node) -> NodeProof:
        assert isinstance(program, LoggedProgram)
        return LoggedProof(program, node, self.thresholds)
