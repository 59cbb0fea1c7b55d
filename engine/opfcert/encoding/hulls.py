"""Carry an ellipsoid through layers that are too large to lift.

Around the centre of its input, a ReLU is a line plus an error that is at most a share of the
input's own change. The inputs of a layer cannot all change much at once, since they lie in an
ellipsoid. So the errors lie in one too, where a linear bound would add up the worst of each.
"""

import numpy as np

from opfcert.encoding.relus import NeuronBounds
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.search.hull import Hull
from opfcert.tolerances import HULL_ROUNDING, NORM_ROUNDING


def stretch(matrix: np.ndarray) -> float:
    """An upper bound on how much a matrix lengthens a vector.

    It trusts no eigenvalue routine.

    The root of the sum of all squared entries is such a bound. That of a high power is a close one.
    """
    bound = 1.0
    power = min(matrix, matrix.T, key=len)
    for squarings in range(7):
        size = float(np.linalg.norm(power)) + 1e-150
        bound *= size ** (0.5**squarings)
        power = power / size
        power = power @ power.T if squarings < 6 else power
    return bound * (1 + NORM_ROUNDING)


def _mapped(hull: Hull, weight: np.ndarray, bias: np.ndarray) -> Hull:
    sizes = (np.abs(hull.centre) + hull.reach) @ np.abs(weight) + np.abs(bias)
    slack = hull.slack @ np.abs(weight) + HULL_ROUNDING * sizes
    return Hull(hull.centre @ weight + bias, weight.T @ hull.shape, slack)


def _next_layer(hull: Hull, core: Network, bounds: NeuronBounds, layer: int) -> Hull:
    """Carry a hull of this layer's ẑ on to the ẑ of the next layer."""
    centre = hull.centre
    shape = hull.shape
    low = bounds.lower[layer]
    high = bounds.upper[layer]
    weight = core.weights[layer + 1]
    bias = core.biases[layer + 1]
    passing = core.passing[layer]
    radius = np.linalg.norm(shape, axis=1) * (1 + HULL_ROUNDING)
    # How far the ellipsoid reaches toward the kink. Its slack passes a ReLU without growing.
    room = np.where(centre > 0, centre - low, high - centre) + hull.slack
    toward = np.clip(room * (1 + HULL_ROUNDING), 0.0, radius)
    error = np.maximum(toward - np.abs(centre), 0.0) / (2 * toward + 1e-300) * ~passing
    slope = np.select([passing, centre > 0], [0.5, 1 - error], error)
    centre = np.where(passing, centre / 2, np.maximum(centre, 0.0))
    # Any positive sizes will do. These share the errors out by their effect on the next layer.
    effects = np.linalg.norm(weight, axis=1)
    sizes = np.sqrt(error * radius / (effects + 1e-6 * effects.max() + 1e-150))
    sizes *= stretch((error / (sizes + 1e-300))[:, None] * shape)
    # Two ellipsoids add up to no more than one, whose halves are theirs over √p and √(1 - p).
    line = slope[:, None] * shape
    lengths = np.array([np.linalg.norm(weight.T @ line), np.linalg.norm(effects * sizes)]) + 1e-150
    p = float(np.clip(lengths[0] / lengths.sum(), 0.01, 1 - 1e-6))
    both = np.hstack([line / np.sqrt(p), np.diag(sizes)[:, sizes > 0] / np.sqrt(1 - p)])
    return _mapped(Hull(centre, both, hull.slack), weight, bias)


def first_layer(core: Network, domain: Domain) -> Hull:
    """A hull of the first layer's ẑ, made from the ball through the corners of the domain's box."""
    weight = core.weights[0]
    radii = domain.width / 2 * np.sqrt(len(domain.width))
    middle = (domain.lower + domain.upper) / 2
    sizes = (np.abs(middle) + radii) @ np.abs(weight) + np.abs(core.biases[0])
    return Hull(middle @ weight + core.biases[0], weight.T * radii, HULL_ROUNDING * sizes)


def to_outputs(core: Network, domain: Domain, bounds: NeuronBounds, hull: Hull, layer: int) -> Hull:
    """Carry a hull of this layer's ẑ on to the outputs and the loads."""
    for k in range(layer, len(bounds.lower)):
        hull = _next_layer(hull, core, bounds, k)
    return Hull(
        np.append(hull.centre, (domain.lower + domain.upper) / 2),
        np.pad(hull.shape, ((0, len(domain.width)), (0, 0))),
        np.append(hull.slack, domain.width / 2),
    )
