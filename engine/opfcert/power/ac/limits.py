"""The limits of the AC grid, as functions of the values of a power flow."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from opfcert.power.ac.equations import Equations

PERCENT = 100.0
# Training counts a per cent of voltage, or a degree, as so many MW. No proof does.
WEIGHTS = {"gen": 1.0, "reactive": 1.0, "voltage": 10.0, "line": 1.0, "angle": 10.0}


@dataclass(frozen=True, eq=False)
class Sides:
    """Side k limits one element, and is broken by size - limit[k].

    The size is rows[k]·values. Of a line, it is the hypotenuse of that and across[k]·values.
    A limit on a current holds at 1 p.u., and is multiplied by the |V| that voltage[k] picks.
    """

    rows: sparse.csr_array
    across: sparse.csr_array
    voltage: sparse.csr_array
    limit: np.ndarray
    metric: np.ndarray
    element: np.ndarray
    second: np.ndarray  # whether it is the element's lower limit, or a line's end

    @classmethod
    def of(
        cls,
        metric: str,
        rows: sparse.csr_array,
        limit: np.ndarray,
        across: sparse.csr_array | None = None,
        voltage: sparse.csr_array | None = None,
    ) -> "Sides":
        """Build them from the first sides of all elements, followed by the second sides.

        Infinite ones are left out.
        """
        second, element = np.divmod(np.arange(len(limit)), max(len(limit) // 2, 1))
        across, voltage = (
            sparse.csr_array(rows.shape) if m is None else m for m in (across, voltage)
        )
        sides = cls(rows, across, voltage, limit, np.full(len(limit), metric), element, second > 0)
        return sides.only(np.flatnonzero(np.isfinite(limit)))

    @property
    def is_norm(self) -> np.ndarray:
        return self.metric == "line"

    @property
    def is_current(self) -> np.ndarray:
        return np.diff(self.voltage.indptr) > 0

    def limits_at(self, values: np.ndarray) -> np.ndarray:
        return self.limit * np.where(self.is_current, values @ self.voltage.T, 1.0)

    def only(self, kept: np.ndarray) -> "Sides":
        return Sides(*(getattr(self, part.name)[kept] for part in fields(self)))

    def excess(self, values: np.ndarray) -> np.ndarray:
        size = values @ self.rows.T
        size = np.where(self.is_norm, np.hypot(size, values @ self.across.T), size)
        return size - self.limits_at(values)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The slopes of side k's excess, at row k of the values."""
        both = np.array([self.rows.toarray(), self.across.toarray()])
        parts = (both * values).sum(axis=2, keepdims=True)
        of_norms = (both * parts).sum(axis=0) / (np.hypot(*parts) + 1e-12)
        of_limits = self.limit[:, None] * self.voltage.toarray()
        return np.where(self.is_norm[:, None], of_norms, both[0]) - of_limits


def _between(metric: str, rows: sparse.csr_array, least: np.ndarray, most: np.ndarray) -> Sides:
    rows = sparse.vstack([rows, -rows], "csr")
    return Sides.of(metric, rows, np.append(most, -least))


def dispatch_rows(equations: Equations) -> sparse.csr_array:
    """What each generator makes. The slack covers the losses too."""
    rows = equations.every[equations.places.dispatch]
    slack = equations.grid.slack
    made = equations.missing_mw[[equations.reference]]
    return sparse.vstack([rows[:slack], made, rows[slack + 1 :]], "csr")


def gen_sides(equations: Equations) -> Sides:
    return _between("gen", dispatch_rows(equations), equations.grid.gen_min, equations.grid.gen_max)


def reactive_sides(equations: Equations) -> Sides:
    """The elements are the buses in `held`, whose generators share their limits."""
    circuit = equations.circuit
    held = equations.held
    at = np.searchsorted(held, equations.grid.gen_bus)
    ends = (np.bincount(at, end) for end in (circuit.reactive_min, circuit.reactive_max))
    return _between("reactive", equations.missing_mvar[held], *ends)


def voltage_sides(equations: Equations) -> Sides:
    circuit = equations.circuit
    places = equations.places.magnitude.copy()
    places[equations.held] = equations.places.held
    rows = equations.every[places]
    return _between(
        "voltage", PERCENT * rows, PERCENT * circuit.voltage_min, PERCENT * circuit.voltage_max
    )


def line_sides(equations: Equations) -> Sides:
    every = equations.every
    places = equations.places
    mw, mvar = every[places.end_mw], every[places.end_mvar]
    currents = equations.circuit.current_limit
    if currents is None:
        return Sides.of("line", mw, np.tile(equations.grid.rating, 2), mvar)
    return Sides.of("line", mw, currents, mvar, every[places.magnitude[equations.ends.near]])


def angle_sides(equations: Equations) -> Sides:
    grid = equations.grid
    rows = grid.matrices.incidence @ equations.every[equations.places.angle]
    return _between("angle", np.rad2deg(1.0) * rows, *np.rad2deg(grid.angle_limits))


def all_sides(equations: Equations) -> Sides:
    """Each metric's are times its entry of WEIGHTS, so that all are alike in size."""
    kinds = gen_sides, reactive_sides, voltage_sides, line_sides, angle_sides
    each = []
    for kind, weight in zip(kinds, WEIGHTS.values(), strict=True):
        sides = kind(equations)
        each.append(replace(sides, rows=weight * sides.rows, limit=weight * sides.limit))
    joined = {}
    for part in fields(Sides):
        pieces = [getattr(sides, part.name) for sides in each]
        stacked = sparse.issparse(pieces[0])
        joined[part.name] = sparse.vstack(pieces, "csr") if stacked else np.concatenate(pieces)
    return Sides(**joined)
