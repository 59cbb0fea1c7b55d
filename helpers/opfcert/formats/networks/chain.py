"""Collects a chain of affine operations and ReLUs into the layers of a Network."""

import numpy as np

from opfcert.errors import InputError
from opfcert.learning.network import Network, require_neurons


class Chain:
    """All affine operations between two ReLUs fold into one layer."""

    def __init__(self, width: int):
        require_neurons(width // 2)  # the identity below is width × width
        self._weights: list[np.ndarray] = []
        self._biases: list[np.ndarray] = []
        self._weight: np.ndarray | None = None  # None is the identity
        self._bias = np.zeros(width)

    @property
    def width(self) -> int:
        return len(self._bias)

    def _pending(self) -> np.ndarray:
        return np.eye(self.width) if self._weight is None else self._weight

    def _vector(self, constant: np.ndarray | float) -> np.ndarray:
        values = np.asarray(constant, dtype=float)
        if values.size not in (1, self.width) or any(n != 1 for n in values.shape[:-1]):
            raise InputError(f"a constant of shape {values.shape} meets {self.width} values")
        return values.ravel()

    def matmul(self, matrix: np.ndarray) -> None:
        matrix = np.asarray(matrix, dtype=float)
        if matrix.ndim != 2 or len(matrix) != self.width:
            raise InputError(f"a matrix of shape {matrix.shape} meets {self.width} values")
        require_neurons(matrix.shape[1])
        self._weight = matrix if self._weight is None else self._weight @ matrix
        self._bias = self._bias @ matrix

    def scale(self, factor: np.ndarray | float) -> None:
        factor = self._vector(factor)
        self._weight, self._bias = self._pending() * factor, self._bias * factor

    def divide(self, divisor: np.ndarray) -> None:
        if not self._vector(divisor).all():
            raise InputError("the model divides by zero")
        self.scale(1 / self._vector(divisor))

    def shift(self, offset: np.ndarray | float) -> None:
        self._bias = self._bias + self._vector(offset)

    def relu(self) -> None:
        if self._weights and self._weight is None and not self._bias.any():
            return  # a second ReLU in a row changes nothing
        self._weights.append(self._pending())
        self._biases.append(self._bias)
        require_neurons(sum(map(len, self._biases)))
        self._weight, self._bias = None, np.zeros(self.width)

    def network(self) -> Network:
        """A model that ends in a ReLU gets an identity as its last layer."""
        return Network([*self._weights, self._pending()], [*self._biases, self._bias])
