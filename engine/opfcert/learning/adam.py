"""Adam in TensorFlow, with a whole epoch in one compiled loop.

The steps are so small that calling them costs more than computing them. So all parameters lie in
one flat vector, and XLA compiles the loop over the batches.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from opfcert.learning.framework import tf

Tensor = Any
Layers = tuple[list[np.ndarray], list[np.ndarray]]  # weights, and biases
Forward = Callable[[list[Tensor], list[Tensor], Tensor], Tensor]  # (weights, biases, x) → outputs
Loss = Callable[[Tensor, Tensor], Tensor]  # (outputs, target columns) → one number
BETA1 = 0.9
BETA2 = 0.999
EPSILON = 1e-7


def mean_squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return tf.reduce_mean(tf.square(outputs - targets))


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> Layers:
    """Glorot's uniform weights, and biases of 0."""
    weights = [rng.uniform(-1, 1, (a, b)) * np.sqrt(6 / (a + b)) for a, b in pairwise(sizes)]
    return weights, [np.zeros(size) for size in sizes[1:]]


def chain(weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
    """Dense layers with a ReLU between each two."""
    for k, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        x = tf.matmul(tf.nn.relu(x) if k else x, weight) + bias
    return x


class Adam:
    """The parameters of one network, all weights first and then all biases, and Adam's state."""

    def __init__(self, layers: Layers, loss: Loss, l1: float = 0, forward: Forward = chain):
        weights, biases = layers
        self.shapes = [weight.shape for weight in weights]
        self.lengths = [array.size for array in (*weights, *biases)]
        n_weights = sum(weight.size for weight in weights)
        self.theta = np.concatenate([a.ravel() for a in (*weights, *biases)], dtype=np.float32)
        self.mask = np.ones_like(self.theta)
        self._forward = forward
        self._loss = loss
        self._l1 = np.float32(l1) * (np.arange(len(self.theta)) < n_weights)
        self._state: Tensor = (*[tf.zeros_like(self.theta)] * 2, tf.constant(0.0))
        self._compiled = tf.function(self._epoch, jit_compile=True)

    def layers(self, flat: np.ndarray) -> Layers:
        """Views of a flat vector as weights and biases."""
        parts = np.split(flat, np.cumsum(self.lengths)[:-1])
        depth = len(self.shapes)
        return [parts[k].reshape(self.shapes[k]) for k in range(depth)], parts[depth:]

    def _batch_loss(self, theta: Tensor, x: Tensor, targets: Tensor) -> Tensor:
        parts = tf.split(theta, self.lengths)
        depth = len(self.shapes)
        weights = [tf.reshape(parts[k], shape) for k, shape in enumerate(self.shapes)]
        return self._loss(self._forward(weights, parts[depth:], x), targets)

    def state(self) -> list[np.ndarray]:
        return [np.array(part) for part in (self.theta, self.mask, *self._state)]

    def restore(self, state: Sequence[np.ndarray]) -> None:
        self.theta, self.mask, *moments = map(np.array, state)
        self._state = tuple(map(tf.constant, moments))

    def _epoch(
        self, theta: Tensor, state: Tensor, mask: Tensor, rate: Tensor, data: Tensor, order: Tensor
    ) -> Tensor:
        mean, square, step = state
        total = tf.constant(0.0)
        for batch in tf.range(order.shape[0]):
            x, targets = (tf.gather(tensor, order[batch]) for tensor in data)
            with tf.GradientTape() as tape:
                tape.watch(theta)
                loss = self._batch_loss(theta, x, targets)
            gradient = tape.gradient(loss, theta)
            if self._l1.any():
                gradient += self._l1 * tf.sign(theta)
            step += 1.0
            mean = BETA1 * mean + (1 - BETA1) * gradient
            square = BETA2 * square + (1 - BETA2) * tf.square(gradient)
            size = rate * tf.sqrt(1 - BETA2**step) / (1 - BETA1**step)
            theta = mask * (theta - size * mean / (tf.sqrt(square) + EPSILON))
            total += loss
        return theta, (mean, square, step), total / order.shape[0]

    def epoch(self, data: tuple[Tensor, Tensor], order: np.ndarray, rate: float) -> float:
        """One step for each row of `order`, which lists a batch. Returns the mean loss."""
        with tf.device("CPU"):  # at this size it beats a GPU, and gives the same weights each time
            theta, self._state, loss = self._compiled(
                self.theta, self._state, self.mask, np.array(rate, np.float32), data, order
            )
        self.theta = np.array(theta)
        return float(loss)


def as_tensor(array: np.ndarray) -> Tensor:
    return tf.constant(array.astype(np.float32))
