"""`eigen.PositivePart` for a `Border`, which is too large for any full decomposition.

Each call looks for the best vectors among the last ones and their residuals (Rayleigh and Ritz).
"""

import numpy as np

from opfcert.search.lifted.border import Border
from opfcert.search.lifted.eigen import eigh
from opfcert.tuning import ADMM


def _unit_columns(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.sqrt(np.einsum("ij,ij->j", vectors, vectors)) + np.float32(1e-15))


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Of columns that are no longer than 1. It drops the directions that are mostly rounding."""
    squares, turn = eigh(vectors.T @ vectors)
    kept = squares > 1e-3
    return vectors @ (turn[:, kept] / np.sqrt(squares[kept]))


class BorderPositivePart:
    """The positive part of a matrix, among the vectors that are orthogonal to `normals`."""

    def __init__(self, normals: np.ndarray, guesses: np.ndarray, signed: int):
        self._normals = normals
        self._most = int(ADMM.max_rank * (2 * signed) ** 0.5)
        self.followed = _orthonormal(self._within(_unit_columns(guesses)))
        self.multiplications = 0.0
        self._root = self.followed[:, :0]
        self._calls = 0

    def _within(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._normals @ (self._normals.T @ vectors)

    def _improve(self, matrix: Border, shift: float) -> np.ndarray:
        vectors = self.followed
        image = matrix.times(vectors)
        residuals = _unit_columns(self._within(image - vectors @ (vectors.T @ image)))
        # Small residuals have been scaled up, and their rounding with them.
        residuals = _orthonormal(self._within(residuals - vectors @ (vectors.T @ residuals)))
        both = np.hstack([vectors, residuals])
        values, turn = eigh(-(both.T @ np.hstack([image, matrix.times(residuals)])))
        values = np.float32(shift) - values
        count = min(int((values > 0).sum()), self._most) + ADMM.spare_eigenvectors
        self.followed = both @ turn[:, :count]
        rows, columns = both.shape
        widths = 2 * (len(matrix.rows) + matrix.root.shape[1] + self._normals.shape[1])
        self.multiplications += rows * columns * (widths + 3 * columns) + 10 * columns**3
        return values[:count]

    def expect_change(self) -> None:
        """Each call already goes as far as it can."""

    def curvatures(self, matrix: Border) -> np.ndarray:
        """The diagonal of the negative part, less its sign."""
        normals = self._normals
        image = matrix.times(normals)
        across = normals * (normals @ (normals.T @ image) - 2 * image)
        diagonal = matrix.whole_diagonal + across.sum(axis=1)
        return np.maximum((self._root**2).sum(axis=1) - diagonal, 0)

    def root(self, matrix: Border, shift: float) -> np.ndarray:
        """R such that R Rᵀ is close to the positive part of the matrix + shift × identity."""
        if self._calls % 10 == 9:  # rounding adds up
            self.followed = _orthonormal(self._within(self.followed))
        for _ in range(1 if self._calls else ADMM.first_improvements):
            values = self._improve(matrix, shift)
        self._calls += 1
        rank = int((values > 0).sum())
        self._root = self.followed[:, :rank] * np.sqrt(values[:rank])
        return self._root
