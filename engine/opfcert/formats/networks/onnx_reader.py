"""Read a graph of dense layers from ONNX."""

import copy
import math
from collections import Counter
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import external_data_helper, numpy_helper

from opfcert.errors import InputError
from opfcert.formats.files import MAX_PARTS, read_bytes, require_count, require_size
from opfcert.formats.networks import onnx_operations as ops
from opfcert.formats.networks.onnx_runtime import run_node, runtime
from opfcert.formats.networks.onnx_unread import StandIns
from opfcert.formats.networks.results import Results
from opfcert.formats.networks.tensors import Tensor, Tracer
from opfcert.networks.network import Evaluator, Network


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

    loaded = cache(partial(runtime, model))

    def run(x: np.ndarray) -> np.ndarray:
        """A model whose batch has a fixed size gets the same load in every row."""
        with np.errstate(over="ignore", invalid="ignore"):  # its sigmoid computes both branches
            found = loaded().run(None, {value.name: np.tile(x, batch).astype(kind).reshape(shape)})
        return np.hstack([y.reshape(batch, -1)[-1] for y in found])

    return Evaluator(f"onnx.reference {onnx.__version__}", run)


def _set(field: Any, parts: list[Any]) -> None:
    copies = [copy.copy(part) for part in parts]
    del field[:]
    field.extend(copies)


def _keep_results(graph: Any, chosen: list[int]) -> None:
    """Drop all other outputs, and the operations that only they need."""
    outputs = [graph.output[k] for k in chosen]
    nodes = []
    needed = {value.name for value in outputs}
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(filter(None, node.input))
    _set(graph.output, outputs)
    _set(graph.node, nodes[::-1])


def _moved(node: Any, operands: list[Any], opset: int) -> list[Tensor]:
    """The runtime moves the ids, and then the constants among them."""
    places = ops.moved_operands(node.op_type, len(operands))
    both = []
    tensors = {
        k: o if isinstance(o := operands[k], Tensor) else Tensor(np.zeros(o.shape, int), o)
        for k in places
    }
    for side in (attrgetter("ids"), attrgetter("numbers")):
        moved = {k: np.broadcast_to(side(t), t.shape).astype(float) for k, t in tensors.items()}
        both.append(run_node(node, [moved.get(k, o) for k, o in enumerate(operands)], opset))
    owners = frozenset().union(*(tensor.owners for tensor in tensors.values()))
    return [Tensor(ids.astype(int), numbers, owners) for ids, numbers in zip(*both, strict=True)]


class _Run:
    """Runs the nodes of a graph, on constants and on the ids of all that depends on the load."""

    def __init__(self, model: Any, start: Any):
        self.tracer = Tracer(_input_shape(start))
        self.in_float32 = start.type.tensor_type.elem_type == onnx.TensorProto.FLOAT
        self.stand_ins = StandIns(model)
        self._allowance = ops.Allowance()
        imports = model.opset_import
        self._opset = max(entry.version for entry in imports if entry.domain in ("", "ai.onnx"))

    def _read(self, node: Any, operands: list[Any]) -> list[Any]:
        op = node.op_type
        if node.domain not in ("", "ai.onnx") and (node.domain, op) != ("ai.onnx.ml", "Scaler"):
            op = f"{node.domain}.{op}"
        options = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        arrays = [o.ids if isinstance(o, Tensor) else o for o in operands if o is not None]
        if op == "Shape":
            return [np.array(arrays[0].shape[options.get("start") : options.get("end")], int)]
        if not any(isinstance(operand, Tensor) for operand in operands):
            if op not in ops.FOLDED:
                raise ops.unsupported(op)
            self._allowance.spend(ops.cost_of(op, arrays, options), op)
            return run_node(node, operands, self._opset)
        if op == "BatchNormalization" and any(node.output[1:]):  # so it says up to opset 13
            options["training_mode"] = 1
        operation = ops.Operation(op, operands, options)
        operation.require_understood()
        self.in_float32 |= op == "Scaler" or options.get("to") == onnx.TensorProto.FLOAT
        if op in ops.MOVING:
            self._allowance.spend(ops.cost_of(op, arrays, options), op)
            return _moved(node, operands, self._opset)
        found = operands[0] if op in ops.IDLE else operation.computed(self.tracer)
        self._allowance.spend(found.ids.size, op)
        return [found]

    def results(self, node: Any, operands: list[Any]) -> dict[str, Any]:
        """If the node is refused they are unread, as long as their shapes are known."""
        try:
            return dict(zip(node.output, self._read(node, operands), strict=False))
        except InputError as refusal:
            shapes = self.stand_ins.shapes(node, operands)
            if shapes is None:
                raise self.tracer.cause_among(operands) or refusal from None
            self._allowance.spend(sum(map(math.prod, shapes)), node.op_type)
            unread = [self.tracer.unread(shape, operands, refusal) for shape in shapes]
            return dict(zip(filter(None, node.output), unread, strict=True))


def _network(model: Any, known: dict[str, Any], start: Any) -> Network:
    """The model's unread operations give way to their stand-ins."""
    graph = model.graph
    run = _Run(model, start)
    known[start.name] = run.tracer.start
    results = [value.name for value in graph.output]
    uses = Counter([*results, *(name for node in graph.node for name in node.input)])
    for node in graph.node:
        found = run.results(node, [known[name] if name else None for name in node.input])
        uses.subtract(node.input)
        for name in {name for name in node.input if name and not uses[name]}:
            del known[name]
        known.update(found)
    stand_ins = run.stand_ins.nodes
    _set(graph.node, [new for node in graph.node for new in stand_ins.get(node.output[0], [node])])
    return run.tracer.network([known[name] for name in results], run.in_float32)


def read_onnx(path: Path, dispatch_output: str | None) -> Network:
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
    if len(inputs) != 1:
        raise InputError(f"it has {len(inputs)} inputs, and the loads must be its only one")
    results = Results.among([value.name for value in graph.output], dispatch_output)
    _keep_results(graph, results.chosen)
    ops.require_float(inputs[0].type.tensor_type.elem_type, "the input")
    network = results.noted_in(_network(model, constants, inputs[0]))
    return replace(network, evaluator=_evaluator(model, inputs[0]))
