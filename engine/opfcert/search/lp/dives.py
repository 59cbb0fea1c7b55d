"""One step of the LP search: cuts, then a dive. And the LP's help in finding good points."""

import numpy as np

from opfcert.clock import Clock
from opfcert.search.lp.branching import Dive, dive
from opfcert.search.lp.cuts import with_cuts
from opfcert.search.lp.guesses import SETTLED
from opfcert.search.lp.log import Log
from opfcert.search.lp.polish import true_values, walk
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import (
    FREE,
    ROW,
    VARIABLE,
    Budget,
    DiveThresholds,
    Node,
    Pairs,
    Program,
    Relaxation,
    Step,
    Target,
)
from opfcert.tuning import DEFAULTS, Thresholds


class Dives:
    """A program with its variables scaled to [0, 1], as the compiled routines want it."""

    def __init__(self, program: Program, thresholds: Thresholds = DEFAULTS):
        self.thresholds = DiveThresholds(
            float(thresholds.drops_before_trials), int(thresholds.stack_bytes)
        )
        self.program = program
        self.unit = UnitLP.of(program.matrix, program.lo, program.hi)
        self.shift = float(program.constant + program.cost @ self.unit.origin)
        roof_of = np.full(len(program.matrix), -1)
        roof_of[program.pairs.triangle] = np.arange(len(program.pairs.row))
        roof_of[program.roofs[:, 0]] = program.roofs[:, 1]
        cost = program.cost * self.unit.width
        self.lp = Relaxation(self.unit.matrix, cost, self.unit.lo, self.unit.hi, roof_of)
        self.overhead = 6e-4 + 2e-8 * program.matrix.size  # the work of building all this

    def _unscaled(self, value: float, point: np.ndarray) -> tuple[float, np.ndarray | None]:
        found = value > -np.inf
        return value + self.shift, self.unit.origin + self.unit.width * point if found else None

    def with_cuts(
        self, lp: Relaxation, cutoff: float, clock: Clock
    ) -> tuple[Relaxation, float, float]:
        return with_cuts(lp, self.program.pairs, cutoff, clock.halt)

    def dive(
        self, lp: Relaxation, node: Node, target: Target, budget: Budget, clock: Clock
    ) -> Dive:
        pairs = self.program.pairs
        no_log = Log.for_nodes(0, 0, 0)
        return dive(lp, pairs, node, target, budget, self.thresholds, clock.halt, no_log)

    def explore(self, node: Node, target: Target, budget: Budget, clock: Clock) -> Step:
        pairs = self.program.pairs
        shift = self.shift
        work = self.overhead
        bound = node.bound - shift
        target = Target(float(target.floor - shift), float(target.gap))
        phases = np.full(len(pairs.row), FREE, np.int8) if node.phases is None else node.phases
        held = pairs.places(len(self.lp.cost))[phases != FREE, phases[phases != FREE]]
        lp = self.lp._replace(hi=self.lp.hi.copy())
        lp.hi[held] = lp.lo[held]
        if budget.nodes > 1:
            lp, found, cutting = self.with_cuts(lp, target.cutoff, clock)
            bound = min(bound, found)
            work = work + cutting
            if bound <= target.cutoff:
                return Step(bound + shift, [], work=work)
        budget = Budget(int(budget.nodes), float(budget.work))
        end = self.dive(lp, Node(float(bound), phases), target, budget, clock)
        still_open = [
            Node(float(bound + shift), phases.copy())
            for bound, phases in zip(end.open_bounds, end.open_phases, strict=True)
        ]
        value, point = self._unscaled(end.value, end.point)
        return Step(end.closed + shift, still_open, value, point, work + end.work)

    def settled(self, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each row within its bounds and give it true ReLUs.

        Also say whether it then breaks a constraint.
        """
        unit = self.unit
        lp = self.lp
        n = len(self.lp.cost)
        points = np.clip((rough - unit.origin) / np.where(unit.width > 0, unit.width, 1.0), 0, 1)
        holds = true_values(points, lp, self.program.pairs) > -np.inf
        rows = points @ lp.matrix.T
        holds &= ((lp.lo[n:] - SETTLED <= rows) & (rows <= lp.hi[n:] + SETTLED)).all(axis=1)
        return unit.origin + unit.width * points, 1 - holds

    def polish(self, rough: np.ndarray, count: int, clock: Clock) -> Step:
        """Walk uphill from the `count` most promising rows of `rough`, or with 0 just take the
        best one. It covers no node."""
        pairs = self.program.pairs
        unit = self.unit
        if not count:
            points, outside = self.settled(rough)
            values = np.where(outside, -np.inf, self.program.constant + points @ self.program.cost)
            point = None if outside.all() else points[values.argmax()]
            return Step(-np.inf, [], values.max(), point, self.overhead)
        points = np.clip((rough - unit.origin) / np.where(unit.width > 0, unit.width, 1.0), 0, 1)
        relus = Pairs(*(part[pairs.is_relu] for part in pairs))
        starts: dict[bytes, np.ndarray] = {}  # one for each pattern of ReLUs
        values = true_values(points, self.lp, relus)
        for point in points[np.argsort(-values)]:
            phases = np.where(point[pairs.variable] > SETTLED, ROW, VARIABLE).astype(np.int8)
            starts.setdefault(phases[pairs.is_relu].tobytes(), phases)
            if len(starts) == count:
                break
        value, point, work = walk(self.lp, pairs, np.array([*starts.values()]), clock.halt)
        return Step(-np.inf, [], *self._unscaled(value, point), self.overhead + work)
