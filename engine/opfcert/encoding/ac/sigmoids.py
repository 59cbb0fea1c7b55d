"""A sigmoid as its tangent at t₀ plus a remainder, which is a bounded factor times (t - t₀)²."""

import numpy as np
from scipy.special import expit

from opfcert.networks.network import sigmoid_slope
from opfcert.power import intervals
from opfcert.tolerances import SIGMOID_ROUNDING

SHARPEST = float(np.log(2 + np.sqrt(3)))  # at ± this input, the second derivative is largest
STEPS = np.linspace(0, 1, 17)[:, None]


def _bend(t: np.ndarray) -> np.ndarray:
    return sigmoid_slope(t) * (expit(-t) - expit(t)) / 2


def _one_side(at: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The factor's range on the way from `at` to `far`, piece by piece."""
    low, high = np.sort([at, far], axis=0)
    knots = np.vstack([at + STEPS * (far - at), far, np.clip(-at, low, high)])
    knots = np.take_along_axis(knots, np.abs(knots - at).argsort(axis=0), 0)
    # It is half the second derivative, somewhere on the way.
    low, high = np.minimum(at, knots[1:]), np.maximum(at, knots[1:])
    bends = _bend(
        np.array([low, high, np.clip(SHARPEST, low, high), np.clip(-SHARPEST, low, high)])
    )
    # The remainder turns only at ±t₀, so on each piece it lies between its values at the knots.
    rests = expit(knots) - expit(at) - sigmoid_slope(at) * (knots - at)
    rests = intervals.outward(np.array([rests[:-1], rests[1:]]).reshape(2, -1))
    squares = np.array([knots[:-1] - at, knots[1:] - at]).reshape(2, -1) ** 2
    by_rests = intervals.times(rests + intervals.OUTWARD * SIGMOID_ROUNDING, 1 / (squares + 1e-100))
    by_bends = intervals.outward(bends.reshape(4, -1)) + intervals.OUTWARD * SIGMOID_ROUNDING
    return intervals.both(by_bends, by_rests).reshape(2 * len(low), len(at))


def factors(at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The range of the factor of (t - t₀)² in a sigmoid's remainder.

    For each t₀ in `at`, and all t - t₀ between the two rows of `steps`.
    """
    return intervals.outward(np.vstack([_one_side(at, at + step) for step in steps]))
