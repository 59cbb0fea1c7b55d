"""Stand-ins for the ONNX operations that we do not read. Those are never run."""

from collections import ChainMap
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper, shape_inference

MAX_SHAPE_DATA = 100  # a constant with more values says nothing about a shape


def _fixed_shape(kind: Any) -> list[int] | None:
    dims = kind.tensor_type.shape.dim
    if not kind.tensor_type.HasField("shape") or not all(d.HasField("dim_value") for d in dims):
        return None
    return [dim.dim_value for dim in dims]


class StandIns:
    """`nodes` has them by the first result of the operation that they replace."""

    def __init__(self, model: Any):
        self._model = model
        self.nodes: dict[str, list[Any]] = {}

    @cached_property
    def _types(self) -> dict[str, Any]:
        """What the file states of each value, and what follows from that."""
        graph = shape_inference.infer_shapes(self._model).graph
        return {
            value.name: value.type for value in (*graph.input, *graph.value_info, *graph.output)
        }

    def _inferred(self, node: Any, operands: list[Any]) -> dict[str, Any]:
        """ONNX's own rule for the operation gives the types of its results."""
        imports = list(self._model.opset_import)
        version = next(entry.version for entry in imports if entry.domain == node.domain)
        schema = onnx.defs.get_schema(node.op_type, version, node.domain)
        types = {}
        data = {}
        for name, operand in zip(node.input, operands, strict=True):
            if isinstance(operand, np.ndarray):
                kind = helper.np_dtype_to_tensor_dtype(operand.dtype)
                if operand.size <= MAX_SHAPE_DATA:
                    data[name] = numpy_helper.from_array(operand, name)
            elif operand is None:
                continue
            else:
                kind = self._types[name].tensor_type.elem_type
            types[name] = helper.make_tensor_type_proto(kind, operand.shape)
        return dict(shape_inference.infer_node_outputs(schema, node, types, data, None, imports))

    def shapes(self, node: Any, operands: list[Any]) -> list[list[int]] | None:
        """Those of the node's results, which get stand-ins. None if one of them is not known."""
        try:
            is_standard = onnx.defs.has(node.op_type, node.domain)
            types = ChainMap(self._inferred(node, operands) if is_standard else {}, self._types)
            kinds = [types[name] for name in node.output if name]
            dtypes = [helper.tensor_dtype_to_np_dtype(k.tensor_type.elem_type) for k in kinds]
        except Exception:  # ONNX has errors of many kinds for a node that makes no sense to it
            return None
        shapes = [shape for shape in map(_fixed_shape, kinds) if shape is not None]
        if not kinds or len(shapes) < len(kinds):
            return None
        nodes = self.nodes[node.output[0]] = []
        for name, dtype, shape in zip(filter(None, node.output), dtypes, shapes, strict=True):
            # If a set-point did depend on it, the comparison would see the NaN.
            value = numpy_helper.from_array(np.full(1, np.nan if dtype.kind == "f" else 0, dtype))
            size = numpy_helper.from_array(np.array(shape, np.int64))
            nodes.append(helper.make_node("Constant", [], [f"{name} shape"], value=size))
            nodes.append(
                helper.make_node("ConstantOfShape", [f"{name} shape"], [name], value=value)
            )
        return shapes
