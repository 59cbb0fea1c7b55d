"""Critical regions where the costs are curved. The optimal dispatch is still affine in each.

The list is complete for the reason given in regions.py, with two differences. A multiplier now
depends on the load, so it can be a wall too. And beyond one wall there may be several regions,
because the row that is released depends on where the wall is crossed. We list them all.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from opfcert.clock import Clock
from opfcert.power.dc.active_sets import ActiveSet, Problem
from opfcert.power.dc.limits import Limits, Rows
from opfcert.power.dc.regions import Optima, Regions
from opfcert.tolerances import COINCIDENT_MW, DOUBT, TOLERANCE_MW, WALL_ROUNDING


def _first_of_equals(rows: np.ndarray, ties: np.ndarray, tolerance: float) -> np.ndarray:
    """Which rows have no equal with a smaller tie. Without this rule, k generators that are alike
    would give 2^k regions, all at the same loads."""
    first = np.ones(len(rows), dtype=bool)
    for k, row in enumerate(rows):
        equal = np.abs(rows - row).max(axis=1) <= tolerance
        first[k] = not (ties[equal] < ties[k] - WALL_ROUNDING * (1 + abs(ties[k]))).any()
    return first


class CurvedRegions(Regions):
    @cached_property
    def problem(self) -> Problem:
        return Problem(self.limits)

    def __getitem__(self, index: int) -> ActiveSet:
        return ActiveSet(self.problem, self.bases[index])

    def _room(self, basis: ActiveSet) -> tuple[np.ndarray, np.ndarray]:
        walls = basis.walls
        problem = self.problem
        return (
            -walls.on_sides @ problem.on_loads,
            walls.constant + walls.on_sides @ problem.idle_sides,
        )

    def _beyond(self, active: ActiveSet, wall: int) -> Iterator[Rows]:
        rates = None if wall in active.rows else active.exchange_rates(wall)
        if rates is None:
            yield active.toggled(wall)
            return
        # The multiplier that reaches 0 first is released. Which that is may depend on the load.
        falling = np.array(active.rows, dtype=int)[rates > 0]
        rates = rates[rates > 0]
        matrix, limit = self._room(active)
        slopes, offsets = -matrix[falling] / rates[:, None], limit[falling] / rates
        tolerance = COINCIDENT_MW / rates.max(initial=1.0)
        ends = np.column_stack([slopes * self.domain.width, offsets + slopes @ self.domain.lower])
        for k in np.flatnonzero(
            _first_of_equals(ends, active.walls.tie[falling] / rates, tolerance)
        ):
            lead = self.domain.span(slopes - slopes[k])[1] + offsets - offsets[k]
            if (lead * rates >= -TOLERANCE_MW).all():  # no other comes earlier at every load
                yield active.toggled(wall, falling[k])

    def _neighbours(self, basis: ActiveSet, known: set[Rows], clock: Clock) -> Iterable[Rows]:
        rows, matrix, limit = self.walls(basis)
        sizes = np.abs(matrix).max(axis=1, initial=WALL_ROUNDING)
        planes = np.column_stack([matrix, limit - TOLERANCE_MW]) / sizes[:, None]
        first = _first_of_equals(planes, basis.walls.tie[rows] / sizes, COINCIDENT_MW)
        touched = rows[self._touched(matrix, limit, np.flatnonzero(first), clock)]
        beyond = (found for wall in touched for found in self._beyond(basis, int(wall)))
        return dict.fromkeys(found for found in beyond if found not in known)

    def _may_move(self, active: ActiveSet) -> np.ndarray:
        """The straight segments, less those whose limit has more than a tie as its multiplier."""
        problem = self.problem
        matrix, limit = self._room(active)
        held = np.array([row for row in active.rows if row < 2 * problem.n], dtype=int)
        least_price = (limit[held] - self.domain.span(matrix[held])[1]) / problem.unit
        firm = held[least_price > DOUBT * self.limits.grid.costs.tie_price] % problem.n
        free = problem.movable & (problem.segments.quadratic == 0)
        free[np.flatnonzero(problem.movable)[firm]] = False
        return free

    def _tied_prices(self, active: ActiveSet, free: np.ndarray) -> np.ndarray:
        """Prices of the free segments, from 0 to 1, under which no optimum costs more than ours.

        A change of dispatch costs each tight limit's multiplier times the room that it makes under
        that limit. Taking a tie off each multiplier lets all tied optima in.
        """
        problem = self.problem
        rows = np.array(active.rows, dtype=int)
        eye = np.eye(problem.n)
        tight = np.vstack([-eye, eye, problem.coupling])[rows].sum(axis=0)
        linear = problem.segments.linear[free]
        prices = linear - linear.min()
        prices += DOUBT * self.limits.grid.costs.tie_price * problem.with_fixed(tight, 0.0)[free]
        return (prices - prices.min()) / (np.ptp(prices) or 1.0)

    def optima(self, index: int) -> Optima:
        """Optima agree on the quadratic segments. The others may be anything that is feasible and
        no dearer, and with fewer than two of them the balance leaves no choice."""
        active = self[index]
        limits = self.limits
        blur_mw = self.problem.blur_mw
        owner, least, most, *_ = segments = self.problem.segments
        free = self._may_move(active)
        if free.sum() < 2:
            none = np.zeros((limits.grid.n_gen, 0)), np.zeros(0)
            return Optima(*active.policy(), *none, lambda: self.walls(active)[1:], blur_mw)
        slopes, offsets = active.segment_policy()
        slope = segments.dispatch(slopes.T * ~free).T
        offset = segments.dispatch(np.where(free, least, offsets))
        ways = np.eye(limits.grid.n_gen)[:, owner[free]]
        lines = slice(2 * limits.grid.n_gen, None)

        def rows() -> tuple[np.ndarray, np.ndarray]:
            _, walls, wall_limit = self.walls(active)
            G = limits.G[lines]
            H = limits.H[lines]
            h = limits.h[lines]
            # The free segments keep their sum, and their cost does not rise.
            ones = np.ones(free.sum())
            kept = np.array([ones, -ones, self._tied_prices(active, free)])
            matrix = np.block(
                [
                    [walls, np.zeros((len(walls), free.sum()))],
                    [G @ slope - H, G @ ways],
                    [-kept @ slopes[free], kept],
                ]
            )
            ends = np.append(h - G @ offset, kept @ (offsets - least)[free])
            return matrix, np.append(wall_limit, ends + TOLERANCE_MW)

        return Optima(slope, offset, ways, (most - least)[free], rows, blur_mw)


def kind_of_regions(limits: Limits) -> type[Regions]:
    return Regions if limits.grid.curves is None else CurvedRegions
