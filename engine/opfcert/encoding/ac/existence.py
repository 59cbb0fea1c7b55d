"""Look for cells that cover a domain, so that each of its loads is proven to have a solution.

Only `grown` proves that. Where it fails, the ranges that block it are tightened. Then the region is
cut in two, or the expansion moves to the middle of the solutions. Each of these is a guess, and can
only cost time.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.cells import Cell, grown
from opfcert.encoding.ac.model import Model
from opfcert.encoding.ac.region import Region
from opfcert.encoding.ac.uniqueness import holds_one_solution
from opfcert.encoding.known import KnownBounds
from opfcert.encoding.sharing import shared_hulls
from opfcert.networks.setpoints import AcPredictor
from opfcert.power import intervals
from opfcert.power.ac.newton import solve_near
from opfcert.search.lifted.step import root_work
from opfcert.search.program import Affine, Budget, Node, Step, Target
from opfcert.tolerances import LARGEST_FORM
from opfcert.tuning import AC

ALL_TRIES = 2  # of one end of a range: a dive, and then a lifted step
BOTH_CLAIMS = 2


def _claims(cell: Cell | None) -> int:
    """How many it proves of these two: there is a solution, and only one."""
    return 0 if cell is None else 1 + holds_one_solution(cell)


def _first_ranges(region: Region, model: Model, clock: Clock) -> np.ndarray | None:
    """Of the local forms' affine parts, or None if the region is empty."""
    with clock.part(AC.share_of_lps) as share:
        return region.ranges(model.local, share)


def _loosest_ends(slack: np.ndarray) -> list[tuple[int, int]]:
    order = np.argsort(-slack, axis=None)
    before = np.cumsum(slack.flat[order]) - slack.flat[order]
    kept = order[before < AC.share_of_slack * slack.sum()]
    return [divmod(k, slack.shape[1]) for k in kept.tolist()]


