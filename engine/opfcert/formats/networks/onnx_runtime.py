"""ONNX's reference runtime, with our own operators where it departs from the standard."""

from typing import Any

import numpy as np
from onnx import helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun


class BatchNormalization(OpRun):
    """The runtime's own takes statistics from the batch at opsets 9 to 13."""

    def _run(self, *operands: Any, epsilon: float = 1e-5, **_: Any) -> tuple[np.ndarray]:
        x, gain, offset, mean, variance = operands
        return (((x - mean) / np.sqrt(variance + epsilon) * gain + offset).astype(x.dtype),)


class Unsqueeze(OpRun):
    """Up to opset 12, the runtime's own takes the axes one by one, and so needs them in order."""

    def _run(self, data: Any, axes: Any = None) -> tuple[np.ndarray]:
        return (np.expand_dims(data, tuple(np.ravel(axes))),)


class Squeeze(OpRun):
    """It is replaced for the same reason as Unsqueeze."""

    def _run(self, data: Any, axes: Any = None) -> tuple[np.ndarray]:
        return (np.squeeze(data, None if axes is None else tuple(np.ravel(axes)) or None),)


def runtime(model: Any, opset: int | None = None) -> Any:
    """ONNX's own evaluator for a model, or for a graph at this opset."""
    opsets = None if opset is None else {"": opset}
    return ReferenceEvaluator(model, opsets, new_ops=[BatchNormalization, Unsqueeze, Squeeze])


def run_node(node: Any, operands: list[Any], opset: int) -> list[np.ndarray]:
    """In a graph of its own, because a bare node is always run as at the newest opset."""
    values = {name: value for name, value in zip(node.input, operands, strict=True) if name}
    named = helper.make_empty_tensor_value_info
    graph = helper.make_graph([node], "node", [*map(named, values)], [*map(named, node.output)])
    return [np.asarray(result) for result in runtime(graph, opset).run(None, values)]
