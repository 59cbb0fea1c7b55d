"""The open nodes of all goals, and the bound that they prove together."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.search.problem import Goal
from opfcert.search.program import Node, Program, Step
from opfcert.search.task import Diving, Lifted, Refining, Task


@dataclass(frozen=True, eq=False)
class Entry:
    task: Task
    node: Node

    def program(self) -> Program:
        """A node's phases mean something only in the program in which they were decided."""
        task = self.task
        program = task.state.program if isinstance(task.state, Lifted) else task.goal.program()
        fingerprint = hash(program.hi.tobytes())
        if self.node.phases is None:
            task.fingerprint = fingerprint
        elif fingerprint != task.fingerprint:
            raise SolverError("a program has changed while some of its nodes were open")
        return program

    def finer_goals(self, clock: Clock) -> list[Goal]:
        """The goals that take the place of this task's goal.

        The task must be refining, so that its one node is the whole goal.
        """
        goal = self.task.goal
        if goal.parts is not None:
            return list(goal.parts(clock))
        assert goal.refine is not None and self.node.phases is None
        return list(goal.refine(self.node.bound))


def _bytes(node: Node) -> int:
    phases = 0 if node.phases is None else node.phases.nbytes
    return 600 + phases + (0 if node.start is None else node.start.iterate.nbytes)


class Frontier:
    """Each point of each goal lies in a waiting, a busy or a closed node at every moment.

    So `upper` is always proven.
    """

    def __init__(self) -> None:
        self.bytes = 0  # of the waiting nodes
        self.goals = 0  # that have needed a search
        self.curved = False  # whether any of those can be sharpened
        self._heap: list[tuple[float, int, Entry]] = []
        self._busy: list[Entry] = []
        self._started: set[Task] = set()  # the tasks with both closed and open nodes
        self._closed = -math.inf  # bounds all finished tasks
        self._count = itertools.count()

    @property
    def waiting(self) -> float:
        """The highest bound of a node that no thread has taken."""
        return -self._heap[0][0] if self._heap else -math.inf

    @property
    def busy(self) -> float:
        return max((entry.node.bound for entry in self._busy), default=-math.inf)

    @property
    def upper(self) -> float:
        return max(self._closed, self.waiting, self.busy, *(task.closed for task in self._started))

    def admit(self, goals: Iterable[Goal], cutoff: float, most: float = math.inf) -> None:
        """Add goals that are known to be at most `most`. Those within the cutoff are closed."""
        for goal in goals:
            bound = min(most, goal.bound)
            if bound > cutoff and goal.searchable:  # a NaN gives way to `most`
                self._add(Task(goal, Refining() if goal.parts else Diving()), Node(bound))
                self.goals += 1
                self.curved = self.curved or goal.sharpen is not None
            else:
                self._closed = max(self._closed, bound)

    def refine(self, entry: Entry, finer: Iterable[Goal], cutoff: float) -> None:
        """Put the entry's `finer_goals` in its place."""
        self.admit(finer, cutoff, entry.node.bound)
        self._busy.remove(entry)

    def _add(self, task: Task, node: Node) -> None:
        heapq.heappush(self._heap, (-node.bound, next(self._count), Entry(task, node)))
        task.open = task.open + 1
        self.bytes = self.bytes + _bytes(node)

    def take(self) -> Entry:
        entry = heapq.heappop(self._heap)[-1]
        self._busy.append(entry)
        self.bytes -= _bytes(entry.node)
        return entry

    def finish(self, entry: Entry, step: Step) -> None:
        """Put what a step has left in the place of the node that it took."""
        task = entry.task
        if task.withdrawn:
            return
        self._busy.remove(entry)
        task.closed = max(task.closed, step.closed)
        task.open -= 1
        for node in step.open:
            self._add(task, node)
        self._started.add(task)

    def retire(self, task: Task) -> None:
        if not task.open and not task.withdrawn:
            self._closed = max(self._closed, task.closed)
            self._started.discard(task)

    def bound_of(self, task: Task) -> float:
        entries = (*self._busy, *(entry for *_, entry in self._heap))
        return max([task.closed, *(entry.node.bound for entry in entries if entry.task is task)])

    def cap(self, tasks: list[Task], together: Callable[[list[Any]], Iterable[float]]) -> None:
        """Lower these tasks' waiting nodes to the bounds that `together` proves of their goals."""
        caps = dict(zip(tasks, together([task.goal.handle for task in tasks]), strict=True))
        for at, (_, count, entry) in enumerate(self._heap):
            bound = float(caps.get(entry.task, math.inf))
            if bound < entry.node.bound:
                self._heap[at] = -bound, count, Entry(entry.task, entry.node._replace(bound=bound))
        heapq.heapify(self._heap)

    def replace(self, successors: dict[Task, Task]) -> None:
        """Each new task starts from its root, with the bound that the old one had reached."""
        bounds = {task: task.closed for task in successors}
        for entry in (*self._busy, *(entry for *_, entry in self._heap)):
            if entry.task in bounds:
                bounds[entry.task] = max(bounds[entry.task], entry.node.bound)
        self._busy = [entry for entry in self._busy if entry.task not in bounds]
        self._heap = [item for item in self._heap if item[-1].task not in bounds]
        heapq.heapify(self._heap)
        self.bytes = sum(_bytes(entry.node) for *_, entry in self._heap)
        for task, successor in successors.items():
            task.withdrawn = True
            self._started.discard(task)
            self._add(successor, Node(bounds[task]))

    def roots_above(self, cutoff: float) -> list[Task]:
        """The tasks that no step has touched yet, and whose bound is above the cutoff."""
        waiting = (entry for *_, entry in self._heap if entry.node.bound > cutoff)
        return [entry.task for entry in waiting if entry.task not in self._started]

    @property
    def started(self) -> list[Task]:
        """The tasks that have started, in the order of their nodes, which is the same in every
        run."""
        return list(dict.fromkeys(e.task for *_, e in self._heap if e.task in self._started))
