"""Maximise over many goals at once: always work where the proven bound is highest."""

import heapq
import itertools
import logging
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from opfcert.clock import Clock
from opfcert.search.engine import Engine
from opfcert.search.problem import Formulation, Goal, Witness
from opfcert.search.program import Node, Program, Step, Target

GAP = 2e-5  # relative and absolute; well inside the 1e-4 at which a bracket counts as exact
ROUGH_TRIES = 3  # to dismiss a goal that can be refined; each has four times the nodes of the last
DIVE_NODES = 400
MILP_NODES = 500  # for a first try, after which the formulation may be tightened
MAX_OPEN_BYTES = 200 * 2**20
REPORT_SECONDS = 5

log = logging.getLogger("opfcert")


W = TypeVar("W", bound=Witness)


@dataclass(eq=False)
class _Task:
    goal: Goal
    closed: float = -math.inf  # bounds its closed nodes
    best: float = -math.inf
    open: int = 0
    visits: int = 0


@dataclass(order=True, frozen=True)
class _Node:
    priority: tuple[float, int]
    task: _Task = field(compare=False)
    phases: np.ndarray | None = field(compare=False)
    refine: bool = field(compare=False)  # the goal is to be replaced by finer ones

    @property
    def bound(self) -> float:
        return -self.priority[0]


