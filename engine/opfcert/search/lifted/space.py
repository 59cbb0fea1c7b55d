"""The values that the weighted forms can take together at the points of a node."""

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

    def on_forms(self, forms: np.ndarray) -> np.ndarray:
        """Forms of y, as the shortest sums of the weighted forms."""
        return self.on_coordinates(forms) @ self.basis.T

    @property
    def curvature(self) -> np.ndarray | None:
        """The objective's, in the coordinates."""
        own = self.lifting.curvature
        return None if own is None else self.on_coordinates(self.on_coordinates(own).T)

    def on_points(self, forms: np.ndarray) -> np.ndarray:
        """Forms of the coordinates, as forms of y."""
        return (forms if self._free is None else forms @ self._free.T) @ self._factor.T

    def points(self, values: np.ndarray) -> np.ndarray:
        """The y for each row of values of the weighted forms."""
        coordinates = values @ self.basis
        whitened = coordinates.T if self._free is None else self._free @ coordinates.T
        return solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False).T


class BorderSpace:
    """The same for a bordered lifting, whose basis would be too large.

    Its weighted forms take the values that are orthogonal to the few orthonormal `normals`.
    """

    curvature = None

    def __init__(
        self, lifting: Lifting, weights: np.ndarray, centre: np.ndarray, zeros: np.ndarray
    ):
        self.lifting = lifting
        self.weights = weights
        self.centre = centre
        # Each variable is a u, or has a form of its own as the side of a pair.
        paired, first = np.unique(lifting.paired, return_index=True)
        self._paired = 1 + paired
        self._sides = lifting.sides[first, 0]
        slopes = lifting.signed_forms[self._sides, self._paired]
        self._slopes = np.where(slopes > 0, slopes, np.inf)
        others = np.setdiff1d(np.arange(1, lifting.signed), self._sides)
        ties = self._as_sums(np.vstack([lifting.signed_forms[others], zeros]))
        ties[np.arange(len(others)), others] = -1.0
        ties = self._weighted(ties)
        ties /= np.linalg.norm(ties, axis=1, keepdims=True) + NOISE
        squares, turn = np.linalg.eigh(ties @ ties.T)
        self.normals = ties.T @ (turn[:, squares > NOISE] / np.sqrt(squares[squares > NOISE]))

    def _as_sums(self, forms: np.ndarray) -> np.ndarray:
        """Forms of y, as sums of the lifting's forms."""
        lifting = self.lifting
        sums = np.zeros((len(forms), lifting.count))
        sums[:, lifting.signed :] = forms[:, 1 + lifting.unpaired]
        sums[:, self._sides] = forms[:, self._paired] / self._slopes
        sums[:, 0] = forms[:, 0] - sums[:, self._sides] @ lifting.signed_forms[self._sides, 0]
        return sums

    def _weighted(self, sums: np.ndarray) -> np.ndarray:
        weighted = sums / self.weights
        weighted[:, 0] += sums @ self.centre / self.weights[0]
        return weighted

    def on_forms(self, forms: np.ndarray) -> np.ndarray:
        sums = self._weighted(self._as_sums(forms))
        return sums - sums @ self.normals @ self.normals.T

    def points(self, values: np.ndarray) -> np.ndarray:
        lifting = self.lifting
        ones = values[:, :1] / self.weights[0]
        values = values / self.weights + ones * self.centre
        points = np.zeros((len(values), len(lifting.objective)))
        points[:, :1] = ones
        points[:, 1 + lifting.unpaired] = values[:, lifting.signed :]
        moves = values[:, self._sides] - ones * lifting.signed_forms[self._sides, 0]
        points[:, self._paired] = moves / self._slopes
        return points


def space_of(
    lifting: Lifting, weights: np.ndarray, centre: np.ndarray, zeros: np.ndarray
) -> Space | BorderSpace:
    return (BorderSpace if lifting.bordered else Space)(lifting, weights, centre, zeros)


def one_and_goal(space: Space | BorderSpace) -> np.ndarray:
    """The constant 1 and the objective, as sums of the weighted forms."""
    return space.on_forms(np.array([space.lifting.signed_forms[0], space.lifting.objective]))
