"""Read a chain of dense layers from ONNX. Any other operation is refused by name."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import external_data_helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from opfcert.errors import InputError
from opfcert.formats.files import read_bytes, require_size
from opfcert.formats.networks.chain import Chain
from opfcert.formats.networks.comparison import Evaluator, Model

_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_FOLDED = (
    "Constant",
    "Identity",
    "Cast",
    "Transpose",
    "Reshape",
    "Squeeze",
    "Unsqueeze",
    "Gather",
    "Slice",
    "Concat",
)
# The operations on the data, each with the attributes that we understand.
_ATTRIBUTES = {
    "Gemm": ("alpha", "beta", "transA", "transB", "broadcast"),
    "MatMul": (),
    "Relu": (),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div"), ("broadcast",)),
    "Flatten": ("axis",),
    "Reshape": ("allowzero",),
    "Identity": (),
    "Cast": ("to", "saturate", "round_mode"),
    "Scaler": ("offset", "scale"),
}


def _array(tensor: Any, folder: Path) -> np.ndarray:
    require_size(8 * math.prod(tensor.dims), f"the tensor {tensor.name!r}")
    if external_data_helper.uses_external_data(tensor):  # onnx keeps the path inside the folder
        external_data_helper.load_external_data_for_tensor(tensor, str(folder))
    return numpy_helper.to_array(tensor)


def _unsupported(op: str) -> InputError:
    return InputError(
        f"the ONNX operation {op} is not supported; only {', '.join(_ATTRIBUTES)} are"
    )


def _require_float(kind: int, what: str) -> None:
    if kind not in _FLOATS:
        name = onnx.TensorProto.DataType.Name(kind).lower()
        raise InputError(f"{what} has the type {name}; only float32 and float64 are supported")


def _require_understood(op: str, operands: list[Any], options: dict[str, Any]) -> None:
    if op not in _ATTRIBUTES:
        raise _unsupported(op)
    for name in sorted(set(options) - set(_ATTRIBUTES[op])):
        raise InputError(f"the attribute {name} of the ONNX operation {op} is not supported")
    if op == "Cast":
        _require_float(options["to"], "the result of a Cast")
    for operand in operands if op != "Reshape" else ():
        if operand is not None:
            kind = onnx.helper.np_dtype_to_tensor_dtype(operand.dtype)
            _require_float(kind, f"a constant of {op}")


def _fold(node: Any, op: str, constants: dict[str, np.ndarray], opset: int) -> np.ndarray:
    """An operation on constants alone. Exporters leave them in front of weights and of Reshape."""
    if op not in _FOLDED:
        raise _unsupported(op)
    operands = {name: constants[name] for name in node.input if name}
    results: Any = ReferenceEvaluator(node, opsets={"": opset}).run(None, operands)
    return np.asarray(results[0])


def _reshaped(op: str, shape: list[int], operands: list[Any], options: dict[str, Any]) -> list[int]:
    """The shape afterwards. The entries keep their order in any shape."""
    if op == "Flatten":
        axis = options.get("axis", 1)
        return [math.prod(shape[:axis]), math.prod(shape[axis:])]
    target = [shape[k] if n == 0 else int(n) for k, n in enumerate(operands[1])]
    return list(np.broadcast_to(False, math.prod(shape)).reshape(target).shape)


def _apply(chain: Chain, op: str, operands: list[Any], options: dict[str, Any]) -> None:
    """One operation on the data, which is the operand that is None."""
    first = operands[0] is None
    if op == "Relu":
        chain.relu()
    elif op == "MatMul" and first:
        chain.matmul(operands[1][:, None] if operands[1].ndim == 1 else operands[1])
    elif op == "Gemm" and first and not options.get("transA"):
        chain.matmul(operands[1].T if options.get("transB") else operands[1])
        chain.scale(options.get("alpha", 1.0))
        for bias in operands[2:]:
            chain.shift(options.get("beta", 1.0) * bias.astype(float))
    elif op == "Add":
        chain.shift(operands[first])
    elif op == "Sub":
        chain.scale(1.0 if first else -1.0)
        chain.shift(operands[first].astype(float) * (-1.0 if first else 1.0))
    elif op == "Mul":
        chain.scale(operands[first])
    elif op == "Div" and first:
        chain.divide(operands[1])
    elif op == "Scaler":
        chain.shift(-np.array(options.get("offset", 0.0)))
        chain.scale(np.array(options.get("scale", 1.0)))
    else:
        raise InputError(f"{op} is supported only with the data as its first operand, as it is")


def _input_shape(value: Any) -> list[int]:
    dims = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
    shape = [dims[0] or 1, *dims[1:]] if len(dims) > 1 else dims  # the batch may be of any size
    if not shape or min(shape) < 1:
        raise InputError(f"the input {value.name!r} has no fixed number of values")
    return shape


def _evaluator(model: Any, value: Any) -> Evaluator:
    """ONNX's reference runtime. It only interprets operations, which we have all read by now."""
    shape = _input_shape(value)
    kind = onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)
    batch = shape[0] if len(shape) > 1 else 1

    def run(x: np.ndarray) -> np.ndarray:
        runtime: Any = ReferenceEvaluator(model)
        feeds = ({value.name: np.tile(row, batch).astype(kind).reshape(shape)} for row in x)
        return np.array([runtime.run(None, feed)[0].reshape(batch, -1)[-1] for feed in feeds])

    return Evaluator(f"onnx.reference {onnx.__version__}", run)


def read_onnx(path: Path) -> Model:
    model = onnx.load_model_from_string(read_bytes(path))
    graph = model.graph
    del model.functions[:]  # a call of one is refused below, and none may stand in for an operation
    constants = {tensor.name: _array(tensor, path.parent) for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in constants]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError(
            f"it has {len(inputs)} inputs and {len(graph.output)} outputs, not one each"
        )
    _require_float(inputs[0].type.tensor_type.elem_type, "the input")
    data, shape = inputs[0].name, _input_shape(inputs[0])
    chain, shapes = Chain(math.prod(shape[1:] or shape)), {data: shape}
    opset = max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    for node in graph.node:
        op = node.op_type
        if node.domain not in ("", "ai.onnx") and (node.domain, op) != ("ai.onnx.ml", "Scaler"):
            op = f"{node.domain}.{op}"
        options = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        operands = [constants.get(name) for name in node.input if name]
        live = [name for name in node.input if name and name not in constants]
        if not live:
            constants[node.output[0]] = _fold(node, op, constants, opset)
            continue
        if op == "Shape":
            axes = slice(options.get("start"), options.get("end"))
            constants[node.output[0]] = np.array(shapes[live[0]][axes])
            continue
        if live != [data]:
            raise InputError(f"the ONNX operation {op} joins or skips layers; only a chain is read")
        _require_understood(op, operands, options)
        if op in ("Flatten", "Reshape"):
            shape = _reshaped(op, shape, operands, options)
        elif op not in ("Identity", "Cast"):
            flat = shape[-1] == chain.width
            _apply(chain, op, operands, options)
            if not flat:
                raise InputError(f"{op} acts on data of shape {shape[1:]}; flatten it first")
            shape = [*shape[:-1], chain.width]
        data = node.output[0]
        shapes[data] = shape
    if data != graph.output[0].name:
        raise InputError("the model's output is not the end of its chain of operations")
    return Model(chain.network(), _evaluator(model, inputs[0]))
