"""Write a model's own operations as ONNX, so that it keeps its inputs, outputs and scaling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper

from opfcert.formats.files import read_bytes
from opfcert.formats.networks.onnx_writer import Graph
from opfcert.networks import float32

_OPERATIONS = {
    float32.added: "Add",
    float32.multiplied: "Mul",
    float32.divided: "Div",
    float32.larger: "Max",
    float32.smaller: "Min",
    float32.leaky: "PRelu",
    float32.sigmoid: "Sigmoid",
    float32.tanh: "Tanh",
}


Columns = Mapping[str, np.ndarray]  # each result's name, and its places among the outputs


def _ends(n_inputs: int, results: Columns, like: Path | None) -> tuple[Any, ...]:
    """The input and the results. Those of an ONNX file keep their names, types and shapes."""
    if like is None:
        sizes = [("loads", n_inputs), *((name, len(at)) for name, at in results.items())]
        return tuple(
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", size])
            for name, size in sizes
        )
    graph = onnx.load_model_from_string(read_bytes(like)).graph
    constants = {tensor.name for tensor in graph.initializer}
    (first,) = (value for value in graph.input if value.name not in constants)
    return first, *graph.output


def _shape(value: Any, width: int) -> np.ndarray:
    """Its shape for a Reshape, with -1 for the batch."""
    dims = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
    if len(dims) == 1:
        return np.array([-1])
    return np.array([-1, *dims[1:]] if dims and min(dims[1:]) > 0 else [-1, width])


def onnx_copy(
    operations: float32.Computation, n_inputs: int, results: Columns, like: Path | None = None
) -> bytes:
    """In float32, unless the ONNX file that it is to be `like` takes float64."""
    first, *lasts = _ends(n_inputs, results, like)
    kind = helper.tensor_dtype_to_np_dtype(first.type.tensor_type.elem_type)
    do = Graph()
    inputs = do("Reshape", first.name, np.array([-1, n_inputs]))

    def numbers(constant: Any) -> np.ndarray:
        largest = np.finfo(kind).max  # it stands for a missing limit
        return np.clip(constant, -largest, largest).astype(kind)

    def apply(_: int, rule: float32.Rule, operands: list[Any]) -> str:
        x, *rest = operands
        if rule is float32.constant:
            return do("Gemm", inputs, numbers(np.zeros((n_inputs, len(x)))), numbers(x))
        if rule is float32.picked:
            return do("Gather", x, rest[0], axis=1)
        if rule is float32.joined:
            return do("Concat", *operands, axis=1) if rest else x
        if rule is float32.times_matrix:
            return do("MatMul", x, numbers(rest[0]))
        rest = [other if isinstance(other, str) else np.ravel(other) for other in rest]
        if rule is float32.normalised:
            mean, variance, gain, offset = np.broadcast_arrays(*rest)
            given = map(numbers, (gain, offset, mean, variance))
            return do("BatchNormalization", x, *given, epsilon=0.0)
        return do(_OPERATIONS[rule], x, *(o if isinstance(o, str) else numbers(o) for o in rest))

    outputs = operations.run(inputs, apply)
    for last, columns in zip(lasts, results.values(), strict=True):
        own = outputs if len(lasts) == 1 else do("Gather", outputs, columns, axis=1)
        do("Reshape", own, _shape(last, len(columns)), name=last.name)
    return do.file(first, lasts)
