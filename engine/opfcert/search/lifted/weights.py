"""The weight of each form in ADMM's matrices. Good ones save most of its iterations."""

import numpy as np

from opfcert.search.lifted.lifting import Lifting
from opfcert.tuning import ADMM


def _looseness(rows: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """For each ReLU, by about what factor the bounds of its layer overstate its values.

    Each form is scaled by its bound, and in the deep layers of a wide network that is far too
    large. Typical values follow from adding up the inputs of a neuron as if they were independent.
    """
    spreads = np.ones(rows.shape[1])
    layers = np.zeros(rows.shape[1], int)
    for z, row in zip(outputs, rows, strict=True):
        spreads[z] = 0.0
        spreads[z] = min(np.linalg.norm(row * spreads) / abs(row[z]), 1.0)
        layers[z] = 1 + layers[row != 0].max()
    spreads = spreads[outputs] / 2
    layers = layers[outputs]
    for layer in np.unique(layers):
        spreads[layers == layer] = np.median(spreads[layers == layer])
    return np.clip(ADMM.typical_spread / (spreads + 1e-12), 1.0, 1e6)


def first_weights(lifting: Lifting) -> np.ndarray:
    weights = np.full(lifting.count, ADMM.weight_of_room)
    weights[0] = ADMM.weight_of_one
    weights[lifting.sides] = 1.0
    crowding = max(len(lifting.unpaired) / ADMM.many_u, 1.0)
    weights[lifting.signed :] = ADMM.weight_of_u / np.sqrt(crowding)
    sides = lifting.sides[lifting.is_relu]
    slopes = lifting.signed_forms[:, 1:]
    outputs = lifting.paired[lifting.is_relu]  # the variable z of each ReLU
    # The products know nothing of tightened bounds. So the short side of a ReLU that is all but
    # stable ranges as widely as any other here, and by its own scale it would stall the iteration.
    ranges = 1 / np.abs(slopes[sides, outputs[:, None]])
    shortness = np.minimum(ranges / ranges.sum(axis=1, keepdims=True) / ADMM.short_side, 1.0)
    weights[sides] = _looseness(slopes[sides[:, 1]], outputs)[:, None] * shortness
    return weights


def weight_changes(
    variances: np.ndarray, curvatures: np.ndarray, skews: np.ndarray, signed: int
) -> np.ndarray:
    """Factors under which each weighted form's variance and its curvature are more alike.

    `skews` are the present weights over the first ones.
    """
    live = curvatures > 1e-9 * curvatures.max()
    changes = np.ones(len(skews))
    ideal = np.log((curvatures + 1e-30) / (variances + (ADMM.min_spread * skews) ** 2)) / 4
    ideal += np.log(skews)
    for group in (slice(1, signed), slice(signed, None)):
        if live[group].any():
            better = np.exp(ideal[group] - ideal[group][live[group]].mean())
            better = better.clip(1 / ADMM.max_weight_ratio, ADMM.max_weight_ratio)
            changes[group] = np.where(live[group], better / skews[group], 1.0)
    return changes


def changes_by_price(lifting: Lifting, multipliers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The least factor for each weight. A limit gains if its multipliers dwarf those of the pairs.

    The objective is steep across such a limit, and with little weight the iteration breaks it for
    hundreds of steps. Only a form of small size may gain, or the means become unstable.
    Squares can be as steep across a side of a pair, so with them that may gain too.
    """
    prices = np.pad(np.linalg.norm(multipliers, axis=1), (0, len(sizes) - len(multipliers)))
    dear = np.quantile(prices[lifting.sides] if lifting.sides.size else prices, 0.9)
    usual = ADMM.usual_price * dear + 1e-30
    changes = np.clip(np.sqrt(prices / usual), *ADMM.changes_by_price)
    changes = np.minimum(changes, ADMM.max_size_by_price / (sizes + 1e-9))
    first = 1 + lifting.sides.size * (lifting.curvature is None)
    changes[:first] = changes[lifting.signed :] = 0.0
    return changes
