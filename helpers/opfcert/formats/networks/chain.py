"""Collects a chain of affine operations and activations into the layers of a Network.

A Network has only ReLUs, and they are enough: a leaky ReLU is two, and a clamp is two in a row.
"""

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import Network, Scale, require_neurons

FAR = 1e6  # adding and subtracting a bound beyond this would cost the value its digits
NO_BOUND = 1e30  # exporters write the largest float where there is none
MAX_ENTRIES = 1e9  # that folding all operations may compute; a product's hundred terms count as one
NO_CHAIN = "as a skip connection or a repair layer does; only a plain chain of layers is read"
Numbers = np.ndarray | float


class Chain:
    """All affine operations between two ReLUs fold into one layer."""

    def __init__(self, width: int):
        require_neurons(width // 2)
        self._weights: list[np.ndarray] = []
        self._biases: list[np.ndarray] = []
        self._weight: np.ndarray | None = None  # None is the identity, and a vector a diagonal
        self._entries = 0.0
        self._bias = np.zeros(width)
        self._squash: Scale | None = None  # what has followed a sigmoid so far
        self._squash_name = ""

    @property
    def width(self) -> int:
        return len(self._bias)

    def _spend(self, entries: float) -> None:
        """Small arrays can fold into large ones, and a small file can do that over and over."""
        self._entries += entries
        if self._entries > MAX_ENTRIES:
            raise InputError("the model is too large: folding its operations would take too long")

    @property
    def _compact(self) -> np.ndarray:
        return np.ones(self.width) if self._weight is None else self._weight

    def _pending(self, columns: np.ndarray) -> np.ndarray:
        """These columns of the matrix of all operations since the last ReLU."""
        weight, places = self._compact, np.arange(self.width)[columns]
        self._spend(3 * len(weight) * len(places))
        if weight.ndim == 2:
            return weight[:, places]
        return (np.arange(self.width)[:, None] == places) * weight[places]

    def _vector(self, constant: Numbers) -> np.ndarray:
        values = np.asarray(constant, dtype=float)
        if values.size not in (1, self.width) or any(n != 1 for n in values.shape[:-1]):
            raise InputError(f"a constant of shape {values.shape} meets {self.width} values")
        if np.isnan(values).any():
            raise InputError("a constant of the model is NaN")
        return np.broadcast_to(values.ravel(), self.width)

    def _require_no_squash(self) -> None:
        if self._squash is not None:
            raise InputError(
                f"the model has a hidden {self._squash_name}; "
                "it is supported only on the outputs, where nothing but a scaling may follow it"
            )

    def matmul(self, matrix: np.ndarray) -> None:
        matrix = np.asarray(matrix, dtype=float)
        if matrix.ndim != 2 or len(matrix) != self.width:
            raise InputError(f"a matrix of shape {matrix.shape} meets {self.width} values")
        self._spend(matrix.size)
        if self._squash is not None and np.array_equal(matrix, np.diag(np.diag(matrix))):
            return self.scale(np.diag(matrix))
        self._require_no_squash()
        require_neurons(matrix.shape[1])
        if (weight := self._compact).ndim == 1:
            self._weight = weight[:, None] * matrix
        else:
            self._spend(len(weight) * matrix.shape[1] * (3 + self.width / 100))
            self._weight = weight @ matrix
        self._bias = self._bias @ matrix

    def move(self, moved: np.ndarray, batch: int, name: str) -> None:
        """Follow a slice or a change of shape. `moved` is what it makes of the numbers 0, 1, 2, …
        in the place of a batch of values. It must treat each sample of the batch alike."""
        each = moved.reshape(batch, -1) if moved.size and not moved.size % batch else None
        if each is None or np.ptp(each - self.width * np.arange(batch)[:, None], axis=0).any():
            raise InputError(f"{name} drops or mixes the samples of a batch")
        if not np.array_equal(places := each[0], np.arange(self.width)):
            require_neurons(len(places))
            self._weight, self._bias = self._pending(places), self._bias[places]
            if (squash := self._squash) is not None:
                self._squash = Scale(squash.offset[places], squash.factor[places])

    def scale(self, factor: Numbers) -> None:
        factor = self._vector(factor)
        if self._squash is None:
            self._spend(3 * self._compact.size)
            self._weight, self._bias = self._compact * factor, self._bias * factor
        else:
            self._squash = Scale(self._squash.offset * factor, self._squash.factor * factor)

    def divide(self, divisor: Numbers) -> None:
        if not self._vector(divisor).all():
            raise InputError("the model divides by zero")
        self.scale(1 / self._vector(divisor))

    def shift(self, offset: Numbers) -> None:
        if self._squash is None:
            self._bias = self._bias + self._vector(offset)
        else:
            self._squash = Scale(self._squash.offset + self._vector(offset), self._squash.factor)

    def normalise(
        self, mean: Numbers, variance: Numbers, gain: Numbers = 1.0, offset: Numbers = 0.0
    ) -> None:
        """Batch normalisation as it acts after training. `variance` includes its ε."""
        if (self._vector(variance) < 0).any():
            raise InputError("a variance of the model is negative")
        self.shift(-self._vector(mean))
        self.divide(np.sqrt(self._vector(variance)))
        self.scale(gain)
        self.shift(offset)

    def _layer(self, *groups: tuple[np.ndarray, float, Numbers, Numbers]) -> None:
        """Each group is (which, sign, shift, gain). For each value x that `which` picks, it adds
        gain × relu(sign × x + shift) to that value's result."""
        self._require_no_squash()
        biases = [(sign * self._bias + shift)[which] for which, sign, shift, _ in groups]
        require_neurons(sum(map(len, (*self._biases, *biases))))
        self._weights.append(np.hstack([sign * self._pending(which) for which, sign, *_ in groups]))
        self._biases.append(np.concatenate(biases))
        self._weight, self._bias = None, np.zeros(self.width)
        if len(self._biases[-1]) > self.width:  # else the first group is all, a plain ReLU
            rows = [self._pending(which).T * gain for which, _, _, gain in groups]
            self._weight = np.vstack(rows)

    def leaky(self, slope: Numbers) -> None:
        """relu(x) - slope × relu(-x)."""
        slope, every = self._vector(slope), np.ones(self.width, dtype=bool)
        if not slope.any():
            return self.relu()
        self._layer((every, 1.0, 0.0, 1.0), (slope != 0, -1.0, 0.0, -slope))

    def relu(self) -> None:
        self.at_least(0.0)

    def at_least(self, bound: Numbers) -> None:
        """bound + relu(x - bound). For a far bound it is x + relu(bound - x) instead."""
        bound, every = self._vector(bound), np.ones(self.width, dtype=bool)
        if (squash := self._squash) is not None:
            if (squash.offset + np.minimum(squash.factor, 0.0) >= bound).all():
                return  # the sigmoid keeps this bound by itself
        elif self._weights and self._weight is None and not (self._bias.any() or bound.any()):
            return  # a second ReLU in a row changes nothing
        if (bounded := bound > -NO_BOUND).any():
            far = np.abs(bound) > FAR
            near = np.where(far, 0.0, bound)
            self._layer(
                (every, 1.0, -near, 1.0), (far, -1.0, 0.0, -1.0), (far & bounded, -1.0, bound, 1.0)
            )
            self.shift(near)

    def at_most(self, bound: Numbers) -> None:
        if (self._vector(bound) < NO_BOUND).any():
            self.scale(-1.0)
            self.at_least(-self._vector(bound))
            self.scale(-1.0)

    def clamp(self, low: Numbers | None, high: Numbers | None) -> None:
        self.at_least(-np.inf if low is None else low)
        self.at_most(np.inf if high is None else high)

    def sigmoid(self, name: str = "sigmoid") -> None:
        self._require_no_squash()
        self._squash, self._squash_name = Scale(np.zeros(self.width), np.ones(self.width)), name

    def tanh(self) -> None:
        """2 sigmoid(2 x) - 1."""
        self.scale(2.0)
        self.sigmoid("tanh")
        self.scale(2.0)
        self.shift(-1.0)

    def network(self) -> Network:
        """A model that ends in a ReLU gets an identity as its last layer."""
        last = self._pending(np.arange(self.width))
        weights, biases = [*self._weights, last], [*self._biases, self._bias]
        return Network(weights, biases, squash=self._squash)
