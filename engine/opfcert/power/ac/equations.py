"""The AC power flow as linear equations in its **values**, in MW, Mvar, p.u. and radians.

The values are what flows into each end of each line, each bus's |V|², |V| and angle, and the
**given** ones: the loads and the set-points. All that is not linear lies in how the values follow
from the buses' voltages. `newton.py` evaluates that, and `expansion.py` encloses it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from opfcert.power.ac.circuit import Circuit
from opfcert.power.grid import Grid


class Places(NamedTuple):
    """Where each kind stands among the values. The lines' starts come before their ends."""

    end_mw: np.ndarray
    end_mvar: np.ndarray
    squared: np.ndarray
    magnitude: np.ndarray
    angle: np.ndarray
    load_mw: np.ndarray  # the given ones begin here
    load_mvar: np.ndarray
    dispatch: np.ndarray  # the slack's entry counts nowhere
    held: np.ndarray  # the |V| that generators hold, for each bus that has any


class Ends(NamedTuple):
    """The two ends of each line.

    Into each flows own × |V_near|² + mutual × V_near conj(V_far), in MVA.
    """

    near: np.ndarray
    far: np.ndarray
    own: np.ndarray
    mutual: np.ndarray


@dataclass(frozen=True, eq=False)
class Equations:
    grid: Grid

    @property
    def circuit(self) -> Circuit:
        assert self.grid.circuit is not None
        return self.grid.circuit

    @cached_property
    def held(self) -> np.ndarray:
        """The buses with a generator."""
        return np.unique(self.grid.gen_bus)

    @property
    def reference(self) -> int:
        return int(self.grid.gen_bus[self.grid.slack])

    @cached_property
    def places(self) -> Places:
        grid = self.grid
        counts = [2 * grid.n_line] * 2 + [grid.n_bus] * 3 + [grid.n_load] * 2
        stops = np.cumsum([*counts, grid.n_gen, len(self.held)])
        return Places(*np.split(np.arange(stops[-1]), stops[:-1]))

    @cached_property
    def every(self) -> sparse.csr_array:
        """The identity on the values, so row k picks value k."""
        return sparse.eye_array(self.places.held[-1] + 1, format="csr")

    @cached_property
    def ends(self) -> Ends:
        grid = self.grid
        circuit = self.circuit
        series = grid.base_mva / (circuit.resistance - 1j * circuit.reactance)
        ratio = circuit.tap * np.exp(1j * grid.shift)
        own = np.tile(series - 0.5j * grid.base_mva * circuit.charging, 2)
        if circuit.to_earth is not None:
            own += grid.base_mva * circuit.to_earth.conj()
        return Ends(
            np.append(grid.line_from, grid.line_to),
            np.append(grid.line_to, grid.line_from),
            own / np.append(circuit.tap**2, np.ones(grid.n_line)),
            np.append(-series / ratio, -series / ratio.conj()),
        )

    def takes_only_setpoints(self, rows: sparse.csr_array) -> np.ndarray:
        """Of each row on the values, whether the power flow has no part in it."""
        return abs(rows[:, : self.places.dispatch[0]]).sum(axis=1) == 0

    def _drawn(self, ends: np.ndarray, shunt: np.ndarray, loads: np.ndarray) -> sparse.csr_array:
        grid = self.grid
        every = self.every
        by_shunts = sparse.diags_array(shunt) @ every[self.places.squared]
        by_lines = grid.matrices.at_buses(self.ends.near) @ every[ends]
        return (by_lines + by_shunts + grid.matrices.at_buses(grid.load_bus) @ every[loads]).tocsr()

    @cached_property
    def missing_mw(self) -> sparse.csr_array:
        """A row for each bus: what it draws, less the dispatch there. That is for the slack."""
        grid = self.grid
        places = self.places
        others = np.arange(grid.n_gen) != grid.slack
        made = grid.matrices.at_buses(grid.gen_bus[others]) @ self.every[places.dispatch[others]]
        return self._drawn(places.end_mw, grid.shunt_mw, places.load_mw) - made

    @cached_property
    def missing_mvar(self) -> sparse.csr_array:
        """A row for each bus: what it draws. That is for its generators."""
        return self._drawn(self.places.end_mvar, -self.circuit.shunt_mvar, self.places.load_mvar)

    @cached_property
    def rows(self) -> sparse.csr_array:
        """These are 0 at a solution. With the reference's angle, they are two for each bus."""
        buses = np.arange(self.grid.n_bus)
        places = self.places
        kinds = [
            self.missing_mw[np.delete(buses, self.reference)],
            self.missing_mvar[np.delete(buses, self.held)],
            self.every[places.magnitude[self.held]] - self.every[places.held],
        ]
        return sparse.vstack(kinds, "csr")
