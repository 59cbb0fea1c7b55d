"""Complete ADMM's multipliers into all that `lifting.proven_bound` needs. Nothing here is trusted.

The objective plus the multiplied products is a quadratic function, and good multipliers make it
concave. Then it is a constant less some squares, and that constant is the bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import pinv

from opfcert.search.lifted.lifting import Multipliers
from opfcert.search.lifted.space import NOISE, Space


class Quadratic(NamedTuple):
    """At the coordinates mean + Σ x·way, it is value + Σ (2 slope·x + curvature·x²)."""

    value: float
    slopes: np.ndarray
    curvatures: np.ndarray
    mean: np.ndarray
    ways: np.ndarray

    @classmethod
    def around(cls, matrix: np.ndarray, one: np.ndarray, mean: np.ndarray) -> "Quadratic":
        """The function cᵀ matrix c, for the coordinates c with one·c = 1."""
        mean = mean / (mean @ one) if mean @ one > 0.01 else one / max(one @ one, 1e-300)
        # Make `one` an eigenvector with the lowest eigenvalue. The others then leave one·c alone.
        normal = one / max(np.linalg.norm(one), 1e-300)
        across = matrix @ normal
        across -= (across @ normal - 1 - np.linalg.norm(matrix)) / 2 * normal
        curvatures, ways = np.linalg.eigh(
            matrix - np.outer(normal, across) - np.outer(across, normal)
        )
        ways = ways[:, 1:].T
        gradient = matrix @ mean
        return cls(mean @ gradient, ways @ gradient, curvatures[1:], mean, ways)


def best_multipliers(slopes: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The multipliers of: maximise 2 slopes·x - |x|² with rows·x + room ≥ 0.

    The optimum is the point of a polytope that is nearest to `slopes`, which Lawson and Hanson
    (1974) find by nonnegative least squares.
    """
    from scipy.optimize import nnls  # slow to import, and easy networks never get here

    lengths = np.linalg.norm(rows, axis=1)
    distance = np.linalg.norm(slopes) + 1e-9
    lengths[lengths < 1e-5] = np.inf  # a form that is constant in this node
    system = np.vstack([rows.T, -(room + rows @ slopes) / distance]) / lengths
    try:
        found, miss = nnls(system, np.eye(1, len(system), len(slopes))[0], maxiter=10 * len(rows))
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("the least squares did not settle") from error
    return found / lengths * distance / max(miss**2, 1e-12)


def completed(
    space: Space, products: np.ndarray, total: Quadratic, unit: float, offset: float
) -> Multipliers:
    """`products` multiply the weighted forms. With them, the objective is offset + unit × total.

    The multipliers of the products with 1 stand for the linear constraints. ADMM is slowest to
    find those, so they are chosen anew, as the best that go with all the others.
    """
    lifting = space.lifting
    weights = space.weights
    k = space.lifting.signed
    basis = space.basis + np.outer(weights * space.centre, space.one)
    needed = np.abs(products[1:k, k:]) @ weights[k:] / weights[0]
    old = weights[0] * np.concatenate([[0.0], products[0, 1:k] - needed, products[0, k:]])
    stiffness = np.sqrt(np.maximum(-total.curvatures, 1e-8))
    mean = basis @ total.mean
    moves = basis @ total.ways.T / stiffness
    slopes = total.slopes / stiffness - old @ moves
    rows = np.vstack([moves[1:], -moves[k:]])  # f ≥ 0, then u ≥ -1, then u ≤ 1
    room = np.concatenate([mean[1:k], weights[k:] + mean[k:], weights[k:] - mean[k:]])
    new, on_upper = np.split(np.append(0.0, best_multipliers(slopes, rows, room)), [len(weights)])
    new[k:] -= on_upper
    slopes += new @ moves
    peak = offset + unit * (total.value + 2 * (new - old) @ mean + slopes @ slopes)

    products[0] += (new - old) / weights[0]
    products[:, 0] = products[0]
    products *= unit * np.outer(weights, weights)
    centred = total.ways - np.outer(total.ways @ total.mean, space.one)
    squares = space.on_points(centred) * stiffness[:, None]
    squares[:, 0] -= slopes
    squares *= np.sqrt(unit)

    # What is left beside the peak is mostly a multiple of the forms that are 0.
    left = lifting.forms.T @ products @ lifting.forms + squares.T @ squares
    zeros = space.zeros
    left[0] += lifting.objective / 2
    left[:, 0] += lifting.objective / 2
    left[0, 0] -= peak
    left += 0.0 if lifting.curvature is None else lifting.curvature
    inverse = pinv(zeros, atol=NOISE) if len(zeros) else zeros.T
    on_zeros = -inverse.T @ left
    return Multipliers(products, squares, 2 * on_zeros - on_zeros @ inverse @ zeros)
