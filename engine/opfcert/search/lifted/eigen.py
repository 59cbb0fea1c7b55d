"""The positive part of a symmetric matrix that changes a little from one call to the next.

The lifted search needs it in every iteration. Its rank is about a sixth of the matrix's size, so
following those few eigenvectors costs far less than finding them all again.
"""

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.search.lifted.border import Border
from opfcert.tuning import ADMM


@compiled
def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's own would compute a float32 matrix in float64, and SciPy's holds Python's lock."""
    return np.linalg.eigh(matrix)


class PositivePart:
    """The positive part of a matrix, within the range of the orthonormal columns of `basis`.

    It counts its multiplications.
    """

    def __init__(self, basis: np.ndarray):
        self.basis = basis
        self.multiplications = 0.0
        self.followed = self.others = basis[:, :0]  # eigenvectors, the largest eigenvalue first
        self.other_values = np.zeros(0, basis.dtype)
        self._calls = 0
        self._age = np.inf

    def _decompose(self, matrix: np.ndarray, shift: float) -> np.ndarray:
        values, vectors = eigh(-(self.basis.T @ (matrix @ self.basis)))
        values = np.float32(shift) - values
        vectors = self.basis @ vectors
        # From a cold start, half of the values are barely positive. They are not worth following.
        # Under a shift a proof is near, and one that is left out would spoil it.
        most = len(values) if shift else int(ADMM.max_rank * len(values) ** 0.5)
        count = min(int((values > 0).sum()), most) + ADMM.spare_eigenvectors
        self.followed = vectors[:, :count].copy()
        self.others = vectors[:, count:].copy()
        self.other_values = values[count:]
        self._age = 0.0
        rows, n = self.basis.shape
        self.multiplications += rows * n * (rows + 2 * n) + 9 * n**3
        return values[:count]

    def _follow(self, matrix: np.ndarray, shift: float) -> np.ndarray:
        """One step of Davidson's method, with the last full decomposition as its preconditioner."""
        image = matrix @ self.followed
        values, turn = eigh(-(self.followed.T @ image))
        vectors = self.followed @ turn
        step = self.others.T @ (image @ turn + vectors * values)
        values = np.float32(shift) - values
        # Without its own length in the divisor, a step between near eigenvalues would overshoot.
        length = np.sqrt(np.einsum("ij,ij->j", step, step)) + np.float32(1e-20)
        step /= np.maximum(values, 0) + length - np.minimum(self.other_values, 0)[:, None]
        vectors += self.others @ step
        self.followed = _orthonormal(vectors)
        crowded = values[-min(3, len(values))] > 0 and len(self.other_values)
        rows, count = vectors.shape
        n = self.basis.shape[1]
        # Where few of many are followed, a decomposition is worth that many more steps.
        self._age += 6 if crowded else min(count / n / ADMM.usual_share_followed, 1.0)
        self.multiplications += rows * count * (rows + 2 * n + 3 * count) + 40 * count**3
        return values

    def expect_change(self) -> None:
        """The matrix is about to change faster, so decompose it more often for a while."""
        self._calls = min(self._calls, 6)

    def curvatures(self, matrix: Border) -> np.ndarray:
        """The diagonal of the negative part, less its sign. Ours is of the last decomposition."""
        return self.others**2 @ np.maximum(-self.other_values, 0)

    def root(self, whole: Border, shift: float) -> np.ndarray:
        """R such that R Rᵀ is close to the positive part of the matrix + shift × identity."""
        matrix = whole.rows
        stale = self._age >= min(ADMM.calls_between_decompositions, 3 + self._calls // 2)
        values = self._decompose(matrix, shift) if stale else self._follow(matrix, shift)
        rank = int((values > 0).sum())
        self._calls = self._calls + 1
        return self.followed[:, :rank] * np.sqrt(values[:rank])


@compiled
def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's result, for columns that are nearly orthonormal already."""
    return vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T
