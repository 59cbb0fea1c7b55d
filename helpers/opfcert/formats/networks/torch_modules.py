"""Read a torch.nn.Module as torch.export traces it. Unknown operations are refused."""

import copy
import operator
import warnings
from typing import Any

import numpy as np
import torch

from opfcert.errors import InputError
from opfcert.formats.networks.chain import NO_CHAIN, Chain
from opfcert.formats.networks.comparison import Evaluator, Model

BATCH = 2
_FLOATS = (torch.float32, torch.float64)
_MOVING = (
    *("slice", "narrow", "select", "index_select", "index", "view", "reshape", "flatten"),
    *("squeeze", "unsqueeze"),
)
_IDLE = ("alias", "clone", "contiguous", "detach", "to", "_to_copy", "type_as", "dropout")
_EITHER_ORDER = ("add", "sub", "mul", "minimum", "maximum", "min", "max")


def _arguments(node: Any, values: dict[Any, Any]) -> dict[str, Any]:
    """By the names in the operation's signature, with its defaults. The data is left out."""
    signature = node.target._schema.arguments
    given = dict(zip((a.name for a in signature), node.args, strict=False)) | dict(node.kwargs)
    found = {a.name: given.get(a.name, a.default_value) for a in signature}
    return {
        name: _as_array(values[value]) if isinstance(value, torch.fx.Node) else value
        for name, value in found.items()
        if not isinstance(value, torch.fx.Node) or value in values
    }


def _as_array(value: Any) -> Any:
    return value.detach().double().numpy() if isinstance(value, torch.Tensor) else value


def _apply(chain: Chain, op: str, given: dict[str, Any]) -> None:
    reverse = "self" in given  # the data is then the second operand
    other: Any = given.get("self" if reverse else "other")
    match op:
        case "linear":
            chain.matmul(given["weight"].T)
            chain.shift(0.0 if given["bias"] is None else given["bias"])
        case "matmul" | "mm":
            chain.matmul(given["other" if op == "matmul" else "mat2"])
        case "add" | "sub" | "rsub" if given["alpha"] == 1:
            subtracted = op == "rsub" or (op == "sub" and reverse)
            chain.scale(-1.0 if subtracted else 1.0)
            chain.shift(-other if op == "sub" and not reverse else other)
        case "mul" | "neg":
            chain.scale(-1.0 if op == "neg" else other)
        case "div" if given.get("rounding_mode") is None:
            chain.divide(other)
        case "batch_norm":
            gain, offset = (given[name] for name in ("weight", "bias"))
            learnt = 1.0 if gain is None else gain, 0.0 if offset is None else offset
            chain.normalise(given["running_mean"], given["running_var"] + given["eps"], *learnt)
        case "relu" | "sigmoid" | "tanh":
            getattr(chain, op)()
        case "leaky_relu" | "prelu":
            chain.leaky(given["negative_slope" if op == "leaky_relu" else "weight"])
        case "hardtanh" | "relu6":
            chain.clamp(given.get("min_val", 0.0), given.get("max_val", 6.0))
        case "clamp" | "clip" | "clamp_min" | "clamp_max":
            chain.clamp(given.get("min"), given.get("max"))
        case "minimum" | "min" if other is not None:
            chain.at_most(other)
        case "maximum" | "max" if other is not None:
            chain.at_least(other)
        case _:
            hint = ", which a repair layer often has," if op in ("sum", "softmax", "where") else ""
            raise InputError(f"the PyTorch operation {op}{hint} is not supported")


def _follow(chain: Chain, node: Any, data: Any, constants: dict[Any, Any]) -> None:
    """One operation on the data."""
    op = str(node.target).removeprefix("aten.").split(".")[0].removesuffix("_")
    before, after = data.meta["val"], node.meta["val"]
    if not hasattr(node.target, "_schema") or not isinstance(after, torch.Tensor):
        raise InputError(f"the PyTorch operation {op} is not supported")
    given = _arguments(node, constants)
    if given.get("train") or given.get("training"):
        raise InputError(f"its {op} is on as for training; call model.eval() first")
    if after.dtype not in _FLOATS:
        raise InputError(f"{op} gives {after.dtype}; only float32 and float64 are supported")
    if node.args[0] is not data and op not in _EITHER_ORDER:
        raise InputError(f"{op} is supported only with the data as its first operand")
    if op in _MOVING:
        places = torch.arange(before.numel()).reshape(before.shape)
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), {**constants, data: places}.get)
        chain.move(node.target(*args, **kwargs).numpy(), BATCH, op)
    elif op not in _IDLE:
        if before.shape[-1] != chain.width or (op in ("batch_norm", "prelu") and before.ndim != 2):
            raise InputError(
                f"{op} acts on data of shape {list(before.shape[1:])}; flatten it first"
            )
        _apply(chain, op, given)


def _chain(traced: Any, width: int) -> Chain:
    chain, constants, data = Chain(width), dict[Any, Any](), None
    for node in traced.graph.nodes:
        used: list[Any] = []
        torch.fx.map_arg((node.args, node.kwargs), used.append)
        live = [source for source in used if source not in constants]
        if node.op == "placeholder":
            data = node
        elif node.op == "get_attr":
            constants[node] = operator.attrgetter(node.target)(traced)
        elif node.op == "output":
            if used != [data]:
                raise InputError("the module must return one tensor, from its last operation")
        elif node.op == "call_module" or "_assert" in str(node.target):
            continue  # the tracer's own checks of shapes and types
        elif not live:
            args, kwargs = torch.fx.map_arg((node.args, node.kwargs), constants.get)
            constants[node] = node.target(*args, **kwargs)
        elif live != [data]:
            raise InputError(f"the operation {node.name} joins or skips layers, {NO_CHAIN}")
        else:
            _follow(chain, node, data, constants)
            data = node
    return chain


def _traced(module: Any, kind: Any) -> tuple[Any, int]:
    """The graph, and the number of inputs. Any Linear layer may be the first to be called."""
    linears = (part for part in module.modules() if isinstance(part, torch.nn.Linear))
    problems = []
    for width in dict.fromkeys(linear.in_features for linear in linears):
        example = torch.ones(BATCH, width, dtype=kind)
        try:
            with warnings.catch_warnings(), torch.no_grad():
                warnings.simplefilter("ignore")
                module(example.clone())
                return torch.export.export(module, (example,), strict=False).module(), width
        except Exception as error:
            problems.append(f"{type(error).__name__}: {' '.join(str(error).split())[:200]}")
    cause = problems[0] if problems else "it has no Linear layer"
    raise InputError(f"the module cannot be traced on a batch of loads ({cause})")


def read_module(module: Any) -> Model:
    """The module is copied first, because tracing and calling it may change its buffers."""
    # Pruning keeps each masked weight as a plain attribute, which cannot be copied as it is.
    masked = (v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v))
    module = copy.deepcopy(module, {id(v): v.detach().clone() for v in masked}).cpu()
    kinds = {parameter.dtype for parameter in module.parameters()}
    for kind in kinds - set(_FLOATS):
        raise InputError(f"the module has {kind} weights; only float32 and float64 are supported")
    kind = torch.float64 if torch.float64 in kinds else torch.float32
    traced, width = _traced(module, kind)

    def run(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return module(torch.tensor(x, dtype=kind)).double().numpy()

    return Model(_chain(traced, width).network(), Evaluator(f"PyTorch {torch.__version__}", run))
