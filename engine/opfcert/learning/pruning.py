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


def prune_by_effect(
    weights: Arrays, biases: Arrays, masks: Arrays, x: np.ndarray, sparsity: float
) -> None:
    """Zero the weights, of any layer, that move the outputs least at the inputs `x`. In place.

    A weight whose neuron never fires keeps its large initial value, so by size it pushes useful
    weights out; here it goes first. A removed weight's mean contribution moves into the bias.
    """
    inputs = [x]
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        inputs.append(np.maximum(inputs[-1] @ weight + bias, 0.0))
    scores: list[np.ndarray] = []
    effect = np.ones(len(biases[-1]))  # squared effect of each neuron's ẑ on the outputs
    for weight, mask, z in zip(weights[::-1], masks[::-1], inputs[::-1], strict=True):
        score = np.abs(weight) * np.outer(z.std(axis=0), np.sqrt(effect))
        scores.insert(0, np.where(mask > 0, score, -1.0).ravel())
        effect = (z > 0).mean(axis=0) * (weight.astype(float) ** 2 @ effect)
    kept = np.split(_keep(np.concatenate(scores), sparsity), np.cumsum([w.size for w in weights]))
    for weight, bias, mask, z, keep in zip(weights, biases, masks, inputs, kept, strict=False):
        mask[:] = keep.reshape(mask.shape)
        bias += z.mean(axis=0) @ (weight * (1 - mask))
        weight *= mask
