"""The PyTorch operations that we understand. Any other is refused by name."""

import operator
from typing import Any

import numpy as np
import torch

from opfcert.errors import InputError
from opfcert.formats.networks.refusals import unsupported
from opfcert.formats.networks.tensors import Tensor, Tracer
from opfcert.formats.networks.values import Values, extreme

FLOATS = (torch.float32, torch.float64)
_MOVING = (
    *("slice", "narrow", "select", "index_select", "index", "gather", "masked_select", "flip"),
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "view_as", "reshape_as"),
    *("t", "numpy_T", "transpose", "permute", "expand", "expand_as", "repeat", "tile"),
    *("cat", "concat", "concatenate", "stack", "hstack", "column_stack"),
    *("split", "split_with_sizes", "tensor_split", "chunk", "unbind"),
    *("copy", "fill", "zero", "index_put", "index_copy", "where", "masked_fill"),
)
_IDLE = ("alias", "clone", "contiguous", "detach", "to", "_to_copy", "type_as", "dropout")
_OF_THE_SHAPE = ("zeros_like", "ones_like", "full_like", "empty_like", "sym_size", "sym_numel")
_OF_THE_SHAPE += ("new_zeros", "new_ones", "new_full", "new_empty")  # type: ignore[assignment]


def _computed(tracer: Tracer, op: str, given: dict[str, Any]) -> Tensor:
    """`given` has the arguments by the names in the operation's signature."""
    x, other = next(iter(given.values())), given.get("other")
    match op:
        case "linear":
            weight = given["weight"]
            found = tracer.product(op, x, weight.T if isinstance(weight, np.ndarray) else weight)
            bias = given["bias"]
            return found if bias is None else tracer.each(op, operator.add, found, bias)
        case "matmul" | "mm" | "mv":
            return tracer.product(op, *given.values())
        case "add" | "sub" | "rsub":
            alpha, ends = -given["alpha"] if "sub" in op else given["alpha"], (x, other)
            return tracer.each(op, lambda a, b: a + b * alpha, *ends[:: -1 if op == "rsub" else 1])
        case "mul" | "neg":
            return tracer.each(op, operator.mul, x, -1.0 if op == "neg" else other)
        case "div" if given.get("rounding_mode") is None:
            return tracer.each(op, operator.truediv, x, other)
        case "sum" | "mean":
            return tracer.total(op, x, given.get("dim"), given.get("keepdim", False), op == "mean")
        case "batch_norm" if len(x.shape) == 2:
            gain, offset = (given[name] for name in ("weight", "bias"))
            learnt = 1.0 if gain is None else gain, 0.0 if offset is None else offset
            statistics = given["running_mean"], given["running_var"] + given["eps"]
            return tracer.rows(op, Values.normalised, x, *statistics, *learnt)
        case "relu" | "sigmoid" | "tanh":
            return tracer.each(op, getattr(Values, op), x)
        case "leaky_relu" | "abs":
            return tracer.each(op, Values.leaky, x, given.get("negative_slope", -1.0))
        case "prelu" if len(x.shape) == 2:
            return tracer.rows(op, Values.leaky, x, given["weight"])
        case "hardtanh" | "relu6":
            ends = given.get("min_val", 0.0), given.get("max_val", 6.0)
            return tracer.each(op, Values.clamp, x, *ends)
        case "clamp" | "clip" | "clamp_min" | "clamp_max" if isinstance(x, Tensor):
            return tracer.each(op, Values.clamp, x, given.get("min"), given.get("max"))
        case "minimum" | "min" | "maximum" | "max" if other is not None:
            return tracer.each(op, lambda *both: extreme("max" in op, *both), x, other)
    raise unsupported(f"the PyTorch operation {op}", op)


def _no_ids(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_no_ids(part) for part in value]
    floats = torch.is_tensor(value) and value.is_floating_point() and not value.is_sparse
    return torch.zeros_like(value, dtype=torch.int64) if floats else None


