"""The constraints (3) and (4) of the DC-OPF as rows over the dispatch and the load, by PTDFs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfcert.power.curves import Segments
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits

Rows = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Limits:
    """G p_g ≤ h + H p_d. The first 2 n_g rows are the generators' lower, then upper limits.

    All limits of `grid` are finite: see `Grid.bounded`.
    """

    grid: Grid
    G: np.ndarray
    h: np.ndarray
    H: np.ndarray
    number: np.ndarray  # each row's place among all 2 n_g + 2 n_line limits

    @classmethod
    def of(cls, grid: Grid, domain: Domain) -> "Limits":
        """The limits, less the lines that interval arithmetic shows can never bind."""
        grid = with_finite_limits(grid, domain.lower, domain.upper)
        from_loads = domain.span(-grid.ptdf_load)
        middle = grid.ptdf_gen @ (grid.gen_min + grid.gen_max) / 2 + grid.idle_flow
        reach = np.abs(grid.ptdf_gen) @ (grid.gen_max - grid.gen_min) / 2
        low = np.flatnonzero(middle - reach + from_loads[0] < grid.flow_min)
        high = np.flatnonzero(middle + reach + from_loads[1] > grid.flow_max)
        lines = np.append(grid.n_line + high, low)
        return cls.with_lines(grid, 2 * grid.n_gen + np.sort(lines))

    @classmethod
    def with_lines(cls, grid: Grid, numbers: np.ndarray) -> "Limits":
        upper, line = np.divmod(numbers - 2 * grid.n_gen, max(grid.n_line, 1))
        sign = np.where(upper, 1.0, -1.0)
        eye = np.eye(grid.n_gen)
        end = np.where(upper, grid.flow_max[line], grid.flow_min[line])
        on_gens, on_loads = grid.matrices.ptdf_rows(line)
        no_loads = np.zeros((2 * grid.n_gen, grid.n_load))
        return cls(
            grid,
            np.vstack([-eye, eye, sign[:, None] * on_gens]),
            np.concatenate([-grid.gen_min, grid.gen_max, sign * (end - grid.idle_flow[line])]),
            np.vstack([no_loads, sign[:, None] * on_loads]),
            np.append(np.arange(2 * grid.n_gen), numbers),
        )

    def keep(self, rows: np.ndarray) -> "Limits":
        return replace(
            self, G=self.G[rows], h=self.h[rows], H=self.H[rows], number=self.number[rows]
        )

    def room(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """The MW left under each limit; negative where it is broken."""
        return self.h + load_mw @ self.H.T - dispatch @ self.G.T

    @cached_property
    def costs(self) -> np.ndarray:
        """The linear cost, and an arbitrary second one that decides ties, so pivots never cycle."""
        return np.array([self.grid.cost, np.random.default_rng(0).random(self.grid.n_gen)])

    @cached_property
    def segments(self) -> Segments:
        """What decides the optimal dispatch. A flat parabola counts as straight."""
        grid = self.grid
        if grid.curves is None:
            parts = grid.gen_min, grid.gen_max, grid.cost, np.zeros(grid.n_gen)
            return Segments(np.arange(grid.n_gen), *parts)
        return grid.curves.straightened(grid.curves.flat).segments(grid.gen_min, grid.gen_max)
