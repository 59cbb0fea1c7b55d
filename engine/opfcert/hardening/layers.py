"""The dense layers among a model's operations. Training changes those, and nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opfcert.networks import float32


@dataclass(eq=False)
class Layer:
    place: int  # of the product among the operations
    weight: np.ndarray  # inputs × neurons
    key: str | None  # of the weight in the state dictionary, if there is one
    is_first: bool  # no other layer comes before it
    is_last: bool = True
    bias_place: int | None = None  # None if it has no bias
    bias: np.ndarray = field(init=False)
    bias_key: str | None = None
    transposed: bool = False  # whether the state dictionary has it as neurons × inputs

    def __post_init__(self) -> None:
        self.bias = np.zeros(self.weight.shape[1])


class _Trace(NamedTuple):
    """What a value has come through."""

    layers: frozenset[Layer] = frozenset()
    product_of: Layer | None = None  # if it is just that layer's product


def _in_use(stored: Mapping[str, np.ndarray], key: str) -> np.ndarray:
    """torch.nn.utils.prune keeps a mask beside the numbers."""
    mask = stored.get(f"{key.removesuffix('_orig')}_mask") if key.endswith("_orig") else None
    return stored[key] if mask is None else stored[key] * mask


def _is_wiring(matrix: np.ndarray) -> bool:
    """Whether it only picks, adds up or scales its inputs."""
    scales = len(matrix) > 1 and np.array_equal(matrix, np.diag(np.diag(matrix)))
    return bool(scales or np.isin(matrix, (-1.0, 0.0, 1.0)).all())


def _layer(
    place: int, matrix: np.ndarray, is_first: bool, stored: Mapping[str, np.ndarray] | None
) -> Layer | None:
    if stored is None:
        return None if _is_wiring(matrix) else Layer(place, matrix, None, is_first)
    for key in stored:
        if key.removesuffix("_orig").endswith("weight"):
            for transposed in (True, False):
                if np.array_equal(_in_use(stored, key), matrix.T if transposed else matrix):
                    return Layer(place, matrix, key, is_first, transposed=transposed)
    return None


def _take_bias(layer: Layer, place: int, added: Any, stored: Mapping[str, Any] | None) -> None:
    bias = np.ravel(added)
    if stored is not None and layer.key is not None:
        key = layer.key.removesuffix("_orig").removesuffix("weight") + "bias"
        if not np.array_equal(stored.get(key, ()), bias):
            return
        layer.bias_key = key
    if bias.shape == layer.bias.shape and layer.bias_place is None:
        layer.bias_place = place
        layer.bias = bias


def dense_layers(
    operations: float32.Computation, stored: Mapping[str, np.ndarray] | None
) -> list[Layer]:
    """With a state dictionary, only those whose weights can be written back into it."""
    layers: list[Layer] = []

    def apply(place: int, rule: float32.Rule, operands: list[Any]) -> _Trace:
        before = frozenset().union(*(o.layers for o in operands if isinstance(o, _Trace)))
        x, *constants = (o for k, o in enumerate(operands) if not k or not isinstance(o, _Trace))
        if rule is float32.multiplied and np.all(np.equal(constants[0], 1)):
            return operands[0]
        if rule is float32.added and constants and x.product_of is not None:
            _take_bias(x.product_of, place, constants[0], stored)
        if rule is float32.times_matrix:
            layer = _layer(place, np.asarray(constants[0], float), not before, stored)
            if layer is not None:
                layers.append(layer)
                for earlier in before:
                    earlier.is_last = False
                return _Trace(before | {layer}, layer)
        return _Trace(before)

    operations.run(_Trace(), apply)
    keys = [layer.key for layer in layers]
    # Two layers that share their weights would drift apart.
    return [layer for layer in layers if layer.key is None or keys.count(layer.key) == 1]
