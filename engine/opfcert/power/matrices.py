"""The matrices of the DC power flow (Section II-A), and the flows and angles that they give."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from opfcert.chunks import in_chunks
from opfcert.errors import InputError
from opfcert.tolerances import AMPLE_ROUNDING, FLOW_NOISE

if TYPE_CHECKING:
    from opfcert.power.grid import Grid

SOLVED_AT_ONCE = 300_000  # buses times columns; a larger solve leaves the cache, and is slower


class Matrices:
    def __init__(self, grid: "Grid"):
        self._grid = grid

    def __getstate__(self) -> dict[str, "Grid"]:
        """The factors cannot be pickled."""
        return {"_grid": self._grid}

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Lines × buses: +1 where a line starts and -1 where it ends."""
        eye = sparse.eye_array(self._grid.n_bus, format="csr")
        return eye[self._grid.line_from] - eye[self._grid.line_to]

    @cached_property
    def b_line(self) -> sparse.csr_array:
        """B_line of (3), which turns angles into flows."""
        return sparse.diags_array(self._grid.susceptance) @ self.incidence

    @cached_property
    def b_bus(self) -> sparse.csr_array:
        """B_bus of (2), which turns angles into injections."""
        return (self.incidence.T @ self.b_line).tocsr()

    @cached_property
    def opf_rows(self) -> sparse.csc_array:
        """Rows (2), then (3). The columns are p_g, then θ·baseMVA, which scales the rows well."""
        base_mva = self._grid.base_mva
        balance = [self.at_buses(self._grid.gen_bus), -self.b_bus / base_mva]
        return sparse.block_array([balance, [None, self.b_line / base_mva]], format="csc")

    @property
    def shift_flow(self) -> np.ndarray:
        """The flow that phase shifters drive when all angles are equal."""
        return -self._grid.susceptance * self._grid.shift

    @property
    def fixed_demand(self) -> np.ndarray:
        """What each bus draws whatever the loads: its shunt, and the pull of phase shifters."""
        return self._grid.shunt_mw + self.incidence.T @ self.shift_flow

    def at_buses(self, buses: np.ndarray) -> sparse.csc_array:
        """The matrix that places one quantity at each of these buses: M_g or M_d."""
        entries = np.ones(len(buses)), buses, np.arange(len(buses) + 1)
        return sparse.csc_array(entries, shape=(self._grid.n_bus, len(buses)))

    @cached_property
    def _others(self) -> np.ndarray:
        """The buses but the slack's, which absorbs the balance."""
        return np.delete(np.arange(self._grid.n_bus), self._grid.gen_bus[self._grid.slack])

    @cached_property
    def _factors(self) -> SuperLU:
        try:
            return splu(self.b_bus[self._others][:, self._others].tocsc())
        except RuntimeError as error:
            name = self._grid.name
            raise InputError(f"{name}: the reactances cancel, so flows are open") from error

    def _angles_of(self, injections: np.ndarray) -> np.ndarray:
        """B̃_bus⁻¹ of (23), for columns of injections."""
        angles = np.zeros(injections.shape)
        if len(self._others):
            angles[self._others] = self._factors.solve(injections[self._others])
        return angles

    def _between(self, rows: sparse.sparray, columns: sparse.csc_array) -> np.ndarray:
        """rows B̃_bus⁻¹ columns, with one solve for each column."""
        table = np.zeros((rows.shape[0], columns.shape[1]))
        for chunk in in_chunks(columns.shape[1], self._grid.n_bus, SOLVED_AT_ONCE):
            part = rows @ self._angles_of(columns[:, chunk].toarray())
            table[:, chunk] = np.where(np.abs(part) < FLOW_NOISE, 0.0, part)  # radial lines' zeros
        return table

    def flows_of(self, injections: sparse.csc_array) -> np.ndarray:
        """The flow on each line, for each column of injections."""
        return self._between(self.b_line, injections)

    @cached_property
    def _at_gens_and_loads(self) -> sparse.csr_array:
        return self.at_buses(np.append(self._grid.gen_bus, self._grid.load_bus)).T

    def ptdf_rows(self, lines: np.ndarray) -> list[np.ndarray]:
        """These rows of `ptdf_gen` and of `ptdf_load`. Whole, those may not fit in memory.

        B_bus is symmetric, so one solve gives one row.
        """
        distinct, places = np.unique(lines, return_inverse=True)
        rows = self._between(self._at_gens_and_loads, self.b_line[distinct].T).T[places]
        return np.split(rows, [self._grid.n_gen], axis=1)

    def most_change(self, gen_mw: np.ndarray, load_mw: np.ndarray) -> float:
        """No flow changes by more, if each generator and each load changes by at most these.

        Where all susceptances are positive, power flows in no circle, so no line carries more than
        is moved in all. A line with a negative one acts like a positive one, together with a
        transfer of twice its flow between its ends.
        """
        negative = np.flatnonzero(self._grid.susceptance < 0)
        most = gen_mw.sum() + load_mw.sum()
        for chunk in in_chunks(len(negative), len(gen_mw) + len(load_mw)):
            on_gens, on_loads = self.ptdf_rows(negative[chunk])
            most += 2 * (np.abs(on_gens) @ gen_mw + np.abs(on_loads) @ load_mw).sum()
        return float(most * (1 + AMPLE_ROUNDING))

    @cached_property
    def shifted_angles(self) -> np.ndarray:
        """The angle of each bus when only the phase shifters drive any flow."""
        return self._angles_of(-(self.incidence.T @ self.shift_flow))

    def angles(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """The angle of each bus, with a row for each load."""
        made = dispatch @ self.at_buses(self._grid.gen_bus).T
        drawn = load_mw @ self.at_buses(self._grid.load_bus).T
        return self._angles_of((made - drawn - self.fixed_demand).T).T
