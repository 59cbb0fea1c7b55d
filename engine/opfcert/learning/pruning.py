"""Make a network sparse (Section III-A): the paper's way, and a gentler one."""

import math
from collections.abc import Sequence

import numpy as np

Arrays = Sequence[np.ndarray]


def _keep(scores: np.ndarray, sparsity: float) -> np.ndarray:
    keep = np.ones(scores.size, dtype=np.float32)
    keep[
        np.argsort(scores, axis=None, kind="stable")[: math.ceil(sparsity * scores.size - 1e-9)]
    ] = 0
    return keep.reshape(scores.shape)


def prune_by_size(weights: Arrays, masks: Arrays, sparsity: float) -> None:
    """The paper's rule, in place: zero the smallest weights of each layer."""
    for weight, mask in zip(weights, masks, strict=True):
        mask[:] = _keep(np.abs(weight), sparsity)
        weight *= mask


def prune_least(
    layers: tuple[Arrays, Arrays], masks: Arrays, inputs: Arrays, effects: Arrays, sparsity: float
) -> None:
    """Zero the weights, of any layer, that move the outputs least. In place.

    Each layer comes with samples of its `inputs`, and with the squared effect of each of its
    neurons on the outputs. A removed weight's mean contribution moves into the bias.
    """
    weights, biases = layers
    scores = []
    for weight, mask, z, effect in zip(weights, masks, inputs, effects, strict=True):
        score = np.abs(weight) * np.outer(z.std(axis=0), np.sqrt(effect))
        scores.append(np.where(mask > 0, score, -1.0).ravel())
    kept = np.split(_keep(np.concatenate(scores), sparsity), np.cumsum([w.size for w in weights]))
    for weight, bias, mask, z, keep in zip(weights, biases, masks, inputs, kept, strict=False):
        mask *= keep.reshape(mask.shape)
        bias += z.mean(axis=0) @ (weight * (1 - mask))
        weight *= mask


def prune_by_effect(
    weights: Arrays, biases: Arrays, masks: Arrays, x: np.ndarray, sparsity: float
) -> None:
    """`prune_least` for a chain of ReLU layers, at the inputs `x`.

    A weight whose neuron never fires keeps its large initial value, so by size it pushes useful
    weights out; here it goes first.
    """
    inputs = [x]
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        inputs.append(np.maximum(inputs[-1] @ weight + bias, 0.0))
    effects = [np.ones(len(biases[-1]))]
    for weight, z in zip(weights[:0:-1], inputs[:0:-1], strict=True):
        effects.insert(0, (z > 0).mean(axis=0) * (weight.astype(float) ** 2 @ effects[0]))
    prune_least((weights, biases), masks, inputs, effects, sparsity)
