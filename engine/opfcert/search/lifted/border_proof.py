"""`lifting.proven_bound` for a bordered lifting, with no table of all products of two u.

The sum is the same, but its squares come in a short form. A few *shared* forms stand for all that
the program reads of y. Each u has one square of its own, which holds only that u and those forms.
"""

from typing import NamedTuple

import numpy as np

from opfcert.chunks import in_chunks
from opfcert.search.lifted.lifting import Lifting, Proof, rounding_of


class BorderMultipliers(NamedTuple):
    """The last three have a column for each shared form."""

    products: np.ndarray  # a number for the product of each signed form with each form
    shared: np.ndarray  # each row is a form of y
    own: np.ndarray  # for each u, the square of own·u - pulls·(the shared forms) is added
    pulls: np.ndarray
    squares: np.ndarray
    on_zeros: np.ndarray


def _largest_value(left: np.ndarray, right: np.ndarray, diagonal: np.ndarray) -> float:
    """A bound on (left·y)·(right·y) + diagonal·y², where y₀ = 1 and every other |y| ≤ 1."""
    diagonal = diagonal + np.einsum("ij,ij->j", left, right)
    bound = diagonal[0] + np.maximum(diagonal[1:], 0.0).sum()
    for part in in_chunks(len(diagonal), len(diagonal)):
        later = slice(part.start, None)
        mixed = left[:, part].T @ right[:, later] + right[:, part].T @ left[:, later]
        bound += np.abs(np.triu(mixed, 1)).sum()
    return bound


def proven_border_bound(
    lifting: Lifting, phases: np.ndarray, multipliers: BorderMultipliers
) -> Proof:
    """A bound on the objective in the node with these phases. It takes any multipliers."""
    products = lifting.admissible(multipliers.products)
    shared, own, pulls, squares, on_zeros = (part.astype(float) for part in multipliers[1:])
    zeros, zero_sizes = lifting.zeros(phases)
    forms = lifting.signed_forms
    k = lifting.signed
    u = 1 + lifting.unpaired
    # Every term is a signed or a shared form times another form, except for each (own·u)².
    with_signed = products[:, :k] @ forms
    with_signed[:, u] += 2 * products[:, k:]
    with_signed[0] += lifting.objective
    with_shared = (squares.T @ squares + pulls.T @ pulls) @ shared + on_zeros.T @ zeros
    with_shared[:, u] -= 2 * pulls.T * own
    diagonal = np.zeros(len(lifting.objective))
    diagonal[u] = own**2
    left = np.vstack([forms, shared])
    right = np.vstack([with_signed, with_shared])
    bound = _largest_value(left, right, diagonal)

    sizes = lifting.form_sizes
    shared_sizes = np.abs(shared).sum(axis=1)
    size = lifting.objective_size + 2 * sizes[:k] @ np.abs(products) @ sizes
    size += ((np.abs(own) + np.abs(pulls) @ shared_sizes) ** 2).sum()
    size += ((np.abs(squares) @ shared_sizes) ** 2).sum()
    size += zero_sizes @ np.abs(on_zeros) @ shared_sizes
    bound += rounding_of(lifting) * size
    spare = products[0, :k] - np.abs(products[:, k:]).sum(axis=1)
    prices = np.append(2 * spare, np.zeros(len(u)))  # a u is not narrowed
    return Proof(float(bound) if np.isfinite(bound) else np.inf, squares @ shared, prices)
