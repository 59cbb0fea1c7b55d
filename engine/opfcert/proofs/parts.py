"""Prove a statement on one part of its domain, in the order in which the checker will."""

import functools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.proofs.checker import (
    LEAF,
    Forms,
    Knowledge,
    Statement,
    constants,
    partners_of,
    stacked,
)
from opfcert.proofs.leaves import Proven, lifted_leaf
from opfcert.proofs.programs import Layout
from opfcert.proofs.steps import LoggedProgram, LoggingEngine
from opfcert.proofs.trees import Attempts, Tree
from opfcert.search.lifted.enclosing import hull_runs
from opfcert.search.lifted.sizes import Size
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.problem import Goal
from opfcert.search.program import FREE, Affine, Budget, Node, Program, Target
from opfcert.search.scheduler import Aim, Search
from opfcert.search.threads import matrix_threads
from opfcert.tuning import WORK

# What a stated end leaves for the rounding of another machine, as a share of its form's size.
END_PADDING = 1e-11
SHORT_SIDE = 1e-5  # of the other end, at least; with less, a triangle has a huge slope
CACHED_PROGRAMS = 16


class Aimed(NamedTuple):
    """Nodes close at the `cutoff`. Rounding their multipliers may raise them to the `limit`."""

    lower: float  # that a witness has reached
    cutoff: float
    limit: float


class _Reached(NamedTuple):
    value: float


def _reached(program: Program, point: np.ndarray) -> _Reached:
    return _Reached(float(program.constant + program.cost @ point))


