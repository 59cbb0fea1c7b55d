"""Metrics that are the largest of weights·(p̂_g - p_g), where p_g is optimal: (28)-(30).

"p_g is optimal" can be said, or weakened, in four ways, and each gives a polytope:

- within the generator limits, or feasible: two relaxations, whose maxima are still proven bounds.
  For ν_opt the second is exact, because maximising c·p̂_g - c·p_g makes p_g the cheapest.
- in one critical region: exact there, and the regions cover the domain.
- by the KKT conditions, as in the paper.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.kkt import check_constants, kkt_polytope
from opfcert.encoding.objective import Bound, Objective, Polytope
from opfcert.errors import InputError
from opfcert.networks.attack import Terms, worst_load
from opfcert.networks.errors import errors, percent_per_mw
from opfcert.power.dc.dcopf import is_feasible
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Optima, Regions, feasible_load, feasible_pairs
from opfcert.power.moved_limits import with_finite_limits
from opfcert.search.problem import Goal
from opfcert.verify.cache import ProofCache
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.question import Question
from opfcert.verify.settings import Settings


class Optimality(Question):
    unit = "%"
    needs_optimum = True
    reference = 1.0  # the cost in $/h of which ν_opt is a share

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        super().__init__(cache, settings)
        self.kkt = self.settings.method == "kkt"
        if self.kkt and self.grid.curves is not None:
            raise InputError(
                "the method kkt is the paper's, for linear costs; leave --method out, "
                "or pass --linear-costs"
            )
        self.bounded = with_finite_limits(self.grid, cache.domain.lower, cache.domain.upper)
        self.remarks: set[str] = set()
        self.obstacle = ""  # why its goals overestimate, if they do

    @abstractmethod
    def weights(self, elements: np.ndarray) -> np.ndarray:
        """A row for each goal."""

    @abstractmethod
    def without_kkt(self, known: Bound, limits: Limits, clock: Clock) -> Iterator[Goal]:
        """The goals that tie p_g to the load under the method `regions`."""

    @property
    def elements(self) -> np.ndarray:
        return np.flatnonzero(percent_per_mw(self.grid) > 0)

    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        return errors(self.cache.predictor, load_mw, optimal, self.reference)[self.metric]

    def _least(self, weights: np.ndarray) -> float:
        """The smallest weights·p_g within the generator limits."""
        grid = self.bounded
        return float(np.minimum(weights * grid.gen_min, weights * grid.gen_max).sum())

    def _within_limits(self, weights: np.ndarray) -> Objective:
        return self.cache.known.objective(weights, 0.0, -self._least(weights))

    def _on_optima(self, weights: np.ndarray, optima: Optima, walls: bool = True) -> Objective:
        """The objective with p_g among one region's optima.

        Without its `walls`, a region's optima go on over the whole domain.
        """
        slope = optima.slope
        offset = optima.offset
        ways = optima.ways
        reach = optima.reach
        matrix, limit = optima.rows() if walls else (np.zeros((0, 0)), np.zeros(0))
        polytope = Polytope(
            matrix, np.full(len(limit), -np.inf), limit, np.zeros(len(reach)), reach
        )
        least = weights @ offset - optima.blur_mw * np.abs(weights).sum()
        objective = self.cache.known.objective(weights, -(weights @ slope), -least)
        return replace(objective, on_extras=-(weights @ ways), polytope=polytope)

    def _in_region(self, weights: np.ndarray, regions: Regions, index: int) -> Objective:
        return self._on_optima(weights, regions.optima(index))

    def _as_it_is(self, known: Bound) -> Goal:
        return self.cache.formulation.goal(known.value, lambda: known.of)

    def _by_regions(self, known: Bound, regions: Regions, clock: Clock) -> Iterator[Goal]:
        """A region may keep p_g away from its limit, and then starts from a lower bound."""
        cache = self.cache
        weights = known.of.on_outputs
        for index in range(len(regions)):
            if clock.expired:
                yield self._as_it_is(known)  # stands for the remaining regions
                return
            (bound,) = cache.known.carried(
                known, self._on_optima(weights, regions.optima(index), False)
            )
            yield cache.formulation.goal(bound, partial(self._in_region, weights, regions, index))

    def _over(self, known: Bound, polytope: Polytope) -> Goal:
        """The first of the polytope's extra variables are p_g."""
        weights = known.of.on_outputs
        on_extras = -np.pad(weights, (0, len(polytope.lo) - len(weights)))
        objective = self.cache.known.objective(weights, 0.0, 0.0)
        objective = replace(objective, on_extras=on_extras, polytope=polytope)
        return self.cache.formulation.goal(
            self.cache.known.carried(known, objective)[0], lambda: objective
        )

    def _feasible(self, limits: Limits) -> Polytope:
        return Polytope(*feasible_pairs(limits), self.bounded.gen_min, self.bounded.gen_max)

    def _exactly(self, known: Bound, regions: Regions, clock: Clock) -> Iterator[Goal]:
        if not self.kkt:
            return self._by_regions(known, regions, clock)
        return iter([self._over(known, self.cache.optima.kkt_conditions(regions))])

    def _with_many_regions(self, known: Bound, clock: Clock) -> Iterator[Goal]:
        """If even a long list of regions is not complete, any feasible dispatch is allowed."""
        cache = self.cache
        regions = cache.optima.regions(clock)
        if regions is not None:
            yield from self._exactly(known, regions, clock)
            return
        self.obstacle = "not all critical regions could be listed"
        self.remarks.add(
            f"Not all critical regions could be listed, so the upper bound of {self.symbol} "
            "allows any feasible dispatch."
        )
        limits = self._tying_limits(clock)
        yield self._as_it_is(known) if limits is None else self._over(known, self._feasible(limits))

    def _tying_limits(self, clock: Clock) -> Limits | None:
        """The limits that tie p_g to the load, or None if the grid is too large for that."""
        limits = self.cache.optima.limits(clock)
        if limits is not None:
            columns = self.grid.n_load + len(limits.h) * self.kkt + self.grid.n_gen
            if len(limits.h) * columns <= self.cache.thresholds.dispatch_entries:
                return limits
        hurried = limits is None and self.cache.optima.fits
        self.obstacle = "the grid is too large to tie p_g to the load" + " in time" * hurried
        self.remarks.add(f"In {self.symbol}, {self.obstacle}.")
        return None

    def _finer(self, clock: Clock, known: Bound) -> Iterator[Goal]:
        """The goals that tie p_g to the load."""
        limits = self._tying_limits(clock)
        if limits is None:
            yield self._as_it_is(known)
        elif self.settings.big_m is not None:
            constants = np.full(len(limits.h), self.settings.big_m)
            yield self._over(known, kkt_polytope(limits, constants, constants))
        elif self.kkt:
            yield from self._with_many_regions(known, clock)
        else:
            yield from self.without_kkt(known, limits, clock)

    def _first_bounds(self, rows: np.ndarray) -> np.ndarray:
        """An upper bound for each row of weights, with p_g anywhere within the generator limits."""
        least = np.array([self._least(weights) for weights in rows])
        return self.cache.known.cheap_bound(self.cache.known.objective(rows, 0.0, -least))

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        return self._first_bounds(self.weights(elements)).reshape(-1, len(elements)).max(axis=0)

    @cached_property
    def _inner_load(self) -> np.ndarray:
        domain = self.cache.domain
        if not self.cache.optima.fits and is_feasible(self.grid, domain.centre):
            return domain.centre
        return domain.pull_inside(feasible_load(Limits.of(self.grid, domain), domain))

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        cache = self.cache
        rows = self.weights(elements)
        limits = cache.optima.climbable(clock)
        if limits is None:
            return starts[0]
        aims = Terms(rows, np.zeros((len(rows), 1)), np.zeros(len(rows)))
        return worst_load(
            cache.predictor, cache.domain, starts, aims, clock, limits, cache.known.wide
        )

    def inward(self, load_mw: np.ndarray) -> Iterator[np.ndarray]:
        """A worst load often lies on the edge of feasibility, or a rounding error beyond it. Then
        it moves toward a load that is safely feasible, no further than it must."""
        load_mw = self.cache.domain.pull_inside(load_mw)
        yield load_mw
        for share in (1e-8, 1e-6, 1e-3, 1.0):
            yield load_mw + share * (self._inner_load - load_mw)

    def notes(self, found: Guarantee) -> list[str]:
        notes = ["ν_dist and ν_opt cover the loads that have a feasible dispatch."]
        big_m = self.settings.big_m
        if big_m is not None:
            passed = check_constants(self.grid, np.array(found.witness_mw), big_m)
            notes.append(
                f"UNSOUND: {self.symbol} rests on the guess M = {big_m:g}, which "
                f"{'does not bind' if passed else 'BINDS'} at the witness."
            )
        return notes + sorted(self.remarks)
