"""ν_dist, (26): the worst distance from an optimal dispatch, as a share of a generator's range."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.objective import Bound
from opfcert.networks.errors import percent_per_mw
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.power.dc.bases import label
from opfcert.power.dc.curved_regions import kind_of_regions
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.optimal_range import optimal_range
from opfcert.search.lp.dives import Dives
from opfcert.search.problem import Goal
from opfcert.verify.cache import ProofCache
from opfcert.verify.optimality import Optimality
from opfcert.verify.question import Allowance, Witness
from opfcert.verify.settings import Settings


class Distance(Optimality):
    metric = "dist"
    symbol = "ν_dist"

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        super().__init__(cache, settings)
        self.remarks.add("Where the optimum is not unique, ν_dist is the worst over all optima.")

    def weights(self, elements: np.ndarray) -> np.ndarray:
        rows = np.diag(percent_per_mw(self.grid))[elements]
        return np.vstack([rows, -rows]) if len(rows) else np.zeros((1, self.grid.n_gen))

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        size = float(rounding.reach(self.weights(self.elements)).max())
        return Allowance(self, size, margin=size)

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness] | None:
        grid = predictor.grid
        predicted = predictor.dispatch(load_mw)
        ends = optimal_range(grid, load_mw)
        if ends is None:
            return None
        above, below = np.array([predicted - ends[0], ends[1] - predicted]) * percent_per_mw(grid)
        return [
            Witness(float(above[k]), load_mw, "above the optimum", k)
            if above[k] >= below[k]
            else Witness(float(below[k]), load_mw, "below the optimum", k, sign=-1)
            for k in elements.tolist()
        ]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        """Most are dismissed with p_g anywhere within the generator limits."""
        rows = self.weights(elements)
        for weights, bound in zip(rows, self._first_bounds(rows), strict=True):
            objective = partial(self._within_limits, weights)
            yield self.cache.formulation.rough_goal(bound, objective, partial(self._finer, clock))

    def without_kkt(self, known: Bound, limits: Limits, clock: Clock) -> Iterator[Goal]:
        regions = self.cache.optima.regions(clock, few=True)
        if regions is not None:
            yield from self._exactly(known, regions, clock)
            return
        # What is proven of feasible dispatches caps the finer goals, and carries no further.
        feasible = self._over(known, self._feasible(limits))
        yield replace(feasible, refine=lambda _: self._with_many_regions(known, clock))

    def improve(self, witness: Witness, elements: np.ndarray, clock: Clock) -> Witness:
        """Walk uphill from a witness of ν_dist, from one critical region to the next."""
        cache = self.cache
        load_mw = witness.load_mw
        if witness.element is None or not cache.known.fits:
            return witness
        limits = cache.optima.climbable(clock)
        if limits is None:
            return witness
        for _ in range(cache.thresholds.walked_regions):
            if clock.expired or not (served := label(limits, load_mw[None])[1]):
                break
            weights = witness.sign * self.weights(np.array([witness.element]))[0]
            regions = kind_of_regions(limits)(limits, cache.domain, list(served))
            program = cache.formulation.program(self._in_region(weights, regions, 0))
            if program.matrix.size > cache.thresholds.tableau_entries:
                break
            start = program.lo[: len(program.cost)].copy()
            start[: len(program.inputs)] = cache.domain.inputs_at(load_mw)[program.inputs]
            step = Dives(program).polish(start[None], 1, clock)
            clock.spend(step.work + 1e-4 * self.grid.n_bus)
            if step.point is None or step.value <= witness.value + 1e-5 * abs(witness.value):
                break
            found = self.replay(cache.predictor, elements, cache.known.load_at(program, step.point))
            if found.value <= witness.value:
                break
            # The walk ended at a wall, and a little further on lies the next region.
            load_mw = cache.domain.pull_inside(found.load_mw + 1e-3 * (found.load_mw - load_mw))
            witness = found
        return witness

    def obstacles(self) -> list[str]:
        near_tie = "prices lie too near a tie to tell, so the upper end covers both readings"
        return [self.obstacle] if self.obstacle else [near_tie, *super().obstacles()]
