"""What follows a model's last layer, in TensorFlow: its clamps, and its repair."""

import numpy as np

from opfcert.learning.adam import Tensor, as_tensor, tf
from opfcert.learning.tuning import HARDENING


def clamped(outputs: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """An output beyond a limit still gets each gradient that would bring it back."""

    @tf.custom_gradient
    def clamp(y: Tensor) -> Tensor:
        def backward(slope: Tensor) -> Tensor:
            return tf.where(tf.where(slope > 0, y < low, y > high), 0.0, slope)

        return tf.minimum(tf.maximum(y, low), high), backward

    return clamp(outputs)


def _total(values: Tensor) -> Tensor:
    return tf.reduce_sum(values, axis=1, keepdims=True)


def _proportional(p: Tensor, demand: Tensor, least: Tensor, most: Tensor) -> Tensor:
    shortfall = demand - _total(p)
    way = tf.where(shortfall > 0, most, least) - p
    return p + tf.math.divide_no_nan(shortfall, _total(way)) * way


def _shifted(p: Tensor, demand: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Bisection finds the shift. A last step of Newton's method gives it its gradient."""
    fixed = tf.stop_gradient(p)
    step = tf.reduce_max(tf.maximum(most - fixed, fixed - least), axis=1, keepdims=True)
    shift = 0 * step
    for _ in range(HARDENING.shift_steps):
        step /= 2
        shift += step * tf.sign(demand - _total(tf.clip_by_value(fixed + shift, least, most)))
    free = tf.cast((least < fixed + shift) & (fixed + shift < most), tf.float32)
    moved = tf.clip_by_value(p + shift, least, most)
    return moved + free * tf.math.divide_no_nan(demand - _total(moved), _total(free))


def repaired(name: str, p: Tensor, demand: Tensor, limits: np.ndarray) -> Tensor:
    """As in `networks/repairs.py`."""
    repair = {"proportional": _proportional, "shift": _shifted}[name]
    return repair(p, demand, *map(as_tensor, limits))
