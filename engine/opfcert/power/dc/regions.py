"""Critical regions: the pieces of the load domain on which the optimal dispatch is affine.

Why the list is complete. Walk in a straight line from the first region to any load that has a
feasible dispatch. Such loads form a convex set, so the DC-OPF is feasible all the way. The optimal
basis changes only where one of its slack rows becomes tight and would be broken further on, and
then by the dual pivot on that row. We make that pivot for *every* row that cannot be proven to stay
slack in the region. So we list each basis of every such walk, whether or not the regions are
degenerate, and no step size or sample is involved.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.power.dc.bases import Basis, label
from opfcert.power.dc.limits import Limits, Rows
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.highs import highs_model, minimiser
from opfcert.search.lp.simplex import UnitLP
from opfcert.tolerances import DOUBT, TOLERANCE_MW, TOUCH_MW
from opfcert.tuning import DEFAULTS, Thresholds


def feasible_pairs(limits: Limits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lines and the balance as rows over (p_d, p_g), with their lower and upper bounds."""
    grid = limits.grid
    lines = slice(2 * limits.grid.n_gen, None)
    balance = np.append(-np.ones(grid.n_load), np.ones(grid.n_gen))
    matrix = np.vstack([np.hstack([-limits.H[lines], limits.G[lines]]), balance])
    high = np.append(limits.h[lines], grid.shunt_mw.sum())
    return matrix, np.append(np.full(len(high) - 1, -np.inf), high[-1]), high


