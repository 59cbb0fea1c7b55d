"""How to take the next step on a goal: by dives or by the lifted bound, and for how long.

These choices decide the time that a proof takes, and never its result.
"""

import math

from opfcert.clock import Clock
from opfcert.search.frontier import Entry, Frontier, Task
from opfcert.search.lifted.step import root_work
from opfcert.search.problem import Formulation
from opfcert.search.program import Budget, Node, Program, Step, Target


class Tactics:
    def __init__(self, formulation: Formulation, frontier: Frontier, clock: Clock):
        self.formulation, self.engine, self.clock = formulation, formulation.engine, clock
        self._frontier, self._thresholds = frontier, formulation.engine.thresholds

    @property
    def crowded(self) -> bool:
        return self._frontier.goals >= self._thresholds.many_goals

    @property
    def _memory_is_full(self) -> bool:
        return self._frontier.bytes >= self._thresholds.open_bytes

    def _budget(self, task: Task, program: Program) -> Budget:
        thresholds = self._thresholds
        nodes, unit = thresholds.dive_nodes, root_work(program, thresholds)
        if not self.engine.dives(program):
            last = thresholds.milp_nodes if self.formulation.patience < math.inf else 2**31 - 1
            return Budget(min(last * 4 ** (task.visits - 1), 2**31 - 1) if task.visits else 1)
        if self._memory_is_full:  # a node searched to its end adds no open ones
            return Budget(2**62)
        if task.dives_only:  # its programs are dear to build, so each dive is long
            return Budget(50 * nodes, 4 * unit)
        if not self.engine.lifts(program):
            return Budget(nodes)
        if task.visits:
            return Budget(nodes, unit)
        return Budget(10 * nodes, unit * (thresholds.first_dive_among_many if self.crowded else 1))

    def _try_dives(self, task: Task, program: Program, node: Node, target: Target) -> Step | None:
        """On some goals the lifted search splits for ever where dives close a node at once. So
        dives may waste a share of its work, in ever longer tries. What they close is free."""
        thresholds = self._thresholds
        work = root_work(program, thresholds) * thresholds.growth_of_tries**task.failed_tries
        shallow = node.depth < thresholds.depth_before_dives
        if shallow or task.credit < work or self.engine.solver == "lifted":
            return None
        step = self.engine.explore(program, node, target, Budget(2**62, work), self.clock)
        if step.bound <= max(target.floor, step.value) + target.gap:
            return step.as_closed()
        task.credit, task.failed_tries = task.credit - step.work, task.failed_tries + 1
        return None

    def explore(self, entry: Entry, target: Target) -> tuple[Program, Step]:
        engine, task, node, program = self.engine, entry.task, entry.node, entry.program()
        # Dives learn next to nothing about KKT pairs until all of them are decided.
        at_once = engine.solver == "lifted" or not program.pairs.is_relu.all()
        if at_once and engine.lifts(program):
            task.lifted = program
        if not task.lifted:
            return program, engine.explore(
                program, node, target, self._budget(task, program), self.clock
            )
        if (tried := self._try_dives(task, program, node, target)) is not None:
            return program, tried
        step = engine.explore_lifted(program, node, target, self.clock)
        task.credit += self._thresholds.work_share_of_dives * step.work
        return program, step.without_starts() if self._memory_is_full else step

    def dives_fail(self, task: Task, program: Program, step: Step, cutoff: float) -> bool:
        if task.lifted or task.dives_only or not task.open or not self.engine.lifts(program):
            return False
        thresholds = self._thresholds
        if task.visits == 1:
            closed_share = 1 - sum(0.5**node.depth for node in step.open)
            if self.crowded:
                return closed_share < thresholds.min_closed_share_among_many
            return closed_share < thresholds.min_closed_share
        unit = root_work(program, thresholds)
        shares = [share for units, share in thresholds.slow_dives if task.work >= units * unit]
        enough = cutoff + min(shares, default=math.inf) * (task.first_bound - cutoff)
        return bool(shares) and self._frontier.bound_of(task) > enough

    def lifting_fails(self, entry: Entry, step: Step, cutoff: float) -> bool:
        task, share = entry.task, self._thresholds.gap_left_by_weak_lifting
        if not (task.lifted and task.on_trial and task.open and task.visits == 1):
            return False
        weak = step.bound - cutoff > share * (entry.node.bound - cutoff)
        return weak and self.formulation.patience < math.inf
