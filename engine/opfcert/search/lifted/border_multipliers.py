"""Complete the multipliers of a bordered lifting. Nothing here is trusted.

The rows of the program read the u only through a few forms, one for each neuron of the first
layer. With those held, the sum is largest where each u's own square is 0. What is left is a
quadratic function of the shared forms, and `multipliers.py` completes that as it does any other.
"""

from dataclasses import replace

import numpy as np

from opfcert.search.lifted.border import Border
from opfcert.search.lifted.border_proof import BorderMultipliers
from opfcert.search.lifted.multipliers import Quadratic, completed
from opfcert.search.lifted.space import BorderSpace, Space
from opfcert.tuning import ADMM


def _span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the same span. An SVD would take several times as long."""
    for _ in range(2):
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        squares, turn = np.linalg.eigh(rows @ rows.T)
        kept = squares > 1e-12
        rows = (turn[:, kept] / np.sqrt(squares[kept])).T @ rows
    return rows


class Reduced:
    """The objective plus the products and the own squares, as the quadratic `total`.

    `given` multiplies the weighted forms, in this unit. `mean` is near the best point y.
    """

    def __init__(
        self, space: BorderSpace, phases: np.ndarray, given: Border, mean: np.ndarray, unit: float
    ):
        self._lifting = lifting = space.lifting
        self._unit = unit
        k = lifting.signed
        self._u = u = 1 + lifting.unpaired
        self._rest = np.setdiff1d(np.arange(len(lifting.objective)), u)  # 1, and those of pairs
        raw = given.scaled(np.sqrt(unit) * space.weights)
        self._products = products = lifting.admissible(raw.rows)
        products[0, :k] = products[:, 0] = np.abs(products[:, k:]).sum(axis=1)  # no less will do
        least = ADMM.least_own_square * np.abs(raw.diagonal).mean() + 1e-12 * unit
        self._own = np.sqrt(np.maximum(-raw.diagonal, least))

        # The shared forms are those of `_rest`, and then directions·(own·u) over their lengths.
        read = np.vstack([lifting.signed_forms[:, u], lifting.equalities[:, u]])
        self._directions = _span(read[read.any(axis=1)] / self._own)
        self._lengths = np.abs(self._directions) @ self._own
        count = len(self._directions)
        forms = self._on_shared(lifting.signed_forms)
        self._pulls, curvature = self._without_u(forms)
        small = replace(
            lifting,
            objective=np.append(lifting.objective[self._rest], np.zeros(count)),
            signed_forms=forms,
            equalities=self._on_shared(lifting.equalities),
            unpaired=len(self._rest) - 1 + np.arange(count),
            curvature=curvature,
            bordered=False,
        )

        weights = np.append(space.weights[:k], np.ones(count))
        centre = np.append(0.0, small.forms[1:] @ (self._shared @ mean))
        self._space = within = Space(small, weights, centre, small.zeros(phases)[0])
        goal = np.outer(within.one, within.on_coordinates(small.objective))
        matrix = (within.curvature + (goal + goal.T) / 2) / unit
        self.total = Quadratic.around(matrix, within.one, within.basis[0] * weights[0])

    @property
    def _shared(self) -> np.ndarray:
        first = len(self._rest)
        shared = np.zeros((first + len(self._lengths), len(self._lifting.objective)))
        shared[np.arange(first), self._rest] = 1.0
        shared[first:, self._u] = self._directions * self._own / self._lengths[:, None]
        return shared

    def _on_shared(self, forms: np.ndarray) -> np.ndarray:
        along = forms[:, self._u] @ (self._directions / self._own).T
        return np.hstack([forms[:, self._rest], along * self._lengths])

    def _without_u(self, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pulls of the own squares, and the matrix that they leave of all the products."""
        k = len(forms)
        slopes = self._products[:, k:].T @ forms  # half of what multiplies each own·u
        slopes[:, 0] += self._lifting.objective[self._u] / 2
        slopes /= self._own[:, None]
        along = np.eye(forms.shape[1])[len(self._rest) :] * self._lengths[:, None]
        held = self._directions @ slopes - along
        pulls = slopes - self._directions.T @ held
        matrix = forms.T @ self._products[:, :k] @ forms + pulls.T @ pulls + 2 * held.T @ along
        return pulls, (matrix + matrix.T) / 2

    def completed(self) -> BorderMultipliers:
        count = len(self._space.weights)
        found = completed(self._space, np.zeros((count, count)), self.total, self._unit, 0.0)
        products = self._products.copy()
        k = len(products)
        products[0, :k] = products[:, 0] = products[0, :k] + found.products[0, :k]
        return BorderMultipliers(
            products, self._shared, self._own, self._pulls, found.squares, found.on_zeros
        )
