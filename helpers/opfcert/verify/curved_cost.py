"""ν_opt, (27), where costs are curved: the largest cost(p̂_g) - cost(p_g) over feasible p_g.

As with linear costs, maximising makes p_g the cheapest dispatch, so no region is needed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.learning.attack import costliest_load
from opfcert.power.bases import label
from opfcert.power.curves import Curves
from opfcert.power.limits import Limits
from opfcert.search.problem import Goal
from opfcert.search.scheduler import GAP, Aim, Search
from opfcert.verify.cache import ProofCache
from opfcert.verify.enclosure import dispatch_ends
from opfcert.verify.objective import Objective
from opfcert.verify.optimality import Optimality
from opfcert.verify.shifted_costs import find_shift, shifted


class CurvedCost(Optimality):
    def __init__(self, cache: ProofCache, costs: Curves):
        super().__init__(cache, "opt")
        self.costs = costs
        self.climbed: np.ndarray | None = None  # the first pieces are exact at this load

    def _least_cost(self) -> float:
        """No dispatch within the generator limits costs less, by the tangents at p_min."""
        least, costs = self.bounded.gen_min, self.costs
        saving = np.minimum(costs.marginal(least), 0.0) @ (self.bounded.gen_max - least)
        return float(costs.each(least).sum() + saving)

    def _optimal(self, limits: Limits, load_mw: np.ndarray) -> np.ndarray:
        for moved in self._inward(load_mw):
            if not np.isnan(dispatch := label(limits, moved[None])[0][0]).any():
                return dispatch
        raise SolverError("no dispatch is found for a load that had been found feasible")

    def _bound_if_optimal(self, clock: Clock) -> float:
        """A bound for a network that gives the optimum itself, and infinity for any other.

        Its extra cost is 0 at every load, which straight pieces could show only by the thousand.
        By convexity the extra cost is at most Σ c'(p̂_g) (p̂_g - p_g). The errors add up to 0, so
        only the spread of the marginal costs counts.
        """
        cache, grid = self.cache, self.grid
        ends = dispatch_ends(cache.predictor, cache.domain, cache.output_ends)
        if not np.isfinite(grid.gen_range).all() or not grid.gen_range[grid.slack]:
            return np.inf
        spread = np.ptp(self.costs.marginal(ends))
        for_each_percent = spread / 2 * grid.gen_range.sum() / self.reference + 1e-12
        fixed = grid.gen_range == 0  # ν_dist leaves them out
        off_mw = np.abs(ends[:, None] - [grid.gen_min, grid.gen_max]).max(axis=(0, 1))[fixed].sum()
        distance = Optimality(cache, "dist")
        replay = partial(distance.replay, cache.predictor, distance.elements)
        search = Search(
            cache,
            lambda program, point: replay(cache.load_at(program, point)),
            replay(cache.domain.centre),
            clock,
            Aim(threshold=GAP / for_each_percent),
        )
        if search.witness.value * for_each_percent > GAP:
            return np.inf
        search.run(distance.goals(distance.elements, clock), 1)
        return for_each_percent * search.upper + 50 * spread * off_mw / self.reference

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        cache, grid, share = self.cache, self.grid, 100 / self.reference
        ends = dispatch_ends(cache.predictor, cache.domain, cache.output_ends)
        most = self.costs.each(ends).max(axis=0).sum()
        bound = share * (most - self._least_cost() + 1e-9 * abs(most))
        bound, limits = min(bound, self._bound_if_optimal(clock)), cache.limits(clock)
        nothing = np.zeros(grid.n_gen), np.zeros(grid.n_load)
        if self._too_large(limits):
            objective = Objective(*nothing, -share * self._least_cost(), on_cost=share)
        else:
            feasible = self._feasible(limits)
            shift = find_shift(cache, self.costs, clock) if bound > 2 * GAP else None
            objective = Objective(
                *nothing,
                polytope=feasible if shift is None else shifted(feasible, shift, cache),
                shift=shift,
                on_cost=share,
                optimal=lambda load_mw: self._optimal(limits, load_mw),
            )
        knots = {} if self.climbed is None else cache.knots_at(objective, self.climbed)
        yield cache.goal(bound, lambda: objective, knots)

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        cache, limits = self.cache, self.cache.limits(clock)
        if not cache.climbable(limits):
            return starts[0]
        self.climbed = costliest_load(cache.predictor, cache.domain, starts, limits, clock)
        return self.climbed
