"""Interval arithmetic on arrays, rounded outward. Row 0 holds the lower ends, row 1 the upper."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from opfcert.tolerances import ROUNDING

OUTWARD = np.array([[-1.0], [1.0]])


def size(ends: np.ndarray) -> np.ndarray:
    return np.abs(ends).max(axis=0)


def outward(ends: np.ndarray) -> np.ndarray:
    """The hull of some rows, each of which is a few roundings away from its true value."""
    return np.array([ends.min(axis=0), ends.max(axis=0)]) + OUTWARD * ROUNDING * size(ends)


def plus(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    return outward(a + b)


def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return outward(np.vstack([a * b, a * b[::-1]]))


def squared(a: np.ndarray) -> np.ndarray:
    nearest = np.clip(0.0, *a)
    return outward(np.array([nearest**2, size(a) ** 2]))


def both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where they do not meet, nothing lies in both, and then any interval will do."""
    return np.sort([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])], axis=0)


def mapped(matrix: np.ndarray | sparse.sparray, ends: np.ndarray) -> np.ndarray:
    """The range of matrix @ x."""
    radius = (ends[1] - ends[0]) / 2 + ROUNDING * size(ends)
    return matrix @ ends.mean(axis=0) + OUTWARD * (abs(matrix) @ radius)


def summed(places: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` places, the sum of the intervals that belong there."""
    return np.array([np.bincount(places, end, count) for end in outward(ends)])


class Products(NamedTuple):
    """Term t adds factor[t] × x[first[t]] × x[second[t]] to the sum `total[t]`.

    Each factor is an interval, and may be another number of it at each x.
    """

    total: np.ndarray
    first: np.ndarray
    second: np.ndarray
    factor: np.ndarray

    @classmethod
    def joined(cls, *parts: "Products") -> "Products":
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def ranges(self, x: np.ndarray) -> np.ndarray:
        """The range of each sum. Each has at least one term."""
        products = times(x[:, self.first], x[:, self.second])
        squares = np.maximum(np.maximum(x[0], -x[1]), 0.0)[self.first] ** 2 * (1 - ROUNDING)
        products[0] = np.where(self.first == self.second, squares, products[0])
        return summed(self.total, times(self.factor, products), 0)
