"""Read a chain of dense layers from ONNX."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import external_data_helper, numpy_helper

from opfcert.errors import InputError
from opfcert.formats.files import MAX_PARTS, read_bytes, require_count, require_size
from opfcert.formats.networks import onnx_operations as ops
from opfcert.formats.networks.chain import NO_CHAIN, Chain
from opfcert.formats.networks.comparison import Evaluator, Model
from opfcert.formats.networks.onnx_runtime import run_node, runtime


def _load(tensors: list[Any], folder: Path) -> None:
    """Bring in the data of the tensors that keep it in another file."""
    require_size(
        sum(8 * abs(math.prod(tensor.dims)) for tensor in tensors), "the model, in memory,"
    )
    for tensor in filter(external_data_helper.uses_external_data, tensors):
        external_data_helper.load_external_data_for_tensor(tensor, str(folder))  # only from there
        if len(tensor.raw_data) > 16 * math.prod(tensor.dims):
            raise InputError(f"the tensor {tensor.name!r} has more data than its shape holds")
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]


def _input_shape(value: Any) -> list[int]:
    dims = [dim.dim_value for dim in value.type.tensor_type.shape.dim]
    shape = [max(dims[0], 1), *dims[1:]] if len(dims) > 1 else dims  # a batch may be of any size
    if not shape or min(shape) < 1:
        raise InputError(f"the input {value.name!r} has no fixed number of values")
    require_size(8 * math.prod(shape), f"the input {value.name!r}")
    return shape


def _evaluator(model: Any, value: Any) -> Evaluator:
    """ONNX's reference runtime. It only interprets operations, which we have all read by now."""
    shape = _input_shape(value)
    kind = onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)
    batch = shape[0] if len(shape) > 1 else 1

    def run(x: np.ndarray) -> np.ndarray:
        loaded = runtime(model)
        feeds = ({value.name: np.tile(row, batch).astype(kind).reshape(shape)} for row in x)
        with np.errstate(over="ignore", invalid="ignore"):  # its sigmoid computes both branches
            return np.array([loaded.run(None, feed)[0].reshape(batch, -1)[-1] for feed in feeds])

    return Evaluator(f"onnx.reference {onnx.__version__}", run)


def _chain(graph: Any, constants: dict[str, np.ndarray], start: Any, opset: int) -> Chain:
    data, shape = start.name, _input_shape(start)
    chain, shapes = Chain(math.prod(shape[1:] or shape)), {data: shape}
    allowance = ops.Allowance()
    for node in graph.node:
        op = node.op_type
        if node.domain not in ("", "ai.onnx") and (node.domain, op) != ("ai.onnx.ml", "Scaler"):
            op = f"{node.domain}.{op}"
        options = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        live = [name for name in node.input if name and name not in constants]
        if not live:
            if op not in ops.FOLDED:
                raise ops.unsupported(op)
            given = [constants[name] for name in node.input if name]
            allowance.spend(ops.cost_of(op, given, options), op)
            constants[node.output[0]] = run_node(node, constants, opset)
            continue
        if op == "Shape":
            axes = slice(options.get("start"), options.get("end"))
            constants[node.output[0]] = np.array(shapes[live[0]][axes])
            continue
        if live != [data]:
            raise InputError(f"the ONNX operation {op} joins or skips layers, {NO_CHAIN}")
        if op == "BatchNormalization" and any(node.output[1:]):  # so it says up to opset 13
            options["training_mode"] = 1
        operands = [constants.get(name) for name in node.input]
        operation = ops.Operation(op, operands, list(node.input).index(data), options)
        operation.require_understood()
        if op in ops.MOVING:
            given = [np.broadcast_to(0, shape), *(o for o in operands if o is not None)]
            allowance.spend(ops.cost_of(op, given, options), op)
            places = np.arange(math.prod(shape)).reshape(shape)
            moved = run_node(node, {**constants, data: places}, opset)
            chain.move(moved, places.size // chain.width, op)
            shape = list(moved.shape) or [1]
        elif op not in ops.IDLE:
            if shape[-1] != chain.width or (op == "BatchNormalization" and len(shape) != 2):
                raise InputError(f"{op} acts on data of shape {shape[1:]}; flatten it first")
            operation.apply(chain)
            shape = [*shape[:-1], chain.width]
        data = node.output[0]
        allowance.spend(math.prod(shape), op)
        shapes[data] = shape
    if data != graph.output[0].name:
        raise InputError("the model's output is not the end of its chain of operations")
    return chain


def read_onnx(path: Path) -> Model:
    model = onnx.load_model_from_string(read_bytes(path))
    graph = model.graph
    del model.functions[:]  # a call of one is refused, and none may stand in for an operation
    attached = [a.t for node in graph.node for a in node.attribute if a.HasField("t")]
    require_count(
        len(graph.node) + len(graph.initializer), MAX_PARTS, "it", "operations and arrays"
    )
    _load([*graph.initializer, *attached], path.parent)
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in constants]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError(
            f"it has {len(inputs)} inputs and {len(graph.output)} outputs, not one each"
        )
    ops.require_float(inputs[0].type.tensor_type.elem_type, "the input")
    opset = max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    return Model(_chain(graph, constants, inputs[0], opset).network(), _evaluator(model, inputs[0]))