class Run:
    """Runs a traced graph twice at once: on an example, and on the ids of its entries.

    The ids share memory wherever the example's tensors do, so writing to a view works by itself.
    """

    def __init__(self, example: Any):
        self.tracer = Tracer(example.shape)
        self._numbers: dict[Any, Any] = {}
        self._ids: dict[Any, Any] = {}
        self._computed = [self.tracer.start]

    def constant(self, node: Any, value: Any) -> None:
        self._numbers[node], self._ids[node] = value, _no_ids(value)

    def start(self, node: Any, example: Any) -> None:
        self.constant(node, example.clone())
        self._ids[node].copy_(torch.tensor(self.tracer.start.ids))

    def is_live(self, node: Any) -> bool:
        return torch.is_tensor(ids := self._ids[node]) and bool(ids.any())

    def operand(self, node: Any) -> Any:
        if not torch.is_tensor(value := self._numbers[node]):
            return value
        numbers = value.detach().to_dense().double().numpy().copy()
        return Tensor(self._ids[node].numpy().copy(), numbers) if self.is_live(node) else numbers

    def _on_ids(self, node: Any, arguments: dict[str, Any]) -> Any:
        """A number that an operation fills in is a constant."""
        scalars = {a.name for a in node.target._schema.arguments if str(a.type) == "number"}

        def ids_of(source: Any) -> Any:
            return self._numbers[source] if self._ids[source] is None else self._ids[source]

        given = {
            n: 0 if n in scalars else torch.fx.map_arg(a, ids_of) for n, a in arguments.items()
        }
        return node.target(**given)

    def call(self, node: Any) -> None:
        op = str(node.target).removeprefix("aten.").split(".")[0].removesuffix("_")
        if "_assert" in str(node.target):  # the tracer's own checks of shapes and types
            return
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), self._numbers.get)
        if node.target is operator.getitem and isinstance(ids := self._ids[node.args[0]], list):
            self._numbers[node], self._ids[node] = node.target(*args), ids[args[1]]
            return
        live = any(map(self.is_live, node.all_input_nodes)) and op not in _OF_THE_SHAPE
        if not hasattr(node.target, "_schema"):
            if live:
                raise unsupported(f"the PyTorch operation {op}", op)
            return self.constant(node, node.target(*args, **kwargs))
        signature = node.target._schema.arguments
        arguments = dict(zip((a.name for a in signature), node.args, strict=False)) | node.kwargs
        given = {a.name: arguments.get(a.name, a.default_value) for a in signature}
        if live and (given.get("train") or given.get("training")):
            raise InputError(f"its {op} is on as for training; call model.eval() first")
        if live and given.get("accumulate"):
            raise unsupported(f"the PyTorch operation {op}, where it adds up,", "scatter")
        if computes := live and op not in (*_MOVING, *_IDLE):
            operands = {name: torch.fx.map_arg(a, self.operand) for name, a in given.items()}
            self._computed.append(_computed(self.tracer, op, operands))
        self.constant(node, result := node.target(*args, **kwargs))
        if live and torch.is_tensor(result) and result.dtype not in FLOATS:
            raise InputError(f"{op} gives {result.dtype}; only float32 and float64 are supported")
        if self._ids[node] is None:
            return
        first = node.args[0] if node.args and isinstance(node.args[0], torch.fx.Node) else None
        if op in _MOVING:
            moved = self._on_ids(node, arguments)
            self._ids[node] = moved if torch.is_tensor(moved) else list(moved)
        elif first is not None and torch.is_tensor(ids := self._ids[first]):
            in_place = node.target._schema.is_mutable or op in _IDLE
            if in_place and result.data_ptr() == args[0].data_ptr():
                self._ids[node] = ids
            elif op in _IDLE:
                self._ids[node].copy_(ids)
        if computes:
            self._ids[node].copy_(torch.tensor(self._computed[-1].ids))
