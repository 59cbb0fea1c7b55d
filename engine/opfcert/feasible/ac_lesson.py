"""The recipe `feasible` on the AC grid. A proof is tried only once no climb breaks a limit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.feasible import float32
from opfcert.feasible.lesson import FeasibleLesson, Round
from opfcert.feasible.proofs import Breach, breaches_of, doubtful_limits
from opfcert.learning.ac_lesson import METRICS, AcLesson
from opfcert.learning.tuning import AC_LESSON, ROUNDS
from opfcert.networks.network import Network
from opfcert.networks.setpoints import bind_ac
from opfcert.power.ac.limits import WEIGHTS
from opfcert.power.ac.opf import Starts
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.tolerances import GATE
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.ac.metrics import AC_METRICS, AcViolation
from opfcert.verify.question import Question
from opfcert.verify.reduction import least_delta

NO_SOLUTION = "existence of a power flow"


class FeasibleAc(AcLesson, FeasibleLesson):
    require: Mapping[str, float] = dict.fromkeys(METRICS, 0.0)
    growth = AC_LESSON.growth
    min_growth = AC_LESSON.min_growth
    sure_growth = AC_LESSON.sure_growth
    unclamped: np.ndarray | bool = False  # of each output, whether it is an exception to `clamped`

    def __init__(self, grid: Grid, domain: Domain, samples: int, jobs: int = 1):
        super().__init__(grid, domain, samples, jobs)
        self._starts = Starts()
        self._work = AC_LESSON.first_work
        self._cleared = set[int]()
        self._stride = max(grid.n_bus, grid.n_line, grid.n_gen)  # of places, for each metric
        self._weights = np.array([WEIGHTS[metric] for metric in self.sides.metric])

    @cached_property
    def places(self) -> np.ndarray:
        return (
            self._stride * np.array([*map(METRICS.index, self.sides.metric)]) + self.sides.element
        )

    @cached_property
    def allowed_mw(self) -> np.ndarray:
        return self._weights * [self.require.get(metric, np.inf) for metric in self.sides.metric]

    def state(self) -> tuple[float, list[int]]:
        return self._work, sorted(self._cleared)

    def restore(self, state: tuple[float, list[int]]) -> None:
        self._work, cleared = state
        self._cleared = set(cleared)

    @cached_property
    def passed_over(self) -> np.ndarray:
        """The limits on a set-point itself, if it is fixed or a clamp keeps them."""
        free = np.logical_or(self.unclamped, not self.clamped)
        can_break = (self.effects.T * free).any(axis=1)
        return self.equations.takes_only_setpoints(self.sides.rows) & ~can_break

    @cached_property
    def widest_mw(self) -> np.ndarray:
        """Each reserve stays below half of the room between its element's two limits."""
        both = np.bincount(self.places, self.sides.limit)[self.places]
        alone = np.bincount(self.places)[self.places] == 1
        return np.where(alone, np.inf, AC_LESSON.widest_share * both) * ~self.passed_over

    @property
    def least_mw(self) -> np.ndarray:
        """New labels are dear, so a limit that a label comes near need not fail first."""
        return AC_LESSON.least_reserve * self.typical_mw * self.near

    @property
    def label_error_mw(self) -> float:
        """A label's voltage is rounded to a limit that it nearly meets, which moves some Mvar."""
        return AC_LESSON.least_reserve * self.typical_mw

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        return self.optimum(load_mw, self.reserves_mw, self._starts)

    def _of_rows(self, active: Domain) -> Domain:
        """The domain of our rows of loads, for this one of the active loads."""
        return self.loads.domain(active) if self.loads.independent else active

    def _climbed(
        self, network: Network, domain: Domain, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limits that hard loads come nearest, and for each the worst load and its excess."""
        hard = self.hard_loads(2 * AC_LESSON.surveyed_loads, rng)
        loads = domain.pull_inside(np.vstack([hard, self.rare_loads(network, len(hard), rng)]))
        scores = -self.room(self.predicted(network, loads), loads)
        nearest = np.argsort(np.where(self.passed_over, np.inf, -scores.max(axis=0)))
        rows = nearest[: min(AC_LESSON.surveyed_limits, (~self.passed_over).sum())]
        ranked = np.argsort(-scores[:, rows], axis=0)[list(AC_LESSON.surveyed_ranks)]
        starts = loads[ranked.ravel()]
        aims = np.tile(np.arange(len(rows)), len(ranked))
        summits = loads[ranked[0]]
        heights = scores[:, rows].max(axis=0)
        reserves = np.maximum(self.reserves_mw[rows], AC_LESSON.least_reserve * self.typical_mw)
        chance = 1 / (3 + np.arange(len(rows))) ** 2
        for _ in range(1 + AC_LESSON.waves if len(rows) else 0):
            found, excess = self.peaks(network, domain, starts, rows[aims])
            for k in np.argsort(excess):
                if excess[k] > heights[aims[k]]:
                    summits[aims[k]] = found[k]
                    heights[aims[k]] = excess[k]
            # Half of the next climbs start anywhere, and half at a summit with some loads changed.
            count = AC_LESSON.climbs_per_wave
            aims = rng.choice(np.argsort(-heights / reserves), count, p=chance / chance.sum())
            changed = rng.random(summits[aims].shape) < 2 * rng.random((count, 1))
            starts = np.where(changed, domain.sample(count, rng), summits[aims])
        return rows, summits, heights

    def _question(self, metric: str, cache: AcCache) -> AcViolation:
        """The cells carry float32 through the power flow. That leaves the limits on the set-points
        themselves, and each of those moves in unless it is passed over."""
        question = AC_METRICS[metric](cache)
        sides = question.sides
        drift = cache.predictor.drift + np.zeros(len(self.taught))
        reach = abs(sides.rows[:, -len(drift) :]) @ drift
        moved = self.equations.takes_only_setpoints(sides.rows)
        moved &= ~self.passed_over[self.sides.metric == metric]
        question.sides = replace(sides, limit=sides.limit - reach * moved)
        return question

    def _proven(self, cache: AcCache) -> list[Breach]:
        with Clock(None, ROUNDS.deciding_work).running() as clock:
            cache.prove_existence(cache.thresholds.parts, clock)
        if cache.cells is None:
            load = cache.domain.centre if cache.unsolved is None else cache.unsolved
            return [Breach(-1, NO_SOLUTION, 0.0, math.inf, load)]
        firsts: dict[Question, int] = {
            self._question(name, cache): self._stride * k for k, name in enumerate(METRICS)
        }
        limits = list(doubtful_limits(firsts, cache.domain.centre[None], self.require))
        found = breaches_of(limits, self._work, self._cleared)
        if any(breach.stubborn for breach in found):
            self._work = min(AC_LESSON.work_factor * self._work, ROUNDS.deciding_work)
        return found

    def _broken(
        self, network: Network, cache: AcCache, reach: np.ndarray, rng: np.random.Generator
    ) -> list[Breach]:
        """The limits that the climbs alone break. They have no upper bounds."""
        found = []
        climbed = self._climbed(network, self._of_rows(cache.active), rng)
        for row, load_mw, excess in zip(*climbed, strict=True):
            metric = str(self.sides.metric[row])
            place = int(self.places[row])
            over = float((excess + reach[place] - self.allowed_mw[row]) / self._weights[row])
            if over > GATE:
                name = AC_METRICS[metric](cache).name(int(self.sides.element[row]))
                found.append(Breach(place, name, over, math.inf, load_mw, metric=metric))
        return found

    def _in_float32(
        self, network: Network, grid: Grid, domain: Domain, engine: Engine
    ) -> tuple[AcCache, np.ndarray]:
        """A cache whose proofs allow for float32; and about what that adds at each place."""
        cache = AcCache(bind_ac(network, grid), domain, engine)
        cache.known.tighten(Clock())
        drift = float32.setpoint_error(network, cache, self.taught)
        cache.allow_drift(drift)
        reach = np.zeros(len(METRICS) * self._stride)
        shares = drift[self.taught] / np.maximum(self.outputs.factor, 1e-12)
        np.maximum.at(reach, self.places, shares @ np.abs(self.effects) * ~self.passed_over)
        return cache, reach

    def examined(
        self, network: Network, grid: Grid, domain: Domain, engine: Engine, rng: np.random.Generator
    ) -> Round:
        # The proofs would only repeat our own climbs.
        engine = replace(engine, thresholds=replace(engine.thresholds, climbed_sides=0))
        cache, reach = self._in_float32(network, grid, domain, engine)
        found = self._broken(network, cache, reach, rng) or self._proven(cache)
        unsolved = math.inf if cache.cells is None else 0.0
        brackets = {metric: [0.0, most + unsolved] for metric, most in self.require.items()}
        for breach in found:
            if breach.name != NO_SOLUTION:
                most = self.require[breach.metric]
                ends = breach.lower + most * breach.broken, breach.upper + most
                brackets[breach.metric] = np.maximum(brackets[breach.metric], ends).tolist()
        width = len(self.domain.lower)
        found = [breach._replace(load_mw=breach.load_mw[:width]) for breach in found]
        return Round(network, found, reach, brackets)

    def unservable(self, grid: Grid, witnesses: list[np.ndarray]) -> np.ndarray | None:
        if not witnesses:
            return None
        failed = np.isnan(self.optimum(np.array(witnesses))[:, 0])
        return witnesses[int(failed.argmax())] if failed.any() else None

    def advice(
        self, last: Round, grid: Grid, domain: Domain, engine: Engine, unservable: np.ndarray | None
    ) -> dict[str, Any]:
        """A δ that lets IPOPT serve that load, or else one at which the network is proven."""

        def holds(small: Domain, _: float) -> bool:
            if unservable is None:
                rng = np.random.default_rng(0)
                return not self.examined(last.network, grid, small, engine, rng).breaches
            small = self._of_rows(small)
            loads = small.pull_inside(np.array([unservable, small.lower, small.upper]))
            return self.unservable(grid, [*loads]) is None

        load_mw = None if unservable is None else unservable.tolist()
        return {"delta": least_delta(grid, domain, holds), "unservable_mw": load_mw}
