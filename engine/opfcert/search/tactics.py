"""How to take the next step on a goal: by dives or by the lifted bound, and for how long.

These choices decide the time that a proof takes, and never its result.
"""

import math

from opfcert.clock import Clock
from opfcert.search.frontier import Entry, Frontier
from opfcert.search.lifted.step import root_work, too_wide_for_dives
from opfcert.search.problem import Formulation
from opfcert.search.program import Budget, Node, Program, Step, Target
from opfcert.search.task import Diving, Lifted, LongDiving, Task


class Tactics:
    def __init__(self, formulation: Formulation, frontier: Frontier, clock: Clock):
        self.formulation = formulation
        self.engine = formulation.engine
        self.clock = clock
        self._frontier = frontier
        self._thresholds = formulation.engine.thresholds

    @property
    def _many_goals(self) -> bool:
        return self._frontier.goals >= self._thresholds.many_goals

    @property
    def _memory_is_full(self) -> bool:
        return self._frontier.bytes >= self._thresholds.open_bytes

    def _budget(self, state: Diving, program: Program) -> Budget:
        thresholds = self._thresholds
        nodes = thresholds.dive_nodes
        unit = root_work(program, thresholds)
        if not self.engine.dives(program):
            last = thresholds.milp_nodes if self.formulation.patience < math.inf else 2**31 - 1
            return Budget(min(last * 4 ** (state.dives - 1), 2**31 - 1) if state.dives else 1)
        if self._memory_is_full:  # a node searched to its end adds no open ones
            return Budget(2**62)
        if isinstance(state, LongDiving):  # its programs are dear to build
            return Budget(50 * nodes, unit)
        if not self.engine.lifts(program):
            return Budget(nodes)
        if state.dives:
            return Budget(nodes, unit)
        share = thresholds.first_dive_among_many if self._many_goals else 1
        return Budget(10 * nodes, share * unit)

    def _try_dives(self, state: Lifted, node: Node, target: Target) -> Step | None:
        """Try to close a node of a lifted task by dives.

        On some goals the lifted search splits for ever where dives close a node at once. So dives
        may waste a share of its work, in ever longer tries. What they close is free.
        """
        thresholds = self._thresholds
        program = state.program
        work = root_work(program, thresholds) * thresholds.growth_of_tries**state.failed_tries
        shallow = node.depth < thresholds.depth_before_dives
        wide = too_wide_for_dives(program, node, thresholds)
        wide = wide or program.squares is not None
        if shallow or wide or state.credit < work or self.engine.solver == "lifted":
            return None
        step = self.engine.explore(program, node, target, Budget(2**62, work), self.clock)
        if step.bound <= max(target.floor, step.value) + target.gap:
            return step.as_closed()
        state.credit -= step.work
        state.failed_tries += 1
        return None

    def _lifted_step(self, state: Lifted, node: Node, target: Target) -> Step:
        tried = self._try_dives(state, node, target)
        if tried is not None:
            return tried
        step = self.engine.explore_lifted(state.program, node, target, self.clock)
        state.credit += self._thresholds.work_share_of_dives * step.work
        return step.without_starts() if self._memory_is_full else step

    def explore(self, entry: Entry, target: Target) -> tuple[Program, Step]:
        engine = self.engine
        task = entry.task
        program = entry.program()
        # Dives learn next to nothing about KKT pairs until all are decided, and see no squares.
        at_once = engine.solver == "lifted" or not program.pairs.is_relu.all()
        at_once = at_once or program.squares is not None
        wide = too_wide_for_dives(program, Node(math.inf), self._thresholds)
        at_once = at_once or wide or not engine.dives(program)
        if isinstance(task.state, Diving) and at_once and engine.lifts(program):
            task.state = Lifted(program)
        if isinstance(task.state, Lifted):
            return program, self._lifted_step(task.state, entry.node, target)
        assert isinstance(task.state, Diving)
        budget = self._budget(task.state, program)
        return program, engine.explore(program, entry.node, target, budget, self.clock)

    def dives_fail(self, task: Task, program: Program, step: Step, cutoff: float) -> bool:
        """Whether a task should be lifted after this dive."""
        state = task.state
        thresholds = self._thresholds
        if type(state) is not Diving or not task.open or not self.engine.lifts(program):
            return False
        if state.dives == 1:
            closed_share = 1 - sum(0.5**node.depth for node in step.open)
            if self._many_goals:
                return closed_share < thresholds.min_closed_share_among_many
            return closed_share < thresholds.min_closed_share
        unit = root_work(program, thresholds)
        if state.work < thresholds.units_before_review * unit:
            return False
        late = state.work >= thresholds.units_before_lifting * unit
        may_stay = 0.0 if late else thresholds.gap_left_at_review * (state.first_bound - cutoff)
        return self._frontier.bound_of(task) > cutoff + may_stay

    def after_sharpening(self, task: Task) -> Diving:
        """A sharper goal is much like the last, so dives that did well there are kept."""
        state = task.state
        if not isinstance(state, Diving):
            return Diving()
        did_well = isinstance(state, LongDiving) or state.dives > 1 or not task.open
        return LongDiving() if did_well else Diving()