class Part:
    """It holds the checker's knowledge, and the trees that have led there.

    The search sees it as a `Formulation` whose neuron bounds are frozen.
    """

    patience = math.inf

    def __init__(
        self,
        statement: Statement,
        factors: tuple[float, float],
        engine: LoggingEngine,
        clock: Clock,
    ):
        self.statement = statement
        self.engine = engine
        self.known = Knowledge()
        self.ends: dict[str, np.ndarray] = {}  # by layer
        self.trees: dict[str, dict[int, Tree]] = {}  # by group, and by the number of the goal
        self.hulls: list[Proven] = []
        self._proven = np.zeros(0, int)  # the facts that earlier metrics have left
        self._with_tree = constants([])  # the last metric's goals
        self._loads = statement.loads(self.known, *factors)
        self._limits = self._binding(np.arange(len(self.known.facts)), clock)
        self._outputs = statement.outputs(self._loads, partial(self._relus, clock))

    @property
    def fits(self) -> bool:
        entries = 2 * len(self.known.sides) * self.known.facts.width
        return entries <= self.engine.thresholds.network_entries

    @property
    def wide(self) -> bool:
        return len(self.known.sides) > self.engine.thresholds.dived_pairs

    @property
    def forms(self) -> int:
        return self.known.facts.width + len(self.known.sides) + len(self._limits)

    def tighten(self, clock: Clock) -> None:
        raise SolverError("the ends of a proof file's neurons are frozen")

    def _binding(self, facts: np.ndarray, clock: Clock) -> np.ndarray:
        """Those of the facts that are no ends of variables, and that some point can reach."""
        known = self.known
        facts = np.setdiff1d(facts, known.ends)
        facts = facts[(-known.facts[facts]).most() > 0]
        rows = known.facts.rows[facts]
        rows = rows[:, (rows != 0).any(axis=0) | (np.arange(rows.shape[1]) < 2)]
        if rows.size > self.engine.thresholds.screened_entries:
            return facts
        ones = np.ones(rows.shape[1] - 1)
        lo, hi = np.append(-ones, -rows[:, 0]), np.append(ones, np.full(len(rows), np.inf))
        nearly = rows[:, 0] - 1e-6 * np.abs(rows).sum(axis=1)
        most = UnitLP.of(rows[:, 1:], lo, hi).bound_each(-rows[:, 1:], nearly, clock)
        return facts[(most >= nearly) | np.isneginf(most)]

    def _attempts(self, goal: Forms, limit: float) -> Attempts:
        return Attempts(Layout.for_goals(self.known, goal, self._limits), goal, limit)

    def _relus(self, clock: Clock, layer: int, inputs: Forms) -> Forms:
        """Prove both ends of each neuron that may be unstable, by one LP each."""
        known = self.known
        width = len(inputs)
        partners = partners_of(*self.statement.layers[layer])
        sides = stacked(inputs, -inputs)
        most = known.quick_bounds(sides)
        padding = END_PADDING * sides.sizes + 1e-30
        trees = self.trees[f"layer{layer}"] = {}

        def tighten(neuron: int) -> None:
            for side in (neuron, width + neuron):
                if min(most[neuron], most[width + neuron]) + padding[side] <= 0:
                    return
                enough = -100 * padding[side]
                attempts = self._attempts(sides[[side]], -np.inf)
                program = LoggedProgram.of(attempts)
                self.engine.explore(program, Node(np.inf), Target(2 * enough, 0), Budget(1), clock)
                tree = attempts.tree()
                if tree is not None and tree.bound < most[side] - 1e4 * padding[side]:
                    most[side] = tree.bound
                    trees[side] = tree

        rows = 2 * len(known.sides) + len(self._limits)
        if rows and self._is_worth_lps(rows, width):
            own = np.flatnonzero(partners == np.arange(width))
            self.engine.for_each(tighten, own.tolist(), clock)
        high, below = np.split(most + padding, 2)
        unstable = (high > 0) & (below > 0)
        low = -np.where(unstable, np.maximum(below, SHORT_SIDE * high), below)
        high = np.where(unstable, np.maximum(high, SHORT_SIDE * below), high)
        self.ends[f"layer{layer}"] = np.array([low, high])
        return known.relus(inputs, low, high, partners)

    def _is_worth_lps(self, rows: int, neurons: int) -> bool:
        work = 2 * neurons * WORK.pivot_entry * rows**2 * self.known.facts.width
        return work <= self.engine.thresholds.tightening_work

    def bound_together(self, handles: Sequence[Forms], cutoff: float, clock: Clock) -> np.ndarray:
        """Bound these goals by a new hull, in which they stay near their values at the centre."""
        goals = stacked(*handles)
        layout = Layout.for_goals(self.known, goals, self._limits)
        nothing = constants([0.0])
        program = layout.program(nothing)
        slopes = goals.widened(self.known.facts.width)[:, layout.columns]
        fits = self.engine.encloses(Size.of(program), clock)
        if fits and self.engine.lifts(program) and slopes.any():
            centre = Dives(program).settled(np.zeros((1, len(program.cost))))[0][0]
            room = cutoff - goals.rows[:, 0] - slopes @ centre
            slopes /= np.maximum(room, 0.1 * np.abs(room).mean() + 1e-100)[:, None]
            with matrix_threads(self.engine.threads), suppress(np.linalg.LinAlgError):
                runs = hull_runs(program, Affine(slopes, -slopes @ centre), clock)
                if runs is not None:
                    free = np.full(len(layout.relus), FREE, np.int8)
                    hull = lifted_leaf(layout, nothing, free, runs.admm)
                    clock.spend(runs.work)
                    if hull.bound < np.inf:
                        self.hulls.append(hull)
                        self.known.add_hull(hull.leaf)
        return self.known.quick_bounds(goals)

    def _carried(self, goal: Forms) -> Tree | None:
        """The best leaf with one goal of an earlier metric. A line may carry just what the slack
        generator makes."""
        found = []
        for fact in self._proven:
            form = self.known.facts[[fact]]
            slopes = form.rows[0, 1:]
            share = -goal.widened(form.width)[0, 1:] @ slopes / (slopes @ slopes + 1e-300)
            if share > 0:
                multipliers = np.array([share], np.float32).astype(float)
                bound = (goal + multipliers[None] @ form).most()[0]
                found.append(Tree(bound, [LEAF], [Proven(bound, np.array([fact]), multipliers)]))
        return min(found, key=lambda tree: tree.bound, default=None)

    def _open_goals(self, metric: str, limit: float) -> tuple[dict[int, Forms], float]:
        """The goals that need a tree, by their numbers, and a bound on all others."""
        known = self.known
        goals: dict[int, Forms] = {}
        others = -math.inf
        first = 0
        for batch in self.statement.goals(metric, known, self._outputs, self._loads):
            bounds = known.quick_bounds(batch)
            others = max(others, bounds[bounds <= limit].max(initial=-math.inf))
            goals |= {first + k: batch[[k]] for k in np.flatnonzero(~(bounds <= limit)).tolist()}
            first += len(batch)
        return goals, others

    def prove(self, metric: str, aimed: Aimed, clock: Clock) -> tuple[float, float]:
        """The bound that its trees prove, and the largest value that it has met on the way."""
        known = self.known
        earlier = len(known.facts)
        goals, others = self._open_goals(metric, aimed.cutoff)
        # The facts of a feasible dispatch come after the hulls, so no hull may use them.
        has_own_facts = len(known.facts) > earlier
        if has_own_facts:
            new = self._binding(np.arange(earlier, len(known.facts)), clock)
            self._limits = np.append(self._limits, new)
        every = stacked(constants([]), *goals.values())
        carried = {number: self._carried(goal) for number, goal in goals.items()}
        tried: dict[int, Attempts] = {}

        @functools.lru_cache(CACHED_PROGRAMS)
        def program(number: int) -> Program:
            new = self._attempts(goals[number], aimed.limit)
            return LoggedProgram.of(tried.setdefault(number, new))

        def searched() -> Iterable[Goal]:
            for (number, goal), bound in zip(goals.items(), known.quick_bounds(every), strict=True):
                leaf = carried[number]
                if leaf is None or leaf.bound > aimed.limit:
                    yield Goal(
                        bound, partial(program, number), handle=None if has_own_facts else goal
                    )

        witness = _Reached(min(aimed.lower, aimed.cutoff))
        search = Search(self, _reached, witness, clock, Aim(threshold=aimed.cutoff))
        search.run(searched(), self.engine.threads)

        trees = self.trees[metric] = {}
        bounds = [others]
        for number, quick in zip(goals, known.quick_bounds(every), strict=True):
            found = [carried[number]]
            if number in tried and quick > aimed.limit:
                found.append(tried.pop(number).tree())
            best = min(filter(None, found), key=lambda tree: tree.bound, default=None)
            if best is not None and quick > max(best.bound, aimed.limit):
                trees[number] = best
            bounds.append(trees[number].bound if number in trees else quick)
        self._with_tree = stacked(constants([]), *(goals[number] for number in trees))
        return float(max(bounds)), search.witness.value

    def settle(self, claim: float) -> None:
        """As in the checker, the last metric's goals with a tree become facts."""
        goals = self._with_tree
        new = self.known.learn(-goals + np.full(len(goals), claim))
        self._proven = np.append(self._proven, new)
