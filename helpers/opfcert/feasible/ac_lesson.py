"""The recipe `feasible` on the AC grid. A proof is tried only once no climb breaks a limit."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.feasible import float32
from opfcert.feasible.lesson import FeasibleLesson, Round
from opfcert.feasible.proofs import Breach, breaches_of
from opfcert.learning.ac_lesson import METRICS, AcLesson
from opfcert.learning.tuning import AC_LESSON, ROUNDS
from opfcert.networks.network import Network
from opfcert.networks.setpoints import bind_ac
from opfcert.power.ac.limits import MW_PER_PERCENT
from opfcert.power.ac.opf import optimal_setpoints
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.tolerances import GATE
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.ac.reduction import least_delta
from opfcert.verify.question import Question

NO_SOLUTION = "existence of a power flow"


class FeasibleAc(AcLesson, FeasibleLesson):
    growth = AC_LESSON.growth

    def __init__(self, grid: Grid, domain: Domain, samples: int, jobs: int = 1):
        super().__init__(grid, domain, samples, jobs)
        self.reserves_mw = np.zeros(len(self.sides.limit))
        self._stride = max(grid.n_bus, grid.n_line, grid.n_gen)  # of places, for each metric
        self._weights = np.where(self.sides.metric == "voltage", MW_PER_PERCENT, 1.0)

    @cached_property
    def places(self) -> np.ndarray:
        return (
            self._stride * np.array([*map(METRICS.index, self.sides.metric)]) + self.sides.element
        )

    @cached_property
    def passed_over(self) -> np.ndarray:
        """The limits on a set-point itself, which its clamp keeps."""
        first = self.equations.places.dispatch[0]
        return abs(self.sides.rows[:, :first]).sum(axis=1) == 0

    @cached_property
    def widest_mw(self) -> np.ndarray:
        """Less than half of the room between an element's two limits."""
        both = np.bincount(self.places, self.sides.limit)[self.places]
        alone = np.bincount(self.places)[self.places] == 1
        return np.where(alone, np.inf, AC_LESSON.widest_share * both) * ~self.passed_over

    @property
    def least_mw(self) -> np.ndarray:
        """New labels are dear, so a limit that a label comes near need not fail first."""
        return AC_LESSON.least_reserve * self.typical_mw * self.near

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        return optimal_setpoints(self.equations, load_mw, self.reserves_mw, self.jobs)

    def _climbed(
        self, network: Network, domain: Domain, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limits that hard loads come nearest, and for each the worst load and its excess."""
        hard = self.hard_loads(2 * AC_LESSON.surveyed_loads, rng)
        loads = domain.pull_inside(np.vstack([hard, self.rare_loads(network, len(hard), rng)]))
        scores = -self.room(self.predicted(network, loads), loads)
        nearest = np.argsort(np.where(self.passed_over, np.inf, -scores.max(axis=0)))
        rows = nearest[: min(AC_LESSON.surveyed_limits, (~self.passed_over).sum())]
        starts = np.argsort(-scores[:, rows], axis=0)[list(AC_LESSON.surveyed_ranks)]
        found, excess = self.peaks(
            network, domain, loads[starts.ravel()], np.tile(rows, len(starts))
        )
        best = np.ravel_multi_index(
            (excess.reshape(starts.shape).argmax(axis=0), np.arange(len(rows))), starts.shape
        )
        return rows, found[best], excess[best]

    def _proven(self, cache: AcCache, questions: list[Question]) -> list[Breach]:
        with Clock(None, ROUNDS.deciding_work).running() as clock:
            cache.prove_existence(cache.thresholds.parts, clock)
        if cache.cells is None:
            load = cache.domain.centre if cache.unsolved is None else cache.unsolved
            return [Breach(-1, NO_SOLUTION, 0.0, math.inf, load)]
        firsts = {question: self._stride * k for k, question in enumerate(questions)}
        return breaches_of(firsts, cache.domain.centre[None])

    def examined(
        self, network: Network, grid: Grid, domain: Domain, engine: Engine, rng: np.random.Generator
    ) -> Round:
        rows, loads, excess = self._climbed(network, domain, rng)
        # Our own climbs have been made, and the proofs would only repeat them.
        engine = replace(engine, thresholds=replace(engine.thresholds, climbed_sides=0))
        cache = AcCache.of(real := bind_ac(network, grid), domain, engine)
        cache.tighten(Clock())
        error, drift = (
            float32.output_error(network, domain, cache.bounds),
            np.zeros(len(self.taught)),
        )
        drift[self.taught] = error
        cache.predictor = replace(real, drift=drift)
        reach = (
            np.abs(self.effects.T)
            @ (error / np.maximum(self.outputs.factor, 1e-12))
            * ~self.passed_over
        )
        questions, found = [kind(cache) for kind in AC_METRICS.values()], []
        for row, load_mw, over in zip(
            rows, loads, (excess + reach[rows]) / self._weights[rows], strict=True
        ):
            question = questions[self.places[row] // self._stride]
            if over > GATE:
                name = question.name(int(self.sides.element[row]))
                found.append(
                    Breach(
                        int(self.places[row]),
                        name,
                        float(over),
                        math.inf,
                        load_mw,
                        metric=question.metric,
                    )
                )
        proven = not found
        found = found or self._proven(cache, questions)
        found = [b._replace(load_mw=b.load_mw[: grid.n_load]) for b in found]
        unknown = 0.0 if proven and cache.cells is not None else math.inf
        brackets = {
            metric: np.max(
                [(0.0, unknown), *((b.lower, b.upper) for b in found if b.metric == metric)], axis=0
            ).tolist()
            for metric in METRICS
        }
        by_place = np.zeros(len(METRICS) * self._stride)
        np.maximum.at(by_place, self.places, reach)
        return Round(network, found, by_place, brackets)

    def unservable(self, grid: Grid, witnesses: list[np.ndarray]) -> np.ndarray | None:
        if not witnesses:
            return None
        failed = np.isnan(
            optimal_setpoints(self.equations, np.array(witnesses), jobs=self.jobs)[:, 0]
        )
        return witnesses[int(failed.argmax())] if failed.any() else None

    def advice(
        self, last: Round, grid: Grid, domain: Domain, engine: Engine, unservable: np.ndarray | None
    ) -> dict[str, Any]:
        """A δ that lets IPOPT serve that load, or else one at which the network is proven."""

        def holds(small: Domain) -> bool:
            if unservable is None:
                rng = np.random.default_rng(0)
                return not self.examined(last.network, grid, small, engine, rng).breaches
            loads = small.pull_inside(np.array([unservable, small.lower, small.upper]))
            return self.unservable(grid, [*loads]) is None

        load_mw = None if unservable is None else unservable.tolist()
        return {"delta": least_delta(grid, domain, holds), "unservable_mw": load_mw}
