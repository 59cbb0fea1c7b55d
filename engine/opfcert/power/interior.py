"""A point well inside a polytope, and the way to it from outside."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from opfcert.errors import InputError
from opfcert.search.highs import highs_model, minimiser
from opfcert.tolerances import THIN_MW

PROJECTIONS = 8  # by turns onto the equalities and onto the box


@dataclass(frozen=True, eq=False)
class Interior:
    """The inside of the loads with lower ≤ p_d ≤ upper and matrix·p_d ≤ limit."""

    lower: np.ndarray
    upper: np.ndarray
    matrix: np.ndarray
    limit: np.ndarray
    centre: np.ndarray
    tight: np.ndarray  # of the rows, then the upper and the lower limits: which never have room
    across: np.ndarray  # orthonormal rows: the steps, in widths, that would break those

    @classmethod
    def of(
        cls, lower: np.ndarray, upper: np.ndarray, matrix: np.ndarray, limit: np.ndarray
    ) -> "Interior":
        """Fit the largest scaled copy of the box into the polytope. If there is room for none, the
        rows that stop it are equalities: leave their room out, and fit it again."""
        eye = sparse.eye_array(len(lower))
        width = upper - lower
        rows = sparse.vstack([sparse.csr_array(matrix), eye, -eye], "csr")
        cost = np.append(np.zeros(len(lower)), -1.0)
        limits = np.concatenate([limit, upper, -lower])
        reach = abs(rows) @ width
        tight = np.zeros(len(limits), dtype=bool)
        while True:
            model = highs_model(
                cost,
                sparse.hstack([rows, sparse.csr_array((reach * ~tight)[:, None])]),
                (np.append(lower - 1, 0.0), np.append(upper + 1, 0.5)),
                (np.full(len(limits), -np.inf), limits),
            )
            point = minimiser(model, cost)
            if point is None:
                raise InputError("the domain is empty: no load meets all its inequalities")
            stops = np.abs(model.getSolution().row_dual) * reach * ~tight > 1e-9
            new = stops & (point[-1] * reach < THIN_MW)
            if not new.any():
                break
            tight |= new
        normals = rows[np.flatnonzero(tight)].toarray() * width
        across = orth((normals / np.linalg.norm(normals, axis=1, keepdims=True)).T, 1e-9).T
        return cls(lower, upper, matrix, limit, np.clip(point[:-1], lower, upper), tight, across)

    def pulled(self, load_mw: np.ndarray, tolerance: float) -> np.ndarray:
        """Go onto the equalities, and move toward the centre until all holds, to the tolerance."""
        centre = self.centre
        across = self.across
        width = self.upper - self.lower
        step = load_mw - centre
        for _ in range(PROJECTIONS if len(across) else 0):
            step = np.clip(step, self.lower - centre, self.upper - centre)
            step -= step / np.where(width > 0, width, 1) @ across.T @ across * width
        room = np.maximum(self.limit - self.matrix @ centre, 0.0)
        room += tolerance * (room < 1)  # or a rounding error would move the load far
        box = np.append(self.upper - centre, centre - self.lower) + tolerance / len(centre) / 2
        shares = np.concatenate([step @ self.matrix.T, step, -step], axis=-1) / np.append(room, box)
        excess = np.max(shares[..., ~self.tight], axis=-1, keepdims=True, initial=1.0)
        return np.clip(centre + step / excess, self.lower, self.upper)
