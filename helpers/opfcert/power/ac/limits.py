"""The limits of the AC grid, as functions of the values of a power flow."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from opfcert.power.ac.equations import Equations

PERCENT = 100.0


@dataclass(frozen=True, eq=False)
class Sides:
    """Side k limits one element, and is broken by size - limit[k].

    The size is rows[k]·values. With `across`, it is the hypotenuse of that and across[k]·values.
    """

    rows: sparse.csr_array
    limit: np.ndarray
    element: np.ndarray
    second: np.ndarray  # whether it is the element's lower limit, or a line's end
    across: sparse.csr_array | None = None

    def only(self, kept: np.ndarray) -> "Sides":
        across = None if self.across is None else self.across[kept]
        return Sides(
            self.rows[kept], self.limit[kept], self.element[kept], self.second[kept], across
        )

    def excess(self, values: np.ndarray) -> np.ndarray:
        size = values @ self.rows.T
        return (
            size if self.across is None else np.hypot(size, values @ self.across.T)
        ) - self.limit

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of side k's excess, at row k of the values."""
        if self.across is None:
            return self.rows.toarray()
        both = np.array([self.rows.toarray(), self.across.toarray()])
        parts = (both * values).sum(axis=2, keepdims=True)
        return (both * parts).sum(axis=0) / (np.hypot(*parts) + 1e-12)


def _between(rows: sparse.csr_array, least: np.ndarray, most: np.ndarray) -> Sides:
    second, element = np.divmod(np.arange(2 * len(least)), len(least))
    sides = Sides(sparse.vstack([rows, -rows], "csr"), np.append(most, -least), element, second > 0)
    return sides.only(np.flatnonzero(np.isfinite(sides.limit)))


def dispatch_rows(equations: Equations) -> sparse.csr_array:
    """What each generator makes. The slack covers the losses too."""
    rows, slack = equations.every[equations.places.dispatch], equations.grid.slack
    made = equations.missing_mw[[equations.reference]]
    return sparse.vstack([rows[:slack], made, rows[slack + 1 :]], "csr")


def gen_sides(equations: Equations) -> Sides:
    return _between(dispatch_rows(equations), equations.grid.gen_min, equations.grid.gen_max)


def reactive_sides(equations: Equations) -> Sides:
    """The elements are the buses in `held`, whose generators share their limits."""
    circuit, held = equations.circuit, equations.held
    at = np.searchsorted(held, equations.grid.gen_bus)
    ends = (np.bincount(at, end) for end in (circuit.reactive_min, circuit.reactive_max))
    return _between(equations.missing_mvar[held], *ends)


def voltage_sides(equations: Equations) -> Sides:
    circuit, places = equations.circuit, equations.places.magnitude.copy()
    places[equations.held] = equations.places.held
    rows = equations.every[places]
    return _between(PERCENT * rows, PERCENT * circuit.voltage_min, PERCENT * circuit.voltage_max)


def line_sides(equations: Equations) -> Sides:
    grid, places, every = equations.grid, equations.places, equations.every
    second, element = np.divmod(np.arange(2 * grid.n_line), max(grid.n_line, 1))
    sides = Sides(
        every[places.end_mw], grid.rating[element], element, second > 0, every[places.end_mvar]
    )
    return sides.only(np.flatnonzero(np.isfinite(sides.limit)))