@dataclass(eq=False)
class _Attempt:
    """One try to prove that each load of a region has a solution.

    `loads` are some of its loads, and `affine` is proven.
    """

    region: Region
    model: Model
    centre: np.ndarray
    affine: np.ndarray
    loads: list[np.ndarray]
    _extremes: np.ndarray = field(init=False)  # of the affine parts, at the centre and the loads

    def __post_init__(self) -> None:
        self._extremes = intervals.outward(self._seen_at([self.centre, *self.loads]))

    def _seen_at(self, loads: list[np.ndarray]) -> np.ndarray:
        """The affine parts, a row for each load."""
        inputs = self.model.predictor.inputs(np.array(loads))
        return inputs @ self.model.local.slopes.T + self.model.local.offsets

    def _add(self, loads: list[np.ndarray]) -> None:
        if loads:
            self.loads += loads
            self._extremes = intervals.outward(np.vstack([self._extremes, self._seen_at(loads)]))

    @property
    def _reached(self) -> np.ndarray:
        return intervals.both(self._extremes, self.affine)

    @property
    def weights(self) -> np.ndarray:
        """How much the square of each local form feeds the growth of the box."""
        _, first, second, factor = terms = self.model.remainders(0 * self.affine)
        sizes = intervals.size(self._reached) + 1e-9
        spread = np.abs(self.model.local.on_remainders)
        weights = np.ones(len(sizes))
        both = np.append(first, second)
        for _ in range(AC.rounds_of_weights):
            each = np.tile(((weights * sizes) @ spread)[terms.total] * intervals.size(factor), 2)
            weights = np.bincount(both, each * sizes[np.append(second, first)], len(sizes)) / sizes
            weights /= weights.max() + 1e-300
        return weights

    def _slack(self, left: np.ndarray) -> np.ndarray:
        """How much it would help to tighten each marked end of a range.

        An angle feeds nothing, but must not be too large.
        """
        weights = self.weights + (np.abs(self.affine) > LARGEST_FORM / 2)
        return left * weights * np.maximum(self.affine**2 - self._reached**2, 0.0)

    def _tighten(self, ends: list[tuple[int, int]], tries: np.ndarray, clock: Clock) -> None:
        """Give each end its next try, and count that in `tries`."""
        region = self.region
        local = self.model.local
        reached = self._reached
        known = region.known
        engine = region.known.engine
        found = {}
        budget = Budget(engine.thresholds.dive_nodes)

        def narrow(end: tuple[int, int]) -> None:
            sign = intervals.OUTWARD[end[0], 0]
            form = local.only(slice(end[1], end[1] + 1))
            program = region.maximising(Affine(sign * form.slopes, sign * form.offsets))
            node = Node(sign * self.affine[end])
            gap = AC.gap_of_ranges * np.ptp(reached[:, end[1]])
            target = Target(sign * reached[end], gap + 1e-9)
            tries[end] += 1
            if tries[end] > 1 and engine.lifts(program):
                step = engine.explore_lifted(program, node, target, clock)
            elif engine.dives(program):
                step = engine.explore(program, node, target, budget, clock)
            else:  # a MILP solver's bound needs its allowance
                step = Step(engine.bound(program, node, target, budget, clock), [])
            self.affine[end] = sign * max(min(step.bound, node.bound), sign * reached[end])
            if step.point is not None:
                found[end] = known.domain.pull_inside(known.load_at(program, step.point))

        engine.for_each(narrow, ends, clock)
        self._add([found[end] for end in ends if end in found])

    def _by_hull(self, clock: Clock) -> None:
        known = self.region.known
        local = self.model.local
        roots = np.sqrt(self.weights)
        aims = Affine(roots[:, None] * local.slopes, roots * local.offsets)
        known.hulls += shared_hulls(
            known.predictor.core, known.domain, known.bounds, aims, known.engine, clock
        )
        self.affine = intervals.both(self.affine, self.region.cheap_ranges(local))

    def _fits(self, affine: np.ndarray, clock: Clock) -> Cell | None:
        return grown(self.region, self.model, affine.copy(), clock)

    def _first_tries(self, clock: Clock) -> np.ndarray:
        """Some ranges get dives in any case, since every later bound gains by that. If those turn
        out dear, the other ranges skip theirs."""
        known = self.region.known
        program = self.region.program
        if program is None:
            return np.full(self.affine.shape, ALL_TRIES)
        tries = np.zeros(self.affine.shape, int)
        if known.wide:
            return tries + 1
        with clock.inner(clock.left / 4, known.thresholds.work_on_ranges) as share:
            self._tighten(_loosest_ends(self._slack(tries == 0)), tries, share)
        cheap = AC.share_of_dive * root_work(program, known.thresholds)
        return tries if share.work < cheap * tries.sum() else np.ones_like(tries)

    def _tightened(self, clock: Clock) -> Cell | None:
        """The first cell that proves all that there is hope for."""
        tries = self._first_tries(clock)
        cell = self._fits(self.affine, clock)
        claims = _claims(cell)
        at_once = AC.ends_at_once
        while claims < BOTH_CLAIMS and not clock.expired:
            slack = self._slack(tries < ALL_TRIES)
            # At best, each end that is still to be tried comes down to what some load reaches.
            at_best = np.where(slack > 0, self._reached, self.affine)
            if not slack.any() or _claims(self._fits(at_best, clock)) <= claims:
                break
            ends = _loosest_ends(slack)
            costs = np.cumsum([1 if tries[end] else AC.share_of_dive for end in ends])
            before = clock.work
            self._tighten(ends[: np.searchsorted(costs, at_once, "right")], tries, clock)
            if clock.work - before < AC.least_work_between_tries:
                at_once *= 2
            cell = self._fits(self.affine, clock) or cell
            claims = _claims(cell)
        return cell

    def _centred(self) -> Model:
        """The remainders grow with the squares of the forms, so those should range about 0. They
        do not around one load's solution, because losses move them all to one side."""
        model = self.model
        reached = ranges = self._reached
        for _ in range(AC.rounds_of_centre):
            wider = intervals.plus(reached, model.local.rest(model.box(ranges)))
            if not model.admits(wider):
                break
            ranges = wider
        return model.centred(ranges.mean(axis=0), self.weights + AC.least_weight)

    def cell(self, whole: bool, clock: Clock) -> Cell | None:
        known = self.region.known
        if whole and known.bounds.unstable > known.thresholds.pairs_before_parts:
            self._by_hull(clock)
        return self._tightened(clock)

    def centred_cell(self, clock: Clock) -> Cell | None:
        if clock.expired or not self.model.admits(self._reached):
            return None
        model = self._centred()
        cheap = self.region.cheap_ranges(model.local)
        centred = replace(self, model=model, affine=cheap)  # it adds to our loads
        if centred._fits(centred._reached, clock) is None:  # no tightening can help
            return None
        affine = _first_ranges(self.region, model, clock)
        return None if affine is None else replace(centred, affine=affine)._tightened(clock)

    def halves(self, clock: Clock) -> list[tuple[Region, np.ndarray, list[np.ndarray]]]:
        """Cut the region in two, across the way to the load that feeds the growth most.

        Each has a centre and loads.
        """
        seen = self._seen_at([self.centre, *self.loads])
        weights = self.weights
        local = self.model.local
        slopes = weights * seen[(seen**2 @ weights).argmax()]
        slopes /= np.abs(slopes).max() + 1e-300
        way = Affine((slopes @ local.slopes)[None], np.array([slopes @ local.offsets]))
        ends = self.region.ranges(way, clock)
        if ends is None:
            return []
        loads = np.array([self.centre, *self.loads])
        values = seen @ slopes
        middle = np.clip((values.min() + values.max()) / 2, *ends[:, 0])
        first, last = loads[[values.argmin(), values.argmax()]]
        below = self.region.cut(way, ends[0, 0], middle)
        above = self.region.cut(way, middle, ends[1, 0])
        return [
            (below, (3 * first + last) / 4, [*loads[values <= middle]]),
            (above, (first + 3 * last) / 4, [*loads[values >= middle]]),
        ]


