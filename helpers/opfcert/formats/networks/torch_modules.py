"""Read a torch.nn.Module as torch.export traces it."""

import copy
import operator
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from opfcert.errors import InputError
from opfcert.formats.networks.comparison import Evaluator, Model
from opfcert.formats.networks.refusals import REPAIR
from opfcert.formats.networks.results import Results
from opfcert.formats.networks.torch_operations import FLOATS, Run
from opfcert.networks.network import Network

BATCH = 2


def _leaves(result: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The tensors in tuples and dictionaries, each with its name or its place."""
    if torch.is_tensor(result):
        yield ".".join(path) or "1", result
    elif isinstance(result, Mapping):
        for key, value in result.items():
            yield from _leaves(value, (*path, str(key)))
    elif isinstance(result, tuple | list):
        names = getattr(result, "_fields", range(1, len(result) + 1))
        yield from _leaves(dict(zip(names, result, strict=True)), path)


class _Chosen(torch.nn.Module):
    """A module with only some of its results."""

    def __init__(self, module: Any, chosen: list[int]):
        super().__init__()
        self.module, self.chosen = module, chosen

    def forward(self, x: Any) -> tuple[Any, ...]:
        leaves = [tensor for _, tensor in _leaves(self.module(x))]
        return tuple(leaves[k] for k in self.chosen)


def _network(traced: Any, example: Any) -> Network:
    traced.graph.eliminate_dead_code()  # so the other results may hold any operation
    run, nodes = Run(example), list(traced.graph.nodes)
    for node in nodes:
        if node.op == "placeholder":
            run.start(node, example)
        elif node.op == "get_attr":
            run.constant(node, operator.attrgetter(node.target)(traced))
        elif node.op == "call_function":
            run.call(node)
    for node in (node for node in nodes if node.op == "get_attr" and run.is_live(node)):
        raise InputError(f"the module keeps a state in {node.target}, which its input changes")
    return run.tracer.network([run.operand(result) for result in nodes[-1].args[0]])


def _example(module: Any, kind: Any) -> tuple[Any, list[str]]:
    """An input that it takes, and the names of its results. Any Linear layer may be the first to
    be called, and several may share the inputs among them."""
    widths = [part.in_features for part in module.modules() if isinstance(part, torch.nn.Linear)]
    shared = [a + b for k, a in enumerate(widths[:8]) for b in widths[:k]]
    problems = []
    for width in dict.fromkeys([*widths, *shared]):
        example = torch.ones(BATCH, width, dtype=kind)
        try:
            return example, [name for name, _ in _leaves(module(example.clone()))]
        except Exception as error:
            problems.append(_cause(error))
    cause = problems[0] if problems else "it has no Linear layer"
    raise InputError(f"the module cannot be traced on a batch of loads ({cause})")


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _traced(module: Any, example: Any) -> Any:
    try:
        return torch.export.export(module, (example.clone(),), strict=False).module()
    except Exception as error:
        raise InputError(
            f"the module cannot be traced on a batch of loads ({_cause(error)}). "
            f"If a repair layer makes it branch or loop, {REPAIR}"
        ) from error


def read_module(module: Any, dispatch_output: str | None) -> Model:
    """The module is copied first, because tracing and calling it may change its buffers."""
    # Pruning keeps each masked weight as a plain attribute, which cannot be copied as it is.
    masked = (v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v))
    module = copy.deepcopy(module, {id(v): v.detach().clone() for v in masked}).cpu()
    kinds = {parameter.dtype for parameter in module.parameters()}
    for kind in kinds - set(FLOATS):
        raise InputError(f"the module has {kind} weights; only float32 and float64 are supported")
    kind = torch.float64 if torch.float64 in kinds else torch.float32
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        example, names = _example(module, kind)
        results = Results.among(names, dispatch_output)
        module = _Chosen(module, results.chosen)
        network = results.noted_in(_network(_traced(module, example), example))

    def run(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            found = module(torch.tensor(x, dtype=kind))
        return np.hstack([result.double().numpy().reshape(len(x), -1) for result in found])

    return Model(network, Evaluator(f"PyTorch {torch.__version__}", run))
