"""The ONNX operations that we understand. Any other is refused by name."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import onnx

from opfcert.errors import InputError
from opfcert.formats.files import require_size
from opfcert.formats.networks import refusals
from opfcert.formats.networks.tensors import Tensor, Tracer
from opfcert.formats.networks.values import Values, extreme

MAX_VALUES = 2**27  # in the results of all operations together
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
}
_ELEMENTWISE = (*_ARITHMETIC, "Pow", "Neg", "Sqrt", "Reciprocal", "Equal", "Not", "Where")
# The operations on the data, each with the attributes that we understand. These only move values:
MOVING = {
    "Flatten": ("axis",),
    "Reshape": ("allowzero",),
    "Squeeze": ("axes",),
    "Unsqueeze": ("axes",),
    "Transpose": ("perm",),
    "Slice": ("axes", "starts", "ends"),
    "Split": ("axis", "split", "num_outputs"),
    "Gather": ("axis",),
    "GatherND": ("batch_dims",),
    "Concat": ("axis",),
    "ScatterND": ("reduction",),
    **dict.fromkeys(("Expand", "Where"), ()),
}
IDLE = {"Identity": (), "Cast": ("to", "saturate", "round_mode"), "Dropout": ("ratio", "seed")}
_COMPUTING = {
    "Gemm": ("alpha", "beta", "transA", "transB", "broadcast"),
    **dict.fromkeys(("MatMul", "Relu", "PRelu", "Min", "Max", "Sum", "Neg", "Abs"), ()),
    **dict.fromkeys(("Sigmoid", "Tanh"), ()),
    **dict.fromkeys(_ARITHMETIC, ("broadcast",)),
    **dict.fromkeys(("ReduceSum", "ReduceMean"), ("axes", "keepdims", "noop_with_empty_axes")),
    "LeakyRelu": ("alpha",),
    "Clip": ("min", "max"),
    "BatchNormalization": ("epsilon", "momentum", "training_mode"),
    "Scaler": ("offset", "scale"),
}
_ATTRIBUTES: dict[str, tuple[str, ...]] = {**_COMPUTING, **MOVING, **IDLE}
# Those that may act on constants alone. Exporters leave them in front of weights and of indices.
FOLDED = (
    *("Constant", "ConstantOfShape", "Identity", "Cast", "MatMul", "NonZero", "Range"),
    *(*MOVING, *_ELEMENTWISE),
)


def unsupported(op: str) -> InputError:
    return refusals.unsupported(f"the ONNX operation {op}", op)


def moved_operands(op: str, count: int) -> range:
    """The places of the operands that hold values, and no indices."""
    places = {"Concat": range(count), "Where": range(1, 3), "ScatterND": range(0, 3, 2)}
    return places.get(op, range(1))


def require_float(kind: int, what: str) -> None:
    if kind not in _FLOATS:
        name = onnx.TensorProto.DataType.Name(kind).lower()
        raise InputError(f"{what} has the type {name}; only float32 and float64 are supported")


@dataclass
class Allowance:
    """Small constants can give huge results, over and over."""

    spent: int = 0

    def spend(self, values: int, op: str) -> None:
        require_size(8 * values, f"the result of a {op}")
        self.spent += values
        if self.spent > MAX_VALUES:
            raise InputError(f"it is too large: its operations give over {MAX_VALUES} values")


def cost_of(op: str, operands: list[np.ndarray], options: dict[str, Any]) -> int:
    """An upper bound on the number of values in the result.

    A product also counts a hundredth of its terms.
    """
    shapes = [o.shape for o in operands]
    sizes = [o.size for o in operands]
    match op:
        case "MatMul":
            size = math.prod((*shapes[0][:-1], *shapes[1][:-2], *shapes[1][-1:]))
            return size * (1 + shapes[0][-1] // 100)
        case "Gather":
            return sizes[0] // max(shapes[0][options.get("axis", 0)], 1) * sizes[1]
        case "GatherND":  # the runtime takes its indices one by one
            return sizes[1] * (100 + math.prod(shapes[0][shapes[1][-1] :]))
        case "Expand":
            return math.prod(np.broadcast_shapes(shapes[0], tuple(operands[1].tolist())))
        case "ConstantOfShape":
            return abs(math.prod(operands[0].tolist()))
        case "Range":
            start, end, step = (float(operand.item()) for operand in operands)
            return math.ceil(abs((end - start) / step))
        case "NonZero":
            return sizes[0] * len(shapes[0])
        case "ScatterND":
            return sizes[0] + 100 * sizes[1]
    return math.prod(np.broadcast_shapes(*shapes)) if op in _ELEMENTWISE else sum(sizes)


@dataclass(frozen=True)
class Operation:
    """One operation on the data."""

    name: str
    operands: list[Any]  # None for an optional one that is left out
    options: dict[str, Any]

    def operand(self, place: int, default: Any = None) -> Any:
        given = self.operands[place] if place < len(self.operands) else None
        return default if given is None else given

    def require_understood(self) -> None:
        op = self.name
        option = self.options.get
        if op not in _ATTRIBUTES or option("reduction", b"none") != b"none":
            raise unsupported(op)
        unknown = sorted(set(self.options) - set(_ATTRIBUTES[op]))
        if unknown:
            name = unknown[0]
            raise InputError(f"the attribute {name} of the ONNX operation {op} is not supported")
        if option("training_mode") or (op == "Dropout" and self.operand(2, False)):
            raise InputError(f"{op} is left on as for training; export the model after eval()")
        if op == "Cast":
            require_float(self.options["to"], "the result of a Cast")
        of_values = op in _COMPUTING and not op.startswith("Reduce")
        count = len(self.operands)
        places = range(count) if of_values else moved_operands(op, count)
        for place, operand in enumerate(self.operands):
            if isinstance(operand, np.ndarray) and place in places:
                kind = onnx.helper.np_dtype_to_tensor_dtype(operand.dtype)
                require_float(kind, f"a constant of {op}")
            elif isinstance(operand, Tensor) and place not in places:
                raise InputError(f"operand {place + 1} of {op} depends on the load")
        x = self.operands[0]
        flat = isinstance(x, Tensor) and len(x.shape) == 2
        if option("transA") or (op == "BatchNormalization" and not flat):
            raise InputError(f"{op} is supported only with one row for each sample, as it is")

    def computed(self, tracer: Tracer) -> Tensor:
        op = self.name
        option = self.options.get
        each = partial(tracer.each, self.name)
        given: list[Any] = [
            o.astype(float) if isinstance(o, np.ndarray) else o for o in self.operands
        ]
        x, *rest = given
        match op:
            case "MatMul":
                return tracer.product(op, x, rest[0])
            case "Gemm":
                turned = option("transB") and isinstance(rest[0], np.ndarray)
                found = tracer.product(op, x, rest[0].T if turned else rest[0])
                alpha = option("alpha", 1.0)
                beta = option("beta", 1.0)
                return each(lambda y, c: y * alpha + c * beta, found, self.operand(2, 0.0))
            case "ReduceSum" | "ReduceMean":
                axes = self.operand(1, option("axes", ()))
                if option("noop_with_empty_axes") and not len(axes):
                    return x
                return tracer.total(op, x, axes, option("keepdims", 1), op == "ReduceMean")
            case "Sum":
                return each(lambda first, *others: sum(others, first), x, *rest)
            case "Neg":
                return each(operator.neg, x)
            case "Scaler":
                scale = np.array(option("offset", 0.0)), np.array(option("scale", 1.0))
                return each(lambda y, offset, factor: (y - offset) * factor, x, *scale)
            case "BatchNormalization":
                gain, offset, mean, variance = rest
                if isinstance(variance, np.ndarray):
                    variance = variance + option("epsilon", 1e-5)
                return tracer.rows(op, Values.normalised, x, mean, variance, gain, offset)
            case "Relu" | "Sigmoid" | "Tanh":
                return each(getattr(Values, op.lower()), x)
            case "LeakyRelu" | "PRelu" | "Abs" if isinstance(x, Tensor):
                slope = -1.0 if op == "Abs" else self.operand(1, option("alpha", 0.01))
                return each(Values.leaky, x, slope)
            case "Clip" if isinstance(x, Tensor):
                ends = self.operand(1, option("min")), self.operand(2, option("max"))
                return each(Values.clamp, x, *ends)
            case "Min" | "Max":
                return each(partial(extreme, op == "Max"), x, *rest)
            case _ if op in _ARITHMETIC:
                return each(_ARITHMETIC[op], x, *rest)
        raise InputError(f"{op} is supported only with the data as its first operand")
