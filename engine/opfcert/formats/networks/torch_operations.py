"""The PyTorch operations that we understand. Any other is refused by name, if it is needed."""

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
    *("view", "_unsafe_view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("view_as", "reshape_as", "t", "numpy_T", "transpose", "permute", "expand", "expand_as"),
    *("repeat", "tile", "cat", "concat", "concatenate", "stack", "hstack", "column_stack"),
    *("split", "split_with_sizes", "tensor_split", "chunk", "unbind"),
    *("slice_scatter", "select_scatter", "copy", "fill", "zero"),
    *("index_put", "index_copy", "where", "masked_fill"),
)
_PLACES = ("index", "indices", "mask", "condition")  # the arguments that say where values go
_IDLE = ("alias", "clone", "contiguous", "detach", "to", "_to_copy", "type_as", "dropout")
_OF_THE_SHAPE = (
    *("zeros_like", "ones_like", "full_like", "empty_like", "sym_size", "sym_numel"),
    *("new_zeros", "new_ones", "new_full", "new_empty"),
)
_OF_THE_DATA = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


def _computed(tracer: Tracer, op: str, given: dict[str, Any]) -> Tensor:
    """`given` has the arguments by the names in the operation's signature."""
    x = next(iter(given.values()))
    other = given.get("other")
    match op:
        case "linear":
            weight = given["weight"]
            found = tracer.product(op, x, weight.T if isinstance(weight, np.ndarray) else weight)
            bias = given["bias"]
            return found if bias is None else tracer.each(op, operator.add, found, bias)
        case "matmul" | "mm" | "mv":
            return tracer.product(op, *given.values())
        case "add" | "sub" | "rsub":
            alpha = -given["alpha"] if "sub" in op else given["alpha"]
            ends = (x, other)
            return tracer.each(op, lambda a, b: a + b * alpha, *ends[:: -1 if op == "rsub" else 1])
        case "mul" | "neg":
            return tracer.each(op, operator.mul, x, -1.0 if op == "neg" else other)
        case "div" if given.get("rounding_mode") is None:
            return tracer.each(op, operator.truediv, x, other)
        case "sum" | "mean":
            return tracer.total(op, x, given.get("dim"), given.get("keepdim", False), op == "mean")
        case "_native_batch_norm_legit_no_training" if len(x.shape) == 2:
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


def _numbers(tensor: Any) -> np.ndarray:
    return np.asarray(tensor.detach().to_dense().double().numpy())


class Run:
    """Runs a graph that writes to no tensor, twice at once: on an example, and on the ids of its
    entries. Only a result that depends on the load has ids."""

    def __init__(self, example: Any):
        self.tracer = Tracer(example.shape)
        self.in_float32 = example.dtype == torch.float32
        self._values: dict[Any, Any] = {}
        self._ids: dict[Any, Any] = {}
        self._computed = [self.tracer.start]  # keeps alive what the ids stand for

    def constant(self, node: Any, value: Any) -> None:
        self._values[node] = value

    def start(self, node: Any, example: Any) -> None:
        self._values[node] = example
        self._ids[node] = torch.tensor(self.tracer.start.ids)

    def operand(self, node: Any) -> Any:
        value = self._values[node]
        if node in self._ids:
            return Tensor(self._ids[node].numpy(), _numbers(value))
        return _numbers(value) if torch.is_tensor(value) else value

    def _moved(self, node: Any, arguments: dict[str, Any]) -> Any:
        """PyTorch itself moves the ids. A constant has the id 0."""

        def ids_of(source: Any) -> Any:
            value = self._values[source]
            if source in self._ids:
                return self._ids[source]
            return torch.zeros_like(value, dtype=torch.int64) if torch.is_tensor(value) else value

        filled_in = {a.name for a in node.target._schema.arguments if str(a.type) == "number"}
        given = {
            name: torch.fx.map_arg(argument, self._values.get if name in _PLACES else ids_of)
            for name, argument in arguments.items()
        }
        return node.target(**given | dict.fromkeys(filled_in & set(given), 0))

    def _ids_after(self, node: Any, op: str) -> Any:
        if node.target is operator.getitem:
            return self._ids[node.args[0]][node.args[1]]
        if not hasattr(node.target, "_schema"):
            raise unsupported(f"the PyTorch operation {op}", op)
        signature = node.target._schema.arguments
        arguments = dict(zip((a.name for a in signature), node.args, strict=False)) | node.kwargs
        given = {a.name: arguments.get(a.name, a.default_value) for a in signature}
        if given.get("train") or given.get("training"):
            raise InputError(f"its {op} is on as for training, even after model.eval()")
        if given.get("accumulate"):
            raise unsupported(f"the PyTorch operation {op}, where it adds up,", "scatter")
        if op in _MOVING:
            places: list[Any] = []
            torch.fx.map_arg([arguments.get(name) for name in _PLACES], places.append)
            if any(source in self._ids for source in places):
                raise unsupported(f"the PyTorch operation {op}, at places that the load picks,", op)
            return self._moved(node, arguments)
        if op in _IDLE:
            return self._ids.get(node.args[0])
        operands = {name: torch.fx.map_arg(a, self.operand) for name, a in given.items()}
        self._computed.append(_computed(self.tracer, op, operands))
        ids = torch.tensor(self._computed[-1].ids)
        return [ids, None, None] if "batch_norm" in op else ids  # that has two further results

    def _result(self, node: Any) -> Any:
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), self._values.get)
        return node.target(*args, **kwargs)

    def _read(self, node: Any, op: str) -> tuple[Any, Any]:
        """The node's result on the example, and its ids if it depends on the load."""
        ids = None
        if op not in _OF_THE_SHAPE and any(source in self._ids for source in node.all_input_nodes):
            ids = self._ids_after(node, op)
        elif torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise InputError(f"it draws random numbers, by {op}")
        result = self._result(node)
        if ids is None or (torch.is_tensor(ids) and not ids.any()):
            return result, None
        if torch.is_tensor(result):
            if result.dtype not in FLOATS and (ids > 0).any():
                raise InputError(
                    f"{op} gives {result.dtype}; only float32 and float64 are supported"
                )
            self.in_float32 |= result.dtype == torch.float32
        return result, ids

    def _unread(self, node: Any, refusal: InputError) -> tuple[Any, Any]:
        """The same for a node that is refused. Its result must have a shape that is fixed."""
        sources = [self._ids[source] for source in node.all_input_nodes if source in self._ids]
        operands = [Tensor(ids.numpy(), np.zeros(())) for ids in sources if torch.is_tensor(ids)]
        fixed = hasattr(node.target, "tags") and not set(node.target.tags) & _OF_THE_DATA
        result: Any = self._result(node) if fixed else None
        parts = result if isinstance(result, tuple | list) else [result]
        if not all(map(torch.is_tensor, parts)):
            raise self.tracer.cause_among(operands) or refusal
        ids = [torch.tensor(self.tracer.unread(p.shape, operands, refusal).ids) for p in parts]
        return result, ids if parts is result else ids[0]

    def call(self, node: Any) -> None:
        op = str(node.target).removeprefix("aten.").split(".")[0]
        try:
            self._values[node], ids = self._read(node, op)
        except InputError as refusal:
            self._values[node], ids = self._unread(node, refusal)
        if ids is not None:
            self._ids[node] = ids
