"""A symmetric matrix of which only the first rows are stored.

A large grid has thousands of loads, and a network on it few ReLUs. Nearly all products of two
forms are then those of two loads. No rule binds those, so ADMM need not keep them one by one.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Border:
    """The block below and beside `rows` has this `diagonal`, and is root·rootᵀ elsewhere.

    With as many rows as columns it is a plain matrix, and that block is empty.
    """

    rows: np.ndarray
    diagonal: np.ndarray
    root: np.ndarray

    @classmethod
    def zeros(cls, stored: int, size: int) -> "Border":
        shapes = (stored, size), size - stored, (size - stored, 0)
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.diagonal.nbytes + self.root.nbytes

    def astype(self, dtype: type) -> "Border":
        """A copy."""
        return Border(*(part.astype(dtype) for part in (self.rows, self.diagonal, self.root)))

    def negated(self) -> "Border":
        """For a matrix with no root, as that of the multipliers is."""
        return Border(-self.rows, -self.diagonal, self.root)

    def less(self, other: "Border", factor: float = 1.0) -> "Border":
        """`other` must have no root."""
        factor = float(factor)  # a float64 of NumPy would widen the result
        rows = self.rows - factor * other.rows
        return Border(rows, self.diagonal - factor * other.diagonal, self.root)

    @property
    def whole_diagonal(self) -> np.ndarray:
        return np.append(np.diag(self.rows), self.diagonal)

    @property
    def _beyond_root(self) -> np.ndarray:
        return self.diagonal - np.einsum("ij,ij->i", self.root, self.root)

    def times(self, columns: np.ndarray) -> np.ndarray:
        first = self.rows @ columns
        if not len(self.diagonal):
            return first
        top, rest = np.split(columns, [len(self.rows)])
        last = self.rows[:, len(top) :].T @ top + self.root @ (self.root.T @ rest)
        return np.concatenate([first, last + (self._beyond_root * rest.T).T])

    def plain(self) -> np.ndarray:
        rest = self.root @ self.root.T + np.diag(self._beyond_root)
        return np.block([[self.rows], [self.rows[:, len(self.rows) :].T, rest]])

    @property
    def norm_of_products(self) -> float:
        """Of all entries but those of the first row and column, as if they were one vector."""
        side = self.rows[1:, len(self.rows) :]
        in_root = self.diagonal - self._beyond_root
        parts = self.rows[1:, 1:], side, self.diagonal, self.root.T @ self.root
        squares = sum(np.linalg.norm(part) ** 2 for part in parts) - in_root @ in_root
        return float(np.sqrt(max(squares, 0.0)))

    def scaled(self, factors: np.ndarray) -> "Border":
        """Each row and each column times its factor."""
        first, rest = np.split(factors.astype(self.rows.dtype), [len(self.rows)])
        rows = self.rows * first[:, None]
        rows *= np.append(first, rest)
        return Border(rows, self.diagonal * rest**2, self.root * rest[:, None])

    def moved(self, by: np.ndarray, root: np.ndarray) -> "Border":
        """The products of forms, after `by` times the first form is added to each.

        `root` has a row for every form, and ours is the end of it.
        """
        stored = len(self.rows)
        by = by.astype(self.rows.dtype)
        half = self.rows[0] + self.rows[0, 0] / 2 * by
        rows = self.rows + np.outer(by[:stored], half)
        rows += np.outer(half[:stored], by)
        diagonal = self.diagonal + 2 * (by * half)[stored:]
        return Border(rows, diagonal, root[stored:] + np.outer(by[stored:], root[0]))

    def move_multipliers(self, by: np.ndarray) -> None:
        """Make them give the same sum with the products that `moved` gives."""
        pull = self.times(by.astype(self.rows.dtype))
        self.rows[0] -= pull
        self.rows[:, 0] -= pull[: len(self.rows)]
        self.rows[0, 0] += by @ pull
