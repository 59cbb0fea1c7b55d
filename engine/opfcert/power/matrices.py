"""The matrices of the DC power flow (Section II-A), and the flows and angles that they give."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfcert.errors import InputError
from opfcert.tolerances import FLOW_NOISE

if TYPE_CHECKING:
    from opfcert.power.grid import Grid

COLUMNS_AT_ONCE = 512  # bounds the memory of a solve


class Matrices:
    def __init__(self, grid: "Grid"):
        self._grid = grid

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

    def _angle_solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """B̃_bus⁻¹ of (23), for columns of injections. The slack's bus absorbs the balance."""
        grid = self._grid
        others = np.arange(grid.n_bus) != grid.gen_bus[grid.slack]
        if not others.any():
            return np.zeros_like
        try:
            factors = splu(self.b_bus[others][:, others].tocsc())
        except RuntimeError as error:
            raise InputError(f"{grid.name}: the reactances cancel, so flows are open") from error

        def solve(injections: np.ndarray) -> np.ndarray:
            angles = np.zeros(injections.shape)
            angles[others] = factors.solve(injections[others])
            return angles

        return solve

    def flows_of(self, injections: sparse.csc_array) -> np.ndarray:
        """The flow on each line, for each column of injections."""
        angles_of = self._angle_solver()
        flows = np.zeros((self._grid.n_line, injections.shape[1]))
        for start in range(0, flows.shape[1], COLUMNS_AT_ONCE):
            block = slice(start, start + COLUMNS_AT_ONCE)
            flows[:, block] = self.b_line @ angles_of(injections[:, block].toarray())
        flows[np.abs(flows) < FLOW_NOISE] = 0.0  # or radial lines would look dense
        return flows

    @cached_property
    def shifted_angles(self) -> np.ndarray:
        """The angle of each bus when only the phase shifters drive any flow."""
        return self._angle_solver()(-(self.incidence.T @ self.shift_flow))

    def angles(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """The angle of each bus, with a row for each load."""
        made = dispatch @ self.at_buses(self._grid.gen_bus).T
        drawn = load_mw @ self.at_buses(self._grid.load_bus).T
        return self._angle_solver()((made - drawn - self.fixed_demand).T).T
