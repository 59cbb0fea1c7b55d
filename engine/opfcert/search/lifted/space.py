"""Coordinates for the points of a node, in which the weighted forms keep their lengths."""

import numpy as np
from scipy.linalg import solve_triangular

from opfcert.search.lifted.lifting import Lifting

NOISE = 1e-9  # a form that is smaller than this is a combination of the others


class Space:
    """The points y at which the `zeros` are 0. There the forms, each less its centre and times its
    weight, are basis @ coordinates. The columns of `basis` are orthonormal."""

    def __init__(
        self, lifting: Lifting, weights: np.ndarray, centre: np.ndarray, zeros: np.ndarray
    ):
        self.lifting = lifting
        self.weights = weights
        self.centre = centre
        self.zeros = zeros
        forms = lifting.forms * weights[:, None]
        forms[:, 0] -= weights * centre
        self._factor = np.linalg.cholesky(forms.T @ forms + 1e-12 * np.eye(forms.shape[1]))
        self._free: np.ndarray | None = None
        if len(zeros):
            _, sizes, ways = np.linalg.svd(self._whitened(zeros))
            self._free = ways[(sizes > NOISE).sum() :].T
        self.basis = self.on_coordinates(forms)
        self.one = self.basis[0] / weights[0]

    def _whitened(self, forms: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, forms.T, lower=True, check_finite=False).T

    def on_coordinates(self, forms: np.ndarray) -> np.ndarray:
        """Forms of y, as forms of the coordinates."""
        return self._whitened(forms) if self._free is None else self._whitened(forms) @ self._free

    @property
    def curvature(self) -> np.ndarray | None:
        """The objective's, in the coordinates."""
        own = self.lifting.curvature
        return None if own is None else self.on_coordinates(self.on_coordinates(own).T)

    def on_points(self, forms: np.ndarray) -> np.ndarray:
        """Forms of the coordinates, as forms of y."""
        return (forms if self._free is None else forms @ self._free.T) @ self._factor.T

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        whitened = coordinates.T if self._free is None else self._free @ coordinates.T
        return solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False).T
