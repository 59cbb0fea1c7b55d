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
Loss = Callable[[Tensor, Tensor], Tensor]  # (outputs, target columns) → one number
BETA1 = 0.9
BETA2 = 0.999
EPSILON = 1e-7


def mean_squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return tf.reduce_mean(tf.square(outputs - targets))


class Adam:
    """The parameters of one network, all weights first and then all biases, and Adam's state."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator, loss: Loss, l1: float = 0):
        self.shapes = list(pairwise(sizes))
        self.lengths = [a * b for a, b in self.shapes] + list(sizes[1:])
        n_weights = sum(a * b for a, b in self.shapes)
        glorot = [rng.uniform(-1, 1, a * b) * np.sqrt(6 / (a + b)) for a, b in self.shapes]
        self.theta = np.concatenate([*glorot, np.zeros(sum(sizes[1:]))]).astype(np.float32)
        self.mask = np.ones_like(self.theta)
        self._loss = loss
        self._l1 = np.float32(l1) * (np.arange(len(self.theta)) < n_weights)
        self._state = (tf.zeros_like(self.theta), tf.zeros_like(self.theta), tf.constant(0.0))
        self._compiled = tf.function(self._epoch, jit_compile=True)

    def layers(self, flat: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Views of a flat vector as weights and biases."""
        parts = np.split(flat, np.cumsum(self.lengths)[:-1])
        depth = len(self.shapes)
        return [parts[k].reshape(self.shapes[k]) for k in range(depth)], parts[depth:]

    def _batch_loss(self, theta: Tensor, x: Tensor, targets: Tensor) -> Tensor:
        parts = tf.split(theta, self.lengths)
        depth = len(self.shapes)
        for k, shape in enumerate(self.shapes):
            x = tf.matmul(tf.nn.relu(x) if k else x, tf.reshape(parts[k], shape)) + parts[depth + k]
        return self._loss(x, targets)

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
