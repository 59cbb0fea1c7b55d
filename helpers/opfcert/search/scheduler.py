"""Maximise over many goals at once: always work where the proven bound is highest.

Every choice here follows counted work and not the time, so one thread always takes the same steps.
"""

import logging
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from opfcert.clock import Clock
from opfcert.search.frontier import Entry, Frontier, Task
from opfcert.search.lifted import root_work
from opfcert.search.problem import Formulation, Goal, Witness
from opfcert.search.program import Budget, Node, Program, Step, Target

GAP = 2e-5  # relative and absolute; well inside the 1e-4 at which a bracket counts as exact
FREE_GAP = 9e-5  # still inside it; for curves, and for a goal that it dismisses without work
DIVE_NODES = 400
MILP_NODES = 500  # for a first try, after which the formulation may be tightened
ROUGH_TRIES = 20  # dives to dismiss a goal that can be refined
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
LATE = 0.1  # what may be left of a goal's own gap then, as a share of its excess over the cutoff
BLUNT = 0.2  # a goal is sharpened once its own overestimate is this share of its gap
ROUGH = 0.9  # the share of the final gap that is left for that overestimate
MAX_OPEN_BYTES = 400 * 2**20
REPORT_SECONDS = 5

log = logging.getLogger("opfcert")

W = TypeVar("W", bound=Witness)


class Aim(NamedTuple):
    """Find the maximum to within `gap`; or with `threshold`, only decide if it is above that."""

    gap: float = 0.0
    threshold: float | None = None


