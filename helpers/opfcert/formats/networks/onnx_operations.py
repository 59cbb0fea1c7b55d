"""The ONNX operations that we understand. Any other is refused by name."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from opfcert.errors import InputError
from opfcert.formats.files import require_size
from opfcert.formats.networks.chain import Chain

MAX_VALUES = 2**27  # in the results of all operations together
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
_ELEMENTWISE = ("Add", "Sub", "Mul", "Div", "Pow", "Neg", "Sqrt", "Reciprocal")
# Those that may act on constants alone. Exporters leave them in front of weights and of Reshape.
FOLDED = (
    *("Constant", "Identity", "Cast", "Transpose", "Reshape", "Squeeze", "Unsqueeze", "Gather"),
    *("Slice", "Concat", "MatMul", *_ELEMENTWISE),
)
# The operations on the data, each with the attributes that we understand. These only move values:
MOVING = {
    "Flatten": ("axis",),
    "Reshape": ("allowzero",),
    "Squeeze": ("axes",),
    "Unsqueeze": ("axes",),
    "Slice": ("axes", "starts", "ends"),
    "Gather": ("axis",),
}
IDLE = {"Identity": (), "Cast": ("to", "saturate", "round_mode"), "Dropout": ("ratio", "seed")}
_COMPUTING = {
    "Gemm": ("alpha", "beta", "transA", "transB", "broadcast"),
    **dict.fromkeys(("MatMul", "Relu", "PRelu", "Min", "Max", "Neg", "Sigmoid", "Tanh"), ()),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div"), ("broadcast",)),
    "LeakyRelu": ("alpha",),
    "Clip": ("min", "max"),
    "BatchNormalization": ("epsilon", "momentum", "training_mode"),
    "Scaler": ("offset", "scale"),
}
_ATTRIBUTES: dict[str, tuple[str, ...]] = {**_COMPUTING, **MOVING, **IDLE}
_OF_REPAIRS = ("ReduceSum", "ReduceMean", "Softmax", "Where")


def unsupported(op: str) -> InputError:
    hint = ", which a repair layer often has," if op in _OF_REPAIRS else ""
    return InputError(
        f"the ONNX operation {op}{hint} is not supported; only {', '.join(_ATTRIBUTES)} are"
    )


def require_float(kind: int, what: str) -> None:
    if kind not in _FLOATS:
        name = onnx.TensorProto.DataType.Name(kind).lower()
        raise InputError(f"{what} has the type {name}; only float32 and float64 are supported")


@dataclass
class Allowance:
    """Small constants can give huge results, and every result is kept."""

    spent: int = 0

    def spend(self, values: int, op: str) -> None:
        require_size(8 * values, f"the result of a {op}")
        self.spent += values
        if self.spent > MAX_VALUES:
            raise InputError(f"it is too large: its operations give over {MAX_VALUES} values")


def cost_of(op: str, operands: list[np.ndarray], options: dict[str, Any]) -> int:
    """At least the number of values in the result, and for a product a hundredth of its terms."""
    shapes = [operand.shape for operand in operands]
    if op == "MatMul":
        size = math.prod((*shapes[0][:-1], *shapes[1][:-2], *shapes[1][-1:]))
        return size * (1 + shapes[0][-1] // 100)
    if op == "Gather":
        return operands[0].size // max(shapes[0][options.get("axis", 0)], 1) * operands[1].size
    if op in _ELEMENTWISE:
        return math.prod(np.broadcast_shapes(*shapes))
    return sum(operand.size for operand in operands)


@dataclass(frozen=True)
class Operation:
    """One operation on the data, whose place among the operands is `at`."""

    name: str
    operands: list[Any]  # None for the data, and for an optional one that is left out
    at: int
    options: dict[str, Any]

    def operand(self, place: int, default: Any = None) -> Any:
        given = self.operands[place] if place < len(self.operands) else None
        return default if given is None else given

    def require_understood(self) -> None:
        op = self.name
        if op not in _ATTRIBUTES:
            raise unsupported(op)
        for name in sorted(set(self.options) - set(_ATTRIBUTES[op])):
            raise InputError(f"the attribute {name} of the ONNX operation {op} is not supported")
        either_side = op in ("Add", "Sub", "Mul", "Min", "Max")
        if (self.at and not either_side) or self.options.get("transA"):
            raise InputError(f"{op} is supported only with the data as its first operand, as it is")
        if self.options.get("training_mode") or (op == "Dropout" and self.operand(2, False)):
            raise InputError(f"{op} is left on as for training; export the model after eval()")
        if op == "Cast":
            require_float(self.options["to"], "the result of a Cast")
        for operand in self.operands if op in _COMPUTING else ():
            if operand is not None:
                kind = onnx.helper.np_dtype_to_tensor_dtype(operand.dtype)
                require_float(kind, f"a constant of {op}")

    def apply(self, chain: Chain) -> None:
        given = [operand.astype(float) for operand in self.operands if operand is not None]
        option = self.options.get
        match self.name:
            case "MatMul":
                chain.matmul(given[0][:, None] if given[0].ndim == 1 else given[0])
            case "Gemm":
                chain.matmul(given[0].T if option("transB") else given[0])
                chain.scale(option("alpha", 1.0))
                chain.shift(option("beta", 1.0) * given[1] if given[1:] else 0.0)
            case "Add":
                chain.shift(given[0])
            case "Sub":
                chain.scale(-1.0 if self.at else 1.0)
                chain.shift(given[0] if self.at else -given[0])
            case "Mul" | "Neg":
                chain.scale(given[0] if given else -1.0)
            case "Div":
                chain.divide(given[0])
            case "Scaler":
                chain.shift(-np.array(option("offset", 0.0)))
                chain.scale(np.array(option("scale", 1.0)))
            case "BatchNormalization":
                gain, offset, mean, variance = given
                chain.normalise(mean, variance + option("epsilon", 1e-5), gain, offset)
            case "Relu":
                chain.relu()
            case "LeakyRelu" | "PRelu":
                chain.leaky(given[0] if given else option("alpha", 0.01))
            case "Clip":
                chain.clamp(self.operand(1, option("min")), self.operand(2, option("max")))
            case "Min" | "Max":
                for bound in given:
                    (chain.at_most if self.name == "Min" else chain.at_least)(bound)
            case "Sigmoid":
                chain.sigmoid()
            case "Tanh":
                chain.tanh()