def _joint_lp(limits: Limits, domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its variables are the domain's inputs, and then p_g."""
    grid = limits.grid
    inputs = domain.inputs
    matrix, low, high = feasible_pairs(limits)
    matrix = np.hstack([domain.on_inputs(matrix[:, : grid.n_load]), matrix[:, grid.n_load :]])
    return (
        np.vstack([matrix, np.pad(inputs.matrix, ((0, 0), (0, grid.n_gen)))]),
        np.concatenate([inputs.lower, grid.gen_min, low, np.full(len(inputs.limit), -np.inf)]),
        np.concatenate([inputs.upper, grid.gen_max, high, inputs.limit + TOLERANCE_MW]),
    )


def binding_limits(
    grid: Grid, domain: Domain, clock: Clock, thresholds: Thresholds = DEFAULTS
) -> Limits:
    """The limits, less repeated lines and lines that no feasible dispatch can load fully."""
    limits = Limits.of(grid, domain)
    gens = 2 * grid.n_gen
    rows = np.column_stack([limits.G, limits.H, limits.h])
    rows /= np.maximum(np.abs(rows[:, :-1]).max(axis=1, keepdims=True), 1e-9)
    distinct = np.unique(np.round(rows, 11) + 0.0, axis=0, return_index=True)[1]
    limits = limits.keep(np.union1d(np.arange(gens), distinct))
    if len(limits.h) * (grid.n_gen + grid.n_load) > thresholds.screened_entries:
        return limits
    matrix, low, high = _joint_lp(limits, domain)
    enough = limits.h[gens:] - TOUCH_MW
    most = UnitLP.of(matrix, low, high).bound_each(matrix[: len(enough)], enough, clock)
    if np.isneginf(most).any():  # nothing is feasible, and the rows that show it must stay
        return limits
    return limits.keep(np.append(np.arange(gens), gens + np.flatnonzero(most >= enough)))


def feasible_load(limits: Limits, domain: Domain) -> np.ndarray:
    """A load of the domain whose dispatch leaves as much room under the limits as possible."""
    grid = limits.grid
    matrix, low, high = _joint_lp(limits, domain)
    n = matrix.shape[1]
    lines = len(limits.h) - 2 * grid.n_gen
    total = np.append(np.zeros(n - grid.n_gen), np.ones(grid.n_gen))
    room = np.concatenate([np.ones(lines), np.zeros(len(matrix) - lines), [1.0, 1.0]])
    cost = np.append(np.zeros(n), -1.0)
    model = highs_model(
        cost,
        np.column_stack([np.vstack([matrix, total, -total]), room]),
        (np.append(low[:n], 0.0), np.append(high[:n], np.inf)),
        (
            np.append(low[n:], [-np.inf, -np.inf]),
            np.append(high[n:], [grid.gen_max.sum(), -grid.gen_min.sum()]),
        ),
    )
    point = minimiser(model, cost)
    if point is None:
        raise InputError(f"no load in the domain has a feasible dispatch on {grid.name}")
    return domain.load_at(point[: n - grid.n_gen])


class Optima(NamedTuple):
    """All optimal dispatches in one region: slope·p_d + offset + ways·w with 0 ≤ w ≤ reach.

    `rows` gives A and b of the further constraints A (p_d, w) ≤ b. Without ties there is no w.
    A true optimum may lie `blur_mw` from these, in each generator.
    """

    slope: np.ndarray
    offset: np.ndarray
    ways: np.ndarray
    reach: np.ndarray
    rows: Callable[[], tuple[np.ndarray, np.ndarray]]
    blur_mw: float = 0.0


@dataclass(eq=False)
class Regions:
    """The optimal bases found so far. The neighbours of the first `explored` are all listed."""

    limits: Limits = field(repr=False)
    domain: Domain = field(repr=False)
    bases: list[Rows] = field(repr=False)
    explored: int = 0

    @classmethod
    def begin(cls, limits: Limits, domain: Domain) -> "Regions":
        served = label(limits, domain.centre[None])[1]
        served = served or label(limits, feasible_load(limits, domain)[None])[1]
        return cls(limits, domain, list(served))

    @property
    def complete(self) -> bool:
        """Whether every feasible load of the domain is proven to lie in a listed region."""
        return self.explored == len(self.bases) > 0

    def __len__(self) -> int:
        return len(self.bases)

    def __getitem__(self, index: int) -> Any:
        return Basis(self.limits, self.bases[index])

    def _room(self, basis: Any) -> tuple[np.ndarray, np.ndarray]:
        """A p_d ≤ b with a row for each limit, where the basis is optimal."""
        slope, offset = basis.policy()
        limits = self.limits
        matrix = limits.G @ slope - limits.H
        limit = limits.h - limits.G @ offset
        limit[list(basis.rows)] = np.inf
        return matrix, limit

    def walls(self, basis: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that the basis breaks somewhere on the box, and its region A p_d ≤ b."""
        matrix, limit = self._room(basis)
        rows = np.flatnonzero(self.domain.span(matrix)[1] > limit + TOLERANCE_MW)
        return rows, matrix[rows], limit[rows] + TOLERANCE_MW

    def _touched(
        self, matrix: np.ndarray, limit: np.ndarray, walls: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """The walls that the region A p_d ≤ b cannot be proven to stay away from."""
        if not len(walls):
            return walls
        domain = self.domain.inputs
        matrix = self.domain.on_inputs(matrix)
        lp = UnitLP.of(
            np.vstack([matrix, domain.matrix]),
            np.append(domain.lower, np.full(len(limit) + len(domain.limit), -np.inf)),
            np.concatenate([domain.upper, limit, domain.limit + TOLERANCE_MW]),
        )
        enough = limit[walls] - TOUCH_MW
        return walls[lp.bound_each(matrix[walls], enough, clock) >= enough]

    def _neighbours(self, basis: Any, known: set[Rows], clock: Clock) -> Iterable[Rows]:
        rows, matrix, limit = self.walls(basis)
        beyond = [basis.pivot(int(row)) for row in rows]
        new = [k for k, rows in enumerate(beyond) if rows is not None and rows not in known]
        touched = self._touched(matrix, limit, np.array(new, dtype=int), clock)
        return dict.fromkeys(beyond[k] for k in touched)

    def optima(self, index: int) -> Optima:
        basis = self[index]
        limits = self.limits
        slope, offset = basis.policy()
        tied = np.flatnonzero(basis.multipliers[0] <= DOUBT * limits.grid.costs.tie_price)
        # The moves that release a tight row at no cost, and how far each can go.
        reach = np.abs(limits.G[np.array(basis.rows, dtype=int)[tied]]) @ limits.grid.gen_range
        ways = -basis.inverse[:, tied[reach > 0]]
        reach = reach[reach > 0]
        if not len(reach):
            return Optima(slope, offset, ways, reach, lambda: self.walls(basis)[1:])

        def feasible() -> tuple[np.ndarray, np.ndarray]:
            matrix = np.hstack([limits.G @ slope - limits.H, limits.G @ ways])
            return matrix, limits.h - limits.G @ offset + TOLERANCE_MW

        return Optima(slope, offset, ways, reach, feasible)

    def explore(
        self, clock: Clock, most: int | None = None, thresholds: Thresholds = DEFAULTS
    ) -> None:
        """Cross walls until none is open, the time is up, or `most` regions are listed."""
        known = set(self.bases)
        work = 1e-3 + 1e-7 * self.limits.G.size  # beside the LPs' own
        fitting = thresholds.region_entries // (self.limits.grid.n_gen + 20)
        most = fitting if most is None else min(most, fitting)
        while self.explored < len(self) < most:
            found = self._neighbours(self[self.explored], known, clock)
            clock.spend(work)
            if clock.expired:  # the LPs were cut short, and would list regions that are empty
                return
            known.update(found)
            self.bases.extend(found)
            self.explored += 1