class Search(Generic[W]):
    """At every moment each point lies in an open or a closed node, so `upper` is always proven.

    With `threshold`, it only decides whether the maximum is above that value.
    """

    def __init__(
        self,
        engine: Engine,
        formulation: Formulation,
        goals: Iterable[Goal],
        replay: Callable[[Program, np.ndarray], W],
        witness: W,
        clock: Clock,
        threshold: float | None = None,
    ):
        self.engine, self.formulation, self.replay = engine, formulation, replay
        self.clock, self.threshold = clock, threshold
        self.witness = witness
        self.history: list[tuple[float, float, float]] = []  # seconds, lower, upper
        self._heap: list[_Node] = []
        self._busy: list[_Node] = []
        self._tasks: set[_Task] = set()  # those with open nodes
        self._closed = -math.inf  # bounds all finished tasks
        self._count = itertools.count()
        self._lock, self._refining = threading.Condition(), threading.Lock()
        self._until, self._reported = math.inf, clock.elapsed
        self._add(goals, math.inf)
        self._record()

    @property
    def upper(self) -> float:
        nodes = [node.bound for node in (*self._heap[:1], *self._busy)]
        return max([self._closed, *nodes, *(task.closed for task in self._tasks)])

    @property
    def _target(self) -> Target:
        if self.threshold is None:
            return Target(self.witness.value, GAP * max(abs(self.witness.value), 1.0))
        gap = 1e-9 * max(abs(self.threshold), 1.0)
        return Target(self.threshold - 2 * gap, gap)

    @property
    def _decided(self) -> bool:
        refuted = self.threshold is not None and self.witness.value > self.threshold
        return refuted or all(
            n.bound <= self._target.cutoff for n in (*self._heap[:1], *self._busy)
        )

    def _push(
        self, task: _Task, bound: float, phases: np.ndarray | None, refine: bool = False
    ) -> None:
        heapq.heappush(self._heap, _Node((-bound, next(self._count)), task, phases, refine))
        task.open += 1

    def _add(self, goals: Iterable[Goal], most: float) -> None:
        for goal in goals:
            if (bound := min(goal.bound, most)) > self._target.cutoff:
                self._push(_Task(goal), bound, None)
            else:
                self._closed = max(self._closed, bound)

    def _record(self) -> None:
        now = self.clock.elapsed
        if len(self.history) > 1 and now < 1.05 * self.history[-2][0]:  # keeps the list short
            self.history.pop()
        if now > self._reported + REPORT_SECONDS:
            self._reported = now
            log.info("%.0f s: between %.6g and %.6g", now, self.witness.value, self.upper)
        self.history.append((now, self.witness.value, max(self.upper, self.witness.value)))

    def _explore(self, node: _Node) -> tuple[Step, W | None]:
        task, engine, (floor, gap) = node.task, self.engine, self._target
        program = task.goal.program()
        if engine.dives(program):
            # When memory is short, nodes are searched to the end and add no open ones.
            full = len(self._heap) * (600 + len(program.pairs.row)) > MAX_OPEN_BYTES
            nodes = 2**62 if full else DIVE_NODES
        else:
            last = MILP_NODES if self.formulation.patience < math.inf else 2**31 - 1
            nodes = min(last * 4 ** max(task.visits - 1, 0), 2**31 - 1) if task.visits else 1
        if task.goal.refine and nodes > 1:
            nodes = DIVE_NODES * 4**task.visits
        target = Target(max(floor, task.best), gap)
        step = engine.explore(program, Node(node.bound, node.phases), target, nodes, self.clock)
        if step.point is None or step.value <= max(self.witness.value, task.best):
            return step, None
        return step, self.replay(program, step.point)

    def _absorb(self, task: _Task, step: Step, witness: W | None) -> None:
        if witness is not None and witness.value > self.witness.value:
            self.witness = witness
        task.best, task.visits, task.open = (
            max(task.best, step.value),
            task.visits + 1,
            task.open - 1,
        )
        if task.goal.refine:  # it stays one node, which is tried again or replaced as a whole
            hopeless = (
                not step.open or task.best > self._target.cutoff or task.visits >= ROUGH_TRIES
            )
            self._push(task, step.bound, None, refine=hopeless)
            return
        task.closed = max(task.closed, step.closed)
        for bound, phases in step.open:
            self._push(task, bound, phases)
        self._tasks.add(task)
        if not task.open:
            self._tasks.remove(task)
            self._closed = max(self._closed, task.closed)

    def _work(self) -> None:
        while True:
            with self._lock:
                while self._busy and not (self._heap and self._heap[0].bound > self._target.cutoff):
                    self._lock.wait(0.05)
                    if self.clock.expired:
                        return
                if self._decided or self.clock.expired or self.clock.elapsed > self._until:
                    return
                node = heapq.heappop(self._heap)
                self._busy.append(node)
            if node.refine and node.task.goal.refine:
                with self._refining:
                    start = self.clock.elapsed
                    finer = list(node.task.goal.refine(node.bound))
                    self._until += self.clock.elapsed - start  # says nothing about the formulation
            else:
                step, witness = self._explore(node)
            with self._lock:
                if node.refine:
                    self._add(finer, node.bound)
                else:
                    self._absorb(node.task, step, witness)
                self._busy = [other for other in self._busy if other is not node]
                self._record()
                self._lock.notify_all()

    def _restart(self) -> None:
        """Phases belong to a formulation, so each task keeps only its bound for the next one."""
        tops: dict[_Task, float] = {}
        for node in self._heap:
            if node.task in self._tasks:
                tops[node.task] = max(tops.get(node.task, node.task.closed), node.bound)
        self._heap = [node for node in self._heap if node.task not in tops]
        heapq.heapify(self._heap)
        for task, bound in tops.items():
            task.closed, task.open, task.visits = -math.inf, 0, min(task.visits, 1)
            self._push(task, bound, None)

    def _work_or_halt(self) -> None:
        try:
            self._work()
        except BaseException:
            self.clock.stop()  # or the other threads would wait for this one forever
            raise

    def run(self, threads: int) -> None:
        """Search, and tighten the formulation whenever that has become the cheaper way."""
        formulation, clock = self.formulation, self.clock
        while not (self._decided or clock.expired) and formulation.fits:
            self._until = clock.elapsed + formulation.patience
            with ThreadPoolExecutor(threads) as pool:
                helpers = [pool.submit(self._work_or_halt) for _ in range(threads - 1)]
                self._work_or_halt()
                for helper in helpers:
                    helper.result()
            if not self._decided and clock.left > formulation.patience:
                formulation.tighten(clock)
                self._restart()
        self._record()
