"""Maximise over many goals at once: always work where the proven bound is highest.

Every choice here follows counted work and not the time, so one thread always takes the same steps.
"""

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from opfcert.clock import Clock
from opfcert.search.frontier import Entry, Frontier
from opfcert.search.problem import Confirmed, Formulation, Goal
from opfcert.search.program import Program, Step, Target
from opfcert.search.progress import Progress
from opfcert.search.tactics import Tactics
from opfcert.search.task import Diving, Lifted, Refining, Task
from opfcert.search.threads import matrix_threads
from opfcert.tolerances import FREE_GAP, GAP
from opfcert.tuning import PIECES

W = TypeVar("W", bound=Confirmed)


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
        self.formulation = formulation
        self.replay = replay
        self.witness = witness
        self.clock = clock
        self.aim = aim
        self._progress = Progress(clock)
        self.history = self._progress.history
        self._frontier = Frontier()
        self._thresholds = formulation.engine.thresholds
        self._tactics = Tactics(formulation, self._frontier, clock)
        self._lock = threading.Condition()
        self._refining = threading.Lock()
        self._patience = math.inf
        self._shared = self._sharing = False  # whether goals were, or are to be, bounded together

    @property
    def upper(self) -> float:
        return self._frontier.upper

    def _target(self, least_gap: float = GAP) -> Target:
        value = self.witness.value
        threshold = self.aim.threshold
        least_gap = FREE_GAP if self._frontier.curved else least_gap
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

    def _record(self) -> None:
        self._progress.record(self.witness.value, max(self.upper, self.witness.value))

    def _explore(self, entry: Entry) -> tuple[Program, Step]:
        floor, gap = self._target()
        task = entry.task
        target = Target(
            max(floor, task.best), gap * (1 - PIECES.share_of_gap) if task.goal.sharpen else gap
        )
        return self._tactics.explore(entry, target)

    def _needs_refining(self, task: Task) -> bool:
        """Once it is solved. If straight pieces blur its maximum anyway, a rough value will do."""
        cutoff = self._target().cutoff
        if not task.open:
            return task.closed > cutoff
        allowed = self._thresholds.gap_of_rough_pieces * (task.best - cutoff)
        return bool(task.goal.sharpen) and self._frontier.bound_of(task) - task.best < allowed

    def _sharper(self, task: Task) -> Goal | None:
        """A closer goal, if the overestimate at this one's best point is what keeps it open."""
        floor, gap = self._target()
        goal = task.goal
        excess = task.best - floor
        if not goal.sharpen or goal.refine or task.best_at is None:
            return None
        if excess <= PIECES.share_of_gap * gap and task.closed <= floor + gap:
            return None
        bound = self._frontier.bound_of(task)
        minor = task.open and excess < self._thresholds.excess_before_sharpening * (bound - floor)
        # Squares can keep a node open that has no pair left to split.
        stuck = task.best_at[0].squares is not None and task.closed >= bound
        if bound - floor <= gap or ((minor or excess <= PIECES.share_of_gap * gap) and not stuck):
            return None
        best_at = task.best_at
        task.best_at = None
        return goal.sharpen(*best_at, excess)

    def _sharers(self) -> list[Task]:
        tasks = self._frontier.roots_above(self._target().cutoff)
        return [task for task in tasks if task.goal.handle is not None]

    def _consider_sharing(self, least_goals: int) -> None:
        """A second time would gain little."""
        self._sharing = not self._shared and len(self._sharers()) >= max(least_goals, 1)

    def _share(self) -> None:
        """Give every goal a fair bound before any gets a fine one."""
        cutoff = self._target().cutoff
        self._shared = True
        self._sharing = False
        together = partial(self.formulation.bound_together, cutoff=cutoff, clock=self.clock)
        tasks = self._sharers()
        if tasks:
            self._frontier.cap(tasks, together)
        self._record()

    def _absorb(self, entry: Entry, program: Program, step: Step) -> None:
        task = entry.task
        frontier = self._frontier
        tactics = self._tactics
        cutoff = self._target().cutoff
        if task.goal.sharpen and step.point is not None and step.value > task.best:
            task.best_at = program, step.point
        task.best = max(task.best, step.value)
        state = task.state
        if isinstance(state, Diving):
            state.first_bound = state.first_bound if state.dives else step.bound
            state.dives += 1
            state.work += step.work
            self._patience -= step.work
        frontier.finish(entry, step)
        if task.withdrawn:
            return
        if task.goal.refine and self._needs_refining(task):
            frontier.replace({task: Task(task.goal, Refining())})
        elif sharper := self._sharper(task):
            first = Refining() if sharper.parts else tactics.after_sharpening(task)
            frontier.replace({task: Task(sharper, first)})
        elif isinstance(state, Diving) and tactics.dives_fail(task, program, step, cutoff):
            frontier.replace({task: Task(task.goal, Lifted(program), task.best, task.best_at)})
            self._patience += state.work  # tighter neuron bounds would not have saved it
            self._consider_sharing(self._thresholds.many_goals)
        frontier.retire(task)

    def _next(self) -> Entry | None:
        frontier = self._frontier
        with self._lock:
            while frontier.waiting <= self._target().cutoff < frontier.busy:
                if self._decided or self.clock.expired:
                    return None
                self._lock.wait(0.05)
            ended = self._decided or self.clock.expired or self._patience < 0 or self._sharing
            return None if ended else frontier.take()

    def _work(self) -> None:
        while entry := self._next():
            task = entry.task
            witness = self.witness
            refining = isinstance(task.state, Refining)
            if refining:
                with self._refining:
                    finer = entry.finer_goals(self.clock)
            else:
                program, step = self._explore(entry)
                # A goal that overestimates has better witnesses than the one at its maximum.
                least = witness.value if task.goal.refine else max(witness.value, task.best)
                if step.point is not None and step.value > least:
                    witness = self.replay(program, step.point)
            with self._lock:
                if witness.value > self.witness.value:
                    self.witness = witness
                if refining:
                    self._frontier.refine(entry, finer, self._target(FREE_GAP).cutoff)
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

    def _work_on(self, threads: int) -> None:
        """Where memory holds fewer lifted nodes than that, their matrix products use the rest."""
        room = int((self._thresholds.lifted_forms / self.formulation.forms) ** 2)
        workers = min(threads, room or threads)
        with matrix_threads(threads // workers), ThreadPoolExecutor(workers) as pool:
            helpers = [pool.submit(self._work_or_halt) for _ in range(workers - 1)]
            self._work_or_halt()
            for helper in helpers:
                helper.result()

    def _restart(self) -> None:
        """Phases belong to a formulation, so each task keeps only its bound for the next one."""
        successors = {}
        for task in self._frontier.started:
            if isinstance(task.state, Diving):
                state = replace(task.state, dives=min(task.state.dives, 1))
                best = -math.inf if task.goal.sharpen else task.best  # its pieces change too
                successors[task] = Task(task.goal, state, best)
        self._frontier.replace(successors)

    def run(self, goals: Iterable[Goal], threads: int) -> None:
        formulation = self.formulation
        self._frontier.admit(goals, self._target(FREE_GAP).cutoff)
        self._record()
        self._patience = formulation.patience
        if formulation.wide:
            self._consider_sharing(self._thresholds.goals_before_hull if formulation.fits else 1)
        self.go_on(threads)

    def go_on(self, threads: int) -> None:
        """Search, and tighten the formulation whenever that has become the cheaper way."""
        formulation = self.formulation
        clock = self.clock
        while not (self._decided or clock.expired):
            if self._sharing:
                self._share()
            if not formulation.fits:
                break
            self._work_on(threads)
            if self._patience < 0 and not self._decided:
                left = min(clock.left, clock.work_limit - clock.work)
                if left * self._thresholds.share_of_tightening > formulation.patience:
                    formulation.tighten(clock)
                    self._restart()
                self._patience = formulation.patience
        self._record()