@dataclass(frozen=True, eq=False)
class Existence:
    cells: list[Cell] | None  # None if the proof has failed
    unsolved: np.ndarray | None = None  # a load at which Newton's method has found no solution
    loads: list[np.ndarray] = field(default_factory=list)  # that lie far out


def _unsolved(model: Model, loads: list[np.ndarray]) -> np.ndarray | None:
    """One of the loads that seems to have no solution at all, so that no cut can help."""
    predictor = model.predictor
    given = predictor.given(np.array(loads[: AC.tried_loads]))
    found = solve_near(predictor.equations, given, model.expansion.at).found
    return None if found.all() else loads[int(found.argmin())]


def _stray(predictor: AcPredictor, cells: list[Cell], loads: list[np.ndarray]) -> np.ndarray | None:
    """One of the loads whose solution, as it is reached from the idle grid, lies in no cell.

    Each cell is grown around such a solution. Further out it might hold another one.
    """
    solutions = predictor.power_flow(np.array(loads))
    for k, load in enumerate(loads):
        if not any(cell.holds(solutions.at(k)) for cell in cells):
            return load
    return None


def prove_existence(known: KnownBounds, most_parts: int, clock: Clock) -> Existence:
    predictor = known.predictor
    domain = known.domain
    assert isinstance(predictor, AcPredictor)
    corners = domain.pull_inside(np.array([domain.lower, domain.upper]))
    loads = [*corners, *domain.sample(known.thresholds.samples_of_ranges, np.random.default_rng(0))]
    whole = Region.whole(known)
    count = len(predictor.inputs(domain.centre))
    sizes = intervals.size(whole.cheap_ranges(Affine(np.eye(count), np.zeros(count))))
    waiting = [(whole, domain.centre, loads)]
    cells: list[Cell] = []
    far_out = [*corners]
    while waiting:
        parts = len(cells) + len(waiting)
        can_cut = whole.program is not None and parts < most_parts
        # With no cut left, the largest region goes first, since one failure ends the search.
        region, centre, loads = waiting.pop(-1 if can_cut else 0)
        model = Model.around(predictor, sizes, centre)
        if model is None:
            return Existence(None, centre, far_out)
        if model.local_in_time(clock) is None:
            return Existence(None, None, far_out)
        affine = _first_ranges(region, model, clock)
        if affine is None:
            continue
        attempt = _Attempt(region, model, centre, affine, loads.copy())
        before = clock.work
        cell = attempt.cell(region is whole, clock)
        unsolved = None if cell else _unsolved(model, [*corners, *attempt.loads[len(loads) :]])
        # A moved expansion reaches further, but leaves a wide cell, which every goal must then cut.
        cheap = clock.work - before < AC.work_of_cheap_try
        cuts_first = can_cut and cheap and parts < AC.few_parts
        if cell is None and unsolved is None and not cuts_first:
            cell = attempt.centred_cell(clock)
        far_out += attempt.loads[len(loads) :]
        if unsolved is not None:
            return Existence(None, unsolved, far_out)
        if cell is not None:
            cells.append(cell)
            continue
        if clock.expired or not can_cut:
            return Existence(None, None, far_out)
        waiting += attempt.halves(clock)
    stray = _stray(predictor, cells, far_out[: AC.tried_loads])
    if stray is not None:
        return Existence(None, None if predictor.power_flow(stray).found else stray, far_out)
    return Existence(cells, None, far_out)
