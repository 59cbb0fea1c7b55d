"""How to take the next step on a goal: by dives or by the lifted bound, and for how long.

These choices decide the time that a proof takes, and never its result.
"""

import math
from dataclasses import replace

from opfcert.clock import Clock
from opfcert.search.frontier import Entry, Frontier, Task
from opfcert.search.lifted import root_work
from opfcert.search.problem import Formulation
from opfcert.search.program import Budget, Node, Program, Step, Target

DIVE_NODES = 400
MILP_NODES = 500  # for a first try, after which the formulation may be tightened
# Dives and the lifted bound are compared in units of the work of a first lifted node. A goal's
# first dive gets one such unit, and the goal is lifted if that closes less than this of its tree.
HOPELESS = 2e-4
# Of many goals, most lie well below the cutoff, and one lifted node closes them.
MANY, AMONG_MANY, SHORT_DIVE = 10, 0.2, 0.4
# It is also lifted after so many units, if more than this share of its first gap is left.
SLOW = ((8, 0.3), (40, 0.0))
# If its first lifted node leaves more than this share of the gap, tighter bounds get a turn first.
WEAK = 0.6
DEEP, SECOND_CHANCE, LONGER = 6, 0.25, 1.3  # see `_try_dives`
MAX_OPEN_BYTES = 400 * 2**20


class Tactics:
    def __init__(self, formulation: Formulation, frontier: Frontier, clock: Clock):
        self.formulation, self.engine, self.clock = formulation, formulation.engine, clock
        self._frontier = frontier
        self.goals = 0  # that have entered the search

    @property
    def crowded(self) -> bool:
        return self.goals >= MANY

    def _budget(self, task: Task, program: Program) -> Budget:
        if not self.engine.dives(program):
            last = MILP_NODES if self.formulation.patience < math.inf else 2**31 - 1
            return Budget(min(last * 4 ** (task.visits - 1), 2**31 - 1) if task.visits else 1)
        if self._frontier.bytes > MAX_OPEN_BYTES:  # a node searched to its end adds no open ones
            return Budget(2**62)
        if task.dives_only:  # its programs are dear to build, so each dive is long
            return Budget(50 * DIVE_NODES, 4 * root_work(program))
        if not self.engine.lifts(program):
            return Budget(DIVE_NODES)
        if task.visits:
            return Budget(DIVE_NODES, root_work(program))
        return Budget(10 * DIVE_NODES, root_work(program) * (SHORT_DIVE if self.crowded else 1))

    def _try_dives(self, task: Task, program: Program, node: Node, target: Target) -> Step | None:
        """On some goals the lifted search splits for ever where dives close a node at once. So
        dives may waste a share of its work, in ever longer tries. What they close is free."""
        work = root_work(program) * LONGER**task.failed_tries
        if node.depth < DEEP or task.credit < work or self.engine.solver == "lifted":
            return None
        step = self.engine.explore(program, node, target, Budget(2**62, work), self.clock)
        if step.bound <= max(target.floor, step.value) + target.gap:
            return replace(step, closed=step.bound, open=[])
        task.credit, task.failed_tries = task.credit - step.work, task.failed_tries + 1
        return None

    def explore(self, task: Task, node: Node, target: Target) -> tuple[Program, Step]:
        engine, program = self.engine, task.lifted or task.goal.program()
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
        task.credit += SECOND_CHANCE * step.work
        if self._frontier.bytes > MAX_OPEN_BYTES:
            step = replace(step, open=[child._replace(start=None) for child in step.open])
        return program, step

    def dives_fail(self, task: Task, program: Program, step: Step, cutoff: float) -> bool:
        if task.lifted or task.dives_only or not task.open or not self.engine.lifts(program):
            return False
        if task.visits == 1:
            return 1 - sum(0.5**node.depth for node in step.open) < (
                AMONG_MANY if self.crowded else HOPELESS
            )
        shares = [share for units, share in SLOW if task.work >= units * root_work(program)]
        enough = cutoff + min(shares, default=math.inf) * (task.first_bound - cutoff)
        return bool(shares) and self._frontier.bound_of(task) > enough

    def lifting_fails(self, entry: Entry, step: Step, cutoff: float) -> bool:
        task = entry.task
        if not (task.lifted and task.on_trial and task.open and task.visits == 1):
            return False
        weak = step.bound - cutoff > WEAK * (entry.node.bound - cutoff)
        return weak and self.formulation.patience < math.inf
