"""ν_dist and ν_opt, (26)-(30): the largest of weights·(p̂_g - p_g), where p_g is optimal.

"p_g is optimal" can be said, or weakened, in four ways, and each gives a polytope:

- within the generator limits, or feasible: two relaxations, whose maxima are still proven bounds.
  For ν_opt the second is exact, because maximising c·p̂_g - c·p_g makes p_g the cheapest.
- in one critical region: exact there, and the regions cover the domain.
- by the KKT conditions: as in the paper, or scaled, where the regions are too many to list.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.learning.attack import worst_load
from opfcert.learning.metrics import percent_per_mw, reference_cost
from opfcert.learning.predictor import Predictor
from opfcert.power.bases import label
from opfcert.power.curved_regions import kind_of_regions
from opfcert.power.limits import Limits
from opfcert.power.regions import Optima, Regions, feasible_load, feasible_pairs
from opfcert.search.dives import Dives
from opfcert.search.problem import Goal
from opfcert.verify.cache import ProofCache
from opfcert.verify.kkt import kkt_polytope, scaled_kkt_polytope
from opfcert.verify.objective import Bound, Objective, Polytope
from opfcert.verify.replay import Witness, distance_at, elements_of, extra_cost_at


class Optimality:
    least = -np.inf

    def __init__(
        self, cache: ProofCache, metric: str, kkt: bool = False, big_m: float | None = None
    ):
        self.cache, self.grid, self.metric = cache, cache.predictor.grid, metric
        self.kkt, self.big_m, self.name = kkt, big_m, self.grid.gen_name
        self.bounded = self.grid.bounded(cache.domain.lower, cache.domain.upper)
        self.notes: set[str] = set()
        self.obstacle = ""  # why its goals overestimate, if they do
        self.elements = elements_of(self.grid, metric)
        if metric == "opt":
            self.reference, where = reference_cost(self.grid, cache.domain)
            self.notes.add(f"ν_opt is a share of {self.reference:.8g} $/h, the cost at {where}.")

    def _weights(self, elements: np.ndarray) -> np.ndarray:
        if self.metric == "opt":
            return 100 * self.grid.cost[None] / self.reference
        rows = np.diag(percent_per_mw(self.grid))[elements]
        return np.vstack([rows, -rows]) if len(rows) else np.zeros((1, self.grid.n_gen))

    def _least(self, weights: np.ndarray) -> float:
        """The smallest weights·p_g within the generator limits."""
        grid = self.bounded
        return float(np.minimum(weights * grid.gen_min, weights * grid.gen_max).sum())

    def _objective(
        self,
        weights: np.ndarray,
        on_loads: np.ndarray | float = 0.0,
        constant: float = 0.0,
        on_extras: np.ndarray | None = None,
        polytope: Polytope | None = None,
    ) -> Objective:
        """weights·p̂_g less the other terms, which together stand for weights·p_g."""
        share, grid = weights[self.grid.slack], self.grid
        on_extras = np.zeros(0) if on_extras is None else -on_extras
        constant = share * grid.shunt_mw.sum() - constant
        return Objective(
            weights, np.full(grid.n_load, share) - on_loads, constant, on_extras, polytope
        )

    def _within_limits(self, weights: np.ndarray) -> Objective:
        return self._objective(weights, constant=self._least(weights))

    def _with_dispatch(self, weights: np.ndarray, polytope: Polytope) -> Objective:
        on_extras = np.pad(weights, (0, len(polytope.lo) - len(weights)))
        return self._objective(weights, on_extras=on_extras, polytope=polytope)

    def _on_optima(self, weights: np.ndarray, optima: Optima, walls: bool = True) -> Objective:
        """Without its `walls`, a region's optima go on over the whole domain."""
        slope, offset, ways, reach = optima.slope, optima.offset, optima.ways, optima.reach
        matrix, limit = optima.rows() if walls else (np.zeros((0, 0)), np.zeros(0))
        polytope = Polytope(
            matrix, np.full(len(limit), -np.inf), limit, np.zeros(len(reach)), reach
        )
        least = weights @ offset - optima.blur_mw * np.abs(weights).sum()
        return self._objective(weights, weights @ slope, least, weights @ ways, polytope)

    def _in_region(self, weights: np.ndarray, regions: Regions, index: int) -> Objective:
        return self._on_optima(weights, regions.optima(index))

    def _as_it_is(self, known: Bound) -> Goal:
        return self.cache.goal(known.value, lambda: known.of)

    def _by_regions(self, known: Bound, regions: Regions, clock: Clock) -> Iterator[Goal]:
        """A region may keep p_g away from its limit, and then starts from a lower bound."""
        cache, weights = self.cache, known.of.on_outputs
        for index in range(len(regions)):
            if clock.expired:
                yield self._as_it_is(known)  # stands for the remaining regions
                return
            (bound,) = cache.carried(known, self._on_optima(weights, regions.optima(index), False))
            yield cache.goal(bound, partial(self._in_region, weights, regions, index))

    def _over(self, known: Bound, polytope: Polytope) -> Goal:
        objective = self._with_dispatch(known.of.on_outputs, polytope)
        return self.cache.goal(self.cache.carried(known, objective)[0], lambda: objective)

    def _feasible(self, limits: Limits) -> Polytope:
        return Polytope(*feasible_pairs(limits), self.bounded.gen_min, self.bounded.gen_max)

    def _exactly(self, known: Bound, regions: Regions, clock: Clock) -> Iterator[Goal]:
        if not self.kkt:
            return self._by_regions(known, regions, clock)
        return iter([self._over(known, self.cache.kkt_conditions(regions))])

    def _with_many_regions(self, known: Bound, clock: Clock) -> Iterator[Goal]:
        """If even a long list of regions is not complete, KKT pairs take their place."""
        cache = self.cache
        if (regions := cache.regions(clock)) is not None:
            yield from self._exactly(known, regions, clock)
            return
        limits = cache.limits(clock)
        how, goal = "allows any feasible dispatch", self._over(known, self._feasible(limits))
        if self.grid.curves is None:  # with a quadratic cost, the scaled conditions are not linear
            scaled = self._over(known, scaled_kkt_polytope(limits, cache.domain))
            if self.kkt or (cache.fits and cache.engine.lifts(scaled.program())):
                how, goal = "rests on scaled KKT conditions", scaled
        self.obstacle = "not all critical regions could be listed"
        self.notes.add(
            "Not all critical regions could be listed, so the upper bound of "
            f"ν_{self.metric} {how}."
        )
        yield goal

    def _too_large(self, limits: Limits) -> bool:
        columns = self.grid.n_load + len(limits.h) * self.kkt + self.grid.n_gen
        if large := len(limits.h) * columns > self.cache.thresholds.dispatch_entries:
            self.obstacle = "the grid is too large to tie p_g to the load"
            self.notes.add(f"The grid is too large to tie p_g to the load in ν_{self.metric}.")
        return large

    def _finer(self, clock: Clock, known: Bound) -> Iterator[Goal]:
        """The goals that tie p_g to the load. Each way is tried only if the cheaper ones fail."""
        cache = self.cache
        if self._too_large(limits := cache.limits(clock)):
            yield self._as_it_is(known)
        elif self.big_m is not None:
            constants = np.full(len(limits.h), self.big_m)
            yield self._over(known, kkt_polytope(limits, constants, constants))
        elif self.kkt:
            yield from self._with_many_regions(known, clock)
        elif self.metric == "opt":
            yield self._over(known, self._feasible(limits))
        elif (regions := cache.regions(clock, few=True)) is not None:
            yield from self._exactly(known, regions, clock)
        else:
            # What is proven of feasible dispatches caps the finer goals, and carries no further.
            feasible = self._over(known, self._feasible(limits))
            yield replace(
                feasible, refine=lambda _: self._with_many_regions(known, clock), refine_late=True
            )

    def _first_bounds(self, rows: np.ndarray) -> np.ndarray:
        """On each row of weights, with p_g anywhere within the generator limits."""
        share = rows[:, [self.grid.slack]]
        bounds = self.cache.cheap_bound(rows, share)
        return bounds + (share[:, 0] * self.grid.shunt_mw.sum() - list(map(self._least, rows)))

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        return self._first_bounds(self._weights(elements)).reshape(2, -1).max(axis=0)

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        rows = self._weights(elements)
        for weights, bound in zip(rows, self._first_bounds(rows), strict=True):
            objective = partial(self._within_limits, weights)
            if self.metric == "opt":
                yield from self._finer(clock, Bound(objective(), float(bound)))
            else:
                yield self.cache.rough_goal(bound, objective, partial(self._finer, clock))

    @cached_property
    def _inner_load(self) -> np.ndarray:
        domain = self.cache.domain
        return domain.pull_inside(feasible_load(Limits.of(self.grid, domain), domain))

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        cache, rows = self.cache, self._weights(elements)
        if not cache.climbable(limits := cache.limits(clock)):
            return starts[0]
        aims = rows, np.zeros((len(rows), 1)), np.zeros(len(rows))
        return worst_load(cache.predictor, cache.domain, starts, aims, clock, limits)

    def remember(self, witness: Witness, upper: float) -> None:
        self.cache.worst_loads.append(witness.load_mw)

    def improve(self, witness: Witness, elements: np.ndarray, clock: Clock) -> Witness:
        """Walk uphill from a witness of ν_dist, from one critical region to the next."""
        cache, load_mw = self.cache, witness.load_mw
        if witness.generator is None or not cache.fits:
            return witness
        if not cache.climbable(limits := cache.limits(clock)):
            return witness
        for _ in range(cache.thresholds.walked_regions):
            if clock.expired or not (served := label(limits, load_mw[None])[1]):
                break
            weights = witness.sign * self._weights(np.array([witness.generator]))[0]
            regions = kind_of_regions(limits)(limits, cache.domain, list(served))
            program = cache.program(self._in_region(weights, regions, 0))
            if program.matrix.size > cache.thresholds.tableau_entries:
                break
            start = program.lo[: len(program.cost)].copy()
            start[: len(program.inputs)] = load_mw[program.inputs]
            step = Dives(program).polish(start[None], 1, clock)
            clock.spend(step.work + 1e-4 * self.grid.n_bus)
            if step.point is None or step.value <= witness.value + 1e-5 * abs(witness.value):
                break
            found = self.replay(cache.predictor, elements, cache.load_at(program, step.point))
            if found.value <= witness.value:
                break
            # The walk ended at a wall, and a little further on lies the next region.
            load_mw = cache.domain.pull_inside(found.load_mw + 1e-3 * (found.load_mw - load_mw))
            witness = found
        return witness

    def _at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> Witness | None:
        if self.metric == "opt":
            return extra_cost_at(predictor, self.reference, load_mw)
        return distance_at(predictor, elements, load_mw)

    def _inward(self, load_mw: np.ndarray) -> Iterator[np.ndarray]:
        """A worst load often lies on the edge of feasibility, or a rounding error beyond it. Then
        it moves toward a load that is safely feasible, no further than it must."""
        yield (load_mw := self.cache.domain.pull_inside(load_mw))
        for share in (1e-8, 1e-6, 1e-3, 1.0):
            yield load_mw + share * (self._inner_load - load_mw)

    def replay(self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness:
        for moved in self._inward(load_mw):
            if (witness := self._at(predictor, elements, moved)) is not None:
                return witness
        raise SolverError("HiGHS finds no dispatch for a load that it had found feasible")