class Search(Generic[W]):
    def __init__(
        self,
        formulation: Formulation,
        replay: Callable[[Program, np.ndarray], W],
        witness: W,
        clock: Clock,
        aim: Aim,
    ):
        self.formulation, self.engine, self.replay = formulation, formulation.engine, replay
        self.witness, self.clock, self.aim = witness, clock, aim
        self.history: list[tuple[float, float, float]] = []  # seconds, lower, upper
        self._recorded: list[float] = []  # the work at each row of the history
        self._frontier, self._goals, self._curved = Frontier(), 0, False
        self._lock, self._refining = threading.Condition(), threading.Lock()
        self._patience, self._reported = math.inf, clock.elapsed

    @property
    def upper(self) -> float:
        return self._frontier.upper

    def _target(self, least_gap: float = GAP) -> Target:
        value, threshold = self.witness.value, self.aim.threshold
        least_gap = FREE_GAP if self._curved else least_gap
        if threshold is None:
            # A little inside the gap that was asked for, which rounding must not widen.
            return Target(value, max(0.999 * self.aim.gap, least_gap) * max(abs(value), 1.0))
        gap = 1e-9 * max(abs(threshold), 1.0)
        return Target(threshold - 2 * gap, gap)

    @property
    def _decided(self) -> bool:
        refuted = self.aim.threshold is not None and self.witness.value > self.aim.threshold
        highest = max(self._frontier.waiting, self._frontier.busy)
        return refuted or highest <= self._target().cutoff

    @property
    def _crowded(self) -> bool:
        return self._goals >= MANY

    def _add(self, goals: Iterable[Goal], most: float) -> None:
        for goal in goals:
            if (bound := min(goal.bound, most)) > self._target(FREE_GAP).cutoff:
                self._frontier.add(Task(goal), Node(bound))
                self._goals += 1
                self._curved |= goal.sharpen is not None
            else:
                self._frontier.dismiss(bound)

    def _record(self) -> None:
        now, lower, history = self.clock.elapsed, self.witness.value, self.history
        if len(history) > 1 and self.clock.work < 1.05 * self._recorded[-2]:  # keeps it short
            history.pop()
            self._recorded.pop()
        if now > self._reported + REPORT_SECONDS:
            self._reported = now
            log.info("%.0f s: between %.6g and %.6g", now, lower, self.upper)
        history.append((now, lower, max(self.upper, lower)))
        self._recorded.append(self.clock.work)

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
        return Budget(10 * DIVE_NODES, root_work(program) * (SHORT_DIVE if self._crowded else 1))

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

    def _explore(self, task: Task, node: Node) -> tuple[Program, Step]:
        engine, program = self.engine, task.lifted or task.goal.program()
        # Dives learn next to nothing about KKT pairs until all of them are decided.
        at_once = engine.solver == "lifted" or not program.pairs.is_relu.all()
        if at_once and engine.lifts(program):
            task.lifted = program
        floor, gap = self._target()
        target = Target(max(floor, task.best), gap * (1 - ROUGH) if task.goal.sharpen else gap)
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

    def _dives_fail(self, task: Task, program: Program, step: Step) -> bool:
        if task.lifted or task.dives_only or not task.open or not self.engine.lifts(program):
            return False
        if task.visits == 1:
            return 1 - sum(0.5**node.depth for node in step.open) < (
                AMONG_MANY if self._crowded else HOPELESS
            )
        shares = [share for units, share in SLOW if task.work >= units * root_work(program)]
        cutoff = self._target().cutoff
        enough = cutoff + min(shares, default=math.inf) * (task.first_bound - cutoff)
        return bool(shares) and self._frontier.bound_of(task) > enough

    def _lifting_fails(self, entry: Entry, step: Step) -> bool:
        task, cutoff = entry.task, self._target().cutoff
        if not (task.lifted and task.on_trial and task.open and task.visits == 1):
            return False
        weak = step.bound - cutoff > WEAK * (entry.node.bound - cutoff)
        return weak and self.formulation.patience < math.inf

    def _needs_refining(self, task: Task) -> bool:
        cutoff = self._target().cutoff
        if not task.open:
            return task.closed > cutoff
        if task.goal.refine_late:
            return self._frontier.bound_of(task) - task.best < LATE * (task.best - cutoff)
        return task.best > cutoff or (not task.lifted and task.visits >= ROUGH_TRIES)

    def _sharper(self, task: Task) -> Goal | None:
        """A closer goal, if the overestimate at this one's best point is what keeps it open."""
        (floor, gap), goal = self._target(), task.goal
        excess = task.best - floor
        if not goal.sharpen or goal.refine or task.best_at is None or excess <= ROUGH * gap:
            return None
        open_by = self._frontier.bound_of(task) - floor
        if open_by <= gap or excess < BLUNT * open_by:
            return None
        best_at, task.best_at = task.best_at, None
        return goal.sharpen(*best_at, excess)

    def _absorb(self, entry: Entry, program: Program, step: Step) -> None:
        task, frontier = entry.task, self._frontier
        if task.goal.sharpen and step.point is not None and step.value > task.best:
            task.best_at = program, step.point
        task.best, task.visits = max(task.best, step.value), task.visits + 1
        if not task.lifted:
            task.work, self._patience = task.work + step.work, self._patience - step.work
        task.first_bound = step.bound if task.visits == 1 else task.first_bound
        frontier.finish(entry, step)
        if task.withdrawn:
            return
        if task.goal.refine and self._needs_refining(task):
            frontier.replace({task: Task(task.goal, refining=True)})
        elif sharper := self._sharper(task):
            solved = task.dives_only or (not task.lifted and task.visits > 1)
            frontier.replace({task: Task(sharper, dives_only=solved)})
        elif self._dives_fail(task, program, step):
            lifted = Task(task.goal, best=task.best, best_at=task.best_at, lifted=program)
            lifted.on_trial = task.visits == 1 and not self._crowded
            frontier.replace({task: lifted})
            self._patience += task.work  # tighter neuron bounds would not have saved it
        elif self._lifting_fails(entry, step):
            again = Task(task.goal, best=task.best, visits=1, first_bound=entry.node.bound)
            frontier.replace({task: again})
            self._patience = -1.0
        frontier.retire(task)

    def _next(self) -> Entry | None:
        frontier = self._frontier
        with self._lock:
            while frontier.waiting <= self._target().cutoff < frontier.busy:
                if self._decided or self.clock.expired:
                    return None
                self._lock.wait(0.05)
            ended = self._decided or self.clock.expired or self._patience < 0
            return None if ended else frontier.take()

    def _work(self) -> None:
        while entry := self._next():
            task, node, witness = entry.task, entry.node, self.witness
            if task.refining and task.goal.refine:
                with self._refining:
                    finer = list(task.goal.refine(node.bound))
            else:
                program, step = self._explore(task, node)
                # A goal that overestimates has better witnesses than the one at its maximum.
                least = witness.value if task.goal.refine else max(witness.value, task.best)
                if step.point is not None and step.value > least:
                    witness = self.replay(program, step.point)
            with self._lock:
                if witness.value > self.witness.value:
                    self.witness = witness
                if task.refining:
                    self._add(finer, node.bound)
                    self._frontier.finish(entry, Step(-math.inf, []))
                    self._frontier.retire(task)
                else:
                    self._absorb(entry, program, step)
                self._record()
                self._lock.notify_all()

    def _work_or_halt(self) -> None:
        try:
            self._work()
        except BaseException:
            self.clock.stop()  # or the other threads would wait for this one forever
            raise

    def _restart(self) -> None:
        """Phases belong to a formulation, so each task keeps only its bound for the next one."""
        self._frontier.replace(
            {
                task: Task(
                    task.goal,
                    best=-math.inf if task.goal.sharpen else task.best,  # its pieces change too
                    visits=min(task.visits, 1),
                    work=task.work,
                    first_bound=task.first_bound,
                    dives_only=task.dives_only,
                )
                for task in self._frontier.started
                if not task.lifted
            }
        )

    def run(self, goals: Iterable[Goal], threads: int) -> None:
        """Search, and tighten the formulation whenever that has become the cheaper way."""
        formulation, clock = self.formulation, self.clock
        self._add(goals, math.inf)
        self._record()
        while not (self._decided or clock.expired) and formulation.fits:
            self._patience = formulation.patience
            with ThreadPoolExecutor(threads) as pool:
                helpers = [pool.submit(self._work_or_halt) for _ in range(threads - 1)]
                self._work_or_halt()
                for helper in helpers:
                    helper.result()
            left = min(clock.left, clock.work_limit - clock.work)
            if not self._decided and left > formulation.patience:
                formulation.tighten(clock)
                self._restart()
        self._record()
