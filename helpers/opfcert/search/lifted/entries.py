"""What ADMM does to each entry of its matrices, in compiled loops that need no scratch arrays."""

import numpy as np

from opfcert.search.compiling import compiled


@compiled
def clip(iterate: np.ndarray, products: np.ndarray, weights: np.ndarray, signed: int) -> None:
    """Set `products` to the nearest matrix in which |f·u| ≤ f·1 and f·g ≥ 0 for all forms f, g."""
    k, size, zero = signed, len(weights), np.float32(0)
    ratio, with_one = weights[k:] / weights[0], products[0, :k].copy()
    with_one[0] = weights[0] * weights[0]
    for f in range(1, k):  # Newton's method, on a piecewise linear equation for f·1
        with_u, value = iterate[f, k:], max(with_one[f], zero)
        for _ in range(20):
            total, count = iterate[f, 0], np.float32(1)
            for i in range(size - k):
                beyond = ratio[i] if abs(with_u[i]) > ratio[i] * value else zero
                total, count = total + beyond * abs(with_u[i]), count + beyond * beyond
            last, value = value, max(total / count, zero)
            if abs(value - last) <= np.float32(1e-5) * last:
                break
        with_one[f] = value
    for f in range(size):
        given, row, given_u, row_u = iterate[f], products[f], iterate[f, k:], products[f, k:]
        if f < k:
            for g in range(k):
                row[g] = max(given[g], zero) if f else with_one[g]
            row[0], most = with_one[f], with_one[f]
            for i in range(size - k):
                row_u[i] = min(max(given_u[i], -most * ratio[i]), most * ratio[i])
        else:
            most = ratio[f - k]
            for g in range(k):
                row[g] = min(max(given[g], -most * with_one[g]), most * with_one[g])
            for i in range(size - k):  # the products of two different u gain next to nothing
                row_u[i] = given_u[i]
            row[f] = min(given[f], weights[f] * weights[f])


@compiled
def mirror(iterate: np.ndarray, products: np.ndarray, mirrored: np.ndarray) -> None:
    for k in range(len(iterate)):
        mirrored[k] = products[k] + products[k] - iterate[k]


@compiled
def add_difference(
    total: np.ndarray, factor: np.float32, plus: np.ndarray, minus: np.ndarray
) -> None:
    for k in range(len(total)):
        total[k] += factor * (plus[k] - minus[k])
