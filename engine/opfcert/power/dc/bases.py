"""The DC-OPF as a function of the load: optimal bases, and dual-simplex pivots between them.

With PTDFs, (2)-(4) are the balance Σp_g = demand and rows G p_g ≤ h + H p_d. A *basis* is a set
of n_g - 1 rows which, held tight, fix the dispatch. Its multipliers do not depend on the load, so
it is optimal at every load where that dispatch is feasible.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfcert.errors import SolverError
from opfcert.power.dc import active_sets
from opfcert.power.dc.limits import Limits, Rows
from opfcert.tolerances import PIVOT_TOLERANCE, TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Basis:
    limits: Limits
    rows: Rows  # sorted

    @classmethod
    def first(cls, limits: Limits) -> "Basis":
        """The cheapest generator serves all demand, and the others stay at their minimum."""
        cheapest = np.lexsort(limits.costs[::-1])[0]
        return cls(limits, tuple(g for g in range(limits.grid.n_gen) if g != cheapest))

    @cached_property
    def inverse(self) -> np.ndarray:
        """Maps (right-hand sides of the tight rows, demand) to the dispatch.

        Most tight rows hold one generator, so only the few marginal ones need a real inverse.
        """
        n = self.limits.grid.n_gen
        rows = np.array(self.rows, dtype=int)
        held = rows[rows < 2 * n]
        marginal = np.ones(n, dtype=bool)
        marginal[held % n] = False
        coupling = np.vstack([self.limits.G[rows[len(held) :]], np.ones(n)])
        inverse = np.zeros((n, n))
        inverse[held % n, np.arange(len(held))] = np.where(held < n, -1.0, 1.0)
        try:
            core = np.linalg.inv(coupling[:, marginal])
        except np.linalg.LinAlgError as error:
            raise SolverError("a basis of the DC-OPF is numerically singular") from error
        inverse[marginal] = -core @ (coupling @ inverse)
        inverse[marginal, len(held) :] = core
        return inverse

    @cached_property
    def multipliers(self) -> np.ndarray:
        """μ of the tight rows, under the cost (first row) and the tie-breaking cost (second)."""
        return -(self.limits.costs @ self.inverse)[:, :-1]

    def policy(self) -> tuple[np.ndarray, np.ndarray]:
        """(F, f) with dispatch = F p_d + f."""
        rows = list(self.rows)
        limits = self.limits
        slope = self.inverse[:, :-1] @ limits.H[rows] + self.inverse[:, -1:]
        return slope, self.inverse @ np.append(limits.h[rows], limits.grid.shunt_mw.sum())

    def pivot(self, entering: int) -> Rows | None:
        """The optimal basis beyond the place where row `entering` becomes tight.

        None means that no dispatch is feasible there. This is the dual simplex's ratio test: the
        row whose multiplier reaches zero first is released.
        """
        rates = self.limits.G[entering] @ self.inverse[:, :-1]
        falling = np.flatnonzero(rates > PIVOT_TOLERANCE * np.abs(rates).max(initial=1.0))
        if not len(falling):
            return None
        first, second = self.multipliers[:, falling] / rates[falling]
        left = (first - first.min()) * rates[falling].max()
        tied = np.flatnonzero(left <= self.limits.grid.costs.tie_price / 10)
        leaving = self.rows[falling[tied[second[tied].argmin()]]]
        return tuple(sorted({*self.rows, entering} - {leaving}))


def _walk(start: Basis, load_mw: np.ndarray, dispatch: np.ndarray) -> dict[Rows, np.ndarray]:
    """The dual simplex for many loads at once: those that break the same row pivot together.

    Fills in `dispatch`, and returns the loads at which each basis is optimal.
    """
    limits = start.limits
    sides = limits.h + load_mw @ limits.H.T
    demand = limits.grid.demand(load_mw)
    served: dict[Rows, list[np.ndarray]] = {}
    waiting = {start.rows: [np.arange(len(load_mw))]}
    for _ in range(100 + 20 * len(limits.h)):
        if not waiting:
            return {rows: np.concatenate(groups) for rows, groups in served.items()}
        current = waiting
        waiting = {}
        for rows, groups in current.items():
            basis = Basis(limits, rows)
            group = np.concatenate(groups)
            room = sides[group]
            tried = np.column_stack([room[:, list(rows)], demand[group]]) @ basis.inverse.T
            room -= tried @ limits.G.T
            worst = room.argmin(axis=1)
            fits = room[np.arange(len(group)), worst] >= -TOLERANCE_MW
            if fits.any():
                dispatch[group[fits]] = tried[fits]
                served.setdefault(rows, []).append(group[fits])
            for entering in np.unique(worst[~fits]):
                neighbour = basis.pivot(int(entering))
                if neighbour is not None:
                    waiting.setdefault(neighbour, []).append(group[~fits & (worst == entering)])
    raise SolverError("the dual simplex does not settle on this grid")


def label(limits: Limits, load_mw: np.ndarray) -> tuple[np.ndarray, dict[Rows, np.ndarray]]:
    """The optimal dispatch of each load (NaN if there is none), and the loads of each basis."""
    dispatch = np.full((len(load_mw), limits.grid.n_gen), np.nan)
    served: dict[Rows, np.ndarray] = {}
    if not len(load_mw):
        return dispatch, served
    if limits.grid.curves is not None:
        return active_sets.label(limits, load_mw)
    first = Basis.first(limits)
    typical = _walk(first, load_mw.mean(axis=0, keepdims=True), dispatch[:1].copy())
    start = Basis(limits, next(iter(typical), first.rows))
    size = max(1, 10_000_000 // len(limits.h))  # keeps the table of sides near 80 MB
    for at in range(0, len(load_mw), size):
        for rows, group in _walk(start, load_mw[at : at + size], dispatch[at : at + size]).items():
            served[rows] = np.append(served.get(rows, group[:0]), at + group)
    return dispatch, served
