"""The recipe `feasible` on the DC grid."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opfcert.certificates.making import prove
from opfcert.clock import Clock
from opfcert.feasible import float32
from opfcert.feasible.clamps import ceilings_mw
from opfcert.feasible.gate import gated_metrics
from opfcert.feasible.hunts import Hunter, worth_hunting
from opfcert.feasible.labels import dispatch_within
from opfcert.feasible.lesson import FeasibleLesson, Round
from opfcert.feasible.proofs import NO_BROKEN_LIMIT, breaches
from opfcert.feasible.unservable import require_servable, unservable_load
from opfcert.learning.dc_lesson import DcLesson
from opfcert.learning.hard_loads import breaking_loads, costly_loads, neuron_loads
from opfcert.learning.lesson import Known
from opfcert.learning.tuning import HUNTS, ROUNDS
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor, bind
from opfcert.power.dc.regions import binding_limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.cache import ProofCache
from opfcert.verify.settings import Settings


class FeasibleDc(DcLesson, FeasibleLesson):
    require: Mapping[str, float] = NO_BROKEN_LIMIT

    def __init__(self, grid: Grid, domain: Domain, samples: int, jobs: int = 1):
        super().__init__(grid, domain, samples, jobs)
        self.reserves_mw = np.zeros(len(self.limits.h))
        self._near_misses = np.zeros(len(self.limits.h), dtype=bool)

    @staticmethod
    def require_servable(grid: Grid, domain: Domain) -> None:
        require_servable(grid, unservable_load(binding_limits(grid, domain, Clock()), domain))

    @property
    def places(self) -> np.ndarray:
        """A line that has no row fails only where another row does."""
        gens = np.arange(self.grid.n_gen)
        lines = self.grid.n_gen + np.arange(self.grid.n_line)
        return np.concatenate([gens, gens, lines, lines])[self.limits.number]

    @property
    def allowed_mw(self) -> np.ndarray:
        of_gens, of_lines = (self.require.get(metric, np.inf) for metric in ("gen", "line"))
        return np.where(self.places < self.grid.n_gen, of_gens, of_lines)

    def state(self) -> np.ndarray:
        return self._near_misses

    def restore(self, state: np.ndarray) -> None:
        self._near_misses = state

    @property
    def widest_mw(self) -> np.ndarray:
        grid = self.grid
        unclamped = (np.arange(grid.n_gen) == grid.slack) | (not self.clamped)
        of_gens = unclamped * grid.gen_range / 2
        return np.append(of_gens, np.full(grid.n_line, np.inf))[self.places]

    def ceilings(self) -> np.ndarray:
        return ceilings_mw(self.limits, self.reserves_mw)[self.taught]

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        return dispatch_within(self.limits, self.reserves_mw, load_mw)

    def _hunted(
        self, predictor: Predictor, count: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """The peaks of a few limits, drawn half by their reserves and half from near misses."""
        reserves = self.reserves_mw
        if not worth_hunting(self.limits, reserves):
            return []
        hunter = Hunter(predictor, self.domain, self.limits, rng)
        chance = reserves / reserves.sum() + self._near_misses / max(self._near_misses.sum(), 1)
        rows = rng.choice(len(reserves), HUNTS.hunts_per_epoch, p=chance / chance.sum())
        return [
            load for row in rows for load in hunter.peaks(row, int(HUNTS.share_per_hunt * count))
        ]

    def witnesses(
        self, network: Network, known: Known, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The distance from the optimum does not matter here, so no climb goes for it."""
        predictor = bind(network, self.grid)
        fresh = neuron_loads(predictor.core, self.domain, len(known[0]), rng)
        loads = np.vstack([known[0], fresh])
        costly = int(HUNTS.cost_share * count)
        problem = (predictor, self.domain, self.limits)
        peaks = self._hunted(predictor, count, rng)
        rest = count - costly - len(peaks)
        breaking = breaking_loads(*problem, loads, rest, rng, HUNTS.climbs_per_witness)
        return np.vstack([breaking, *peaks, costly_loads(*problem, loads[::3], costly, rng)])

    def _summits(self, predictor: Predictor, rng: np.random.Generator) -> list[np.ndarray]:
        """That of each limit, or none while reserves are narrow. Notes the near misses."""
        if not worth_hunting(self.limits, self.reserves_mw):
            return []
        loads = Hunter(predictor, self.domain, self.limits, rng).summits()
        room = self.limits.room(predictor.dispatch(loads), loads).min(axis=0)
        self._near_misses = room < HUNTS.near_miss_share * self.reserves_mw
        return list(loads)

    def examined(
        self, network: Network, grid: Grid, domain: Domain, engine: Engine, rng: np.random.Generator
    ) -> Round:
        """Short proofs of the whole metrics come first, because they find the worst loads."""
        real = bind(network, grid)
        summits = self._summits(real, rng)
        cache = ProofCache(real, domain, engine, worst_loads=[*summits])
        metrics = gated_metrics(grid, domain)
        settings = Settings(
            metrics, gap=ROUNDS.record_gap, work_limits=dict.fromkeys(metrics, ROUNDS.record_work)
        )
        proven = prove(cache, network, real, settings).guarantees
        reach = float32.reach_mw(network, cache)
        strict = replace(real, grid=float32.drawn_in(grid, reach))
        cache = ProofCache(
            strict, domain, engine, cache.known.bounds, worst_loads=cache.worst_loads
        )
        found = breaches(cache, bool(summits), self.require)
        brackets = {name: [g.lower, g.upper if g.sound else math.inf] for name, g in proven.items()}
        if not found:
            for metric, most in self.require.items():
                brackets[metric] = [min(end, most) for end in brackets[metric]]
        return Round(network, found, reach, brackets)

    def unservable(self, grid: Grid, witnesses: list[np.ndarray]) -> None:
        for load_mw in witnesses:
            require_servable(grid, load_mw)
