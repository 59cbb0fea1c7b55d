"""ν_opt, (27): the worst extra cost, as a share of a reference cost.

Maximising cost(p̂_g) - cost(p_g) over feasible p_g makes p_g the cheapest, so no region is needed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.objective import Bound, Objective
from opfcert.errors import SolverError
from opfcert.networks.attack import costliest_load
from opfcert.networks.errors import reference_cost
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.power.curves import Curves
from opfcert.power.dc.bases import label
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.search.problem import Goal
from opfcert.search.scheduler import Aim, Search
from opfcert.tolerances import AMPLE_ROUNDING, GAP, ROUNDING, TOLERANCE_MW
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics.dist import Distance
from opfcert.verify.optimality import Optimality
from opfcert.verify.question import Allowance, Witness
from opfcert.verify.settings import Settings
from opfcert.verify.shifted_costs import find_shift, shifted


class ExtraCost(Optimality):
    metric = "opt"
    symbol = "ν_opt"
    has_elements = False

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        super().__init__(cache, settings)
        self.reference, where = reference_cost(self.grid, cache.domain)
        self.remarks.add(f"ν_opt is a share of {self.reference:.8g} $/h, the cost at {where}.")
        self.climbed: np.ndarray | None = None  # the first pieces of a curve are exact at this load

    def weights(self, elements: np.ndarray) -> np.ndarray:
        return 100 * self.grid.cost[None] / self.reference

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        """A convex cost is steepest at one end of the dispatch's range."""
        grid = self.grid
        if grid.curves is None:
            size = float(rounding.reach(self.weights(self.elements))[0])
        else:
            reach = rounding.reach(np.eye(grid.n_gen))
            ends = self.cache.known.ends.dispatch + np.outer([-1, 1], reach + TOLERANCE_MW)
            size = 100 * float(np.abs(grid.curves.marginal(ends)).max(axis=0) @ reach)
            size /= self.reference
        return Allowance(self, size, margin=size)

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness] | None:
        solution = solve_dcopf(predictor.grid, load_mw)
        if solution is None:
            return None
        excess = float(predictor.grid.costs.extra(predictor.dispatch(load_mw), solution.dispatch))
        return [Witness(100 * excess / self.reference, load_mw, "total cost")]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        if self.grid.curves is not None:
            yield self._curved_goal(self.grid.curves, clock)
            return
        rows = self.weights(elements)
        known = Bound(self._within_limits(rows[0]), float(self._first_bounds(rows)[0]))
        yield from self._finer(clock, known)

    def without_kkt(self, known: Bound, limits: Limits, clock: Clock) -> Iterator[Goal]:
        yield self._over(known, self._feasible(limits))

    def _least_cost(self, costs: Curves) -> float:
        """No dispatch within the generator limits costs less, by the tangents at p_min."""
        least = self.bounded.gen_min
        saving = np.minimum(costs.marginal(least), 0.0) @ (self.bounded.gen_max - least)
        return float(costs.each(least).sum() + saving)

    def _optimal(self, limits: Limits, load_mw: np.ndarray) -> np.ndarray:
        for moved in self.inward(load_mw):
            dispatch = label(limits, moved[None])[0][0]
            if not np.isnan(dispatch).any():
                return dispatch
        raise SolverError("no dispatch is found for a load that had been found feasible")

    def _bound_if_optimal(self, costs: Curves, clock: Clock) -> float:
        """A bound for a network that gives the optimum itself, and infinity for any other.

        Its extra cost is 0 at every load, which straight pieces could show only by the thousand.
        By convexity the extra cost is at most Σ c'(p̂_g) (p̂_g - p_g). The errors add up to 0, so
        only the spread of the marginal costs counts.
        """
        cache = self.cache
        grid = self.grid
        ends = cache.known.ends.dispatch
        if clock.expired or not np.isfinite(grid.gen_range).all() or not grid.gen_range[grid.slack]:
            return np.inf
        spread = np.ptp(costs.marginal(ends))
        for_each_percent = spread / 2 * grid.gen_range.sum() / self.reference + ROUNDING
        fixed = grid.gen_range == 0  # ν_dist leaves them out
        off_mw = np.abs(ends[:, None] - [grid.gen_min, grid.gen_max]).max(axis=(0, 1))[fixed].sum()
        distance = Distance(cache)
        replay = partial(distance.replay, cache.predictor, distance.elements)
        search = Search(
            cache.formulation,
            lambda program, point: replay(cache.known.load_at(program, point)),
            replay(cache.domain.centre),
            clock,
            Aim(threshold=GAP / for_each_percent),
        )
        if search.witness.value * for_each_percent > GAP:
            return np.inf
        search.run(distance.goals(distance.elements, clock), 1)
        return for_each_percent * search.upper + 50 * spread * off_mw / self.reference

    def _curved_goal(self, costs: Curves, clock: Clock) -> Goal:
        cache = self.cache
        grid = self.grid
        share = 100 / self.reference
        ends = cache.known.ends.dispatch
        most = costs.each(ends).max(axis=0).sum()
        bound = share * (most - self._least_cost(costs) + AMPLE_ROUNDING * abs(most))
        limits = self._tying_limits(clock)
        nothing = np.zeros(grid.n_gen), np.zeros(grid.n_load)
        if limits is None:
            objective = Objective(*nothing, -share * self._least_cost(costs), on_cost=share)
        else:
            bound = min(bound, self._bound_if_optimal(costs, clock))
            feasible = self._feasible(limits)
            shift = find_shift(cache, costs, clock) if bound > 2 * GAP else None
            objective = Objective(
                *nothing,
                polytope=feasible if shift is None else shifted(feasible, shift, cache),
                shift=shift,
                on_cost=share,
                optimal=lambda load_mw: self._optimal(limits, load_mw),
            )
        knots = {} if self.climbed is None else cache.formulation.knots_at(objective, self.climbed)
        return cache.formulation.goal(bound, lambda: objective, knots)

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        if self.grid.curves is None:
            return super().climb(elements, starts, clock)
        cache = self.cache
        limits = cache.optima.climbable(clock)
        if limits is None:
            return starts[0]
        self.climbed = costliest_load(cache.predictor, cache.domain, starts, limits, clock)
        return self.climbed

    def obstacles(self) -> list[str]:
        sharp = ["a cost bends too sharply for straight pieces"] if self.grid.curves else []
        return [self.obstacle] if self.obstacle else [*sharp, *super().obstacles()]
