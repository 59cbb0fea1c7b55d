"""Read a torch.nn.Module as torch.export traces it, in evaluation mode."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from opfcert.errors import InputError
from opfcert.formats.networks.refusals import REPAIR
from opfcert.formats.networks.results import Results
from opfcert.formats.networks.torch_operations import FLOATS, Run
from opfcert.networks.network import Evaluator, Network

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
        self.module = module
        self.chosen = chosen

    def forward(self, x: Any) -> tuple[Any, ...]:
        leaves = [tensor for _, tensor in _leaves(self.module(x))]
        return tuple(leaves[k] for k in self.chosen)


def _needed(results: list[Any]) -> set[Any]:
    """The nodes that these depend on. The others may hold any operation."""
    needed = set()
    waiting = list(results)
    while waiting:
        node = waiting.pop()
        if node not in needed:
            needed.add(node)
            waiting += node.all_input_nodes
    return needed


def _network(program: Any, example: Any) -> Network:
    signature = program.graph_signature
    nodes = list(program.graph.nodes)
    outputs = zip(signature.output_specs, nodes[-1].args[0], strict=True)
    results = [node for spec, node in outputs if spec.kind.name == "USER_OUTPUT"]
    changed = {spec.target for spec in signature.output_specs}
    stored = {**program.state_dict, **program.constants}
    target_of = {spec.arg.name: spec.target for spec in signature.input_specs}
    run = Run(example)
    needed = _needed(results)
    for node in (node for node in nodes if node in needed):
        if node.op == "call_function":
            run.call(node)
        elif node.op != "placeholder":
            raise InputError(f"the module branches or loops. If that is a repair layer, {REPAIR}")
        elif target_of[node.name] is None:
            run.start(node, example)
        elif target_of[node.name] in changed:
            raise InputError(f"the module keeps a state in {target_of[node.name]}")
        else:
            run.constant(node, stored[target_of[node.name]])
    return run.tracer.network([run.operand(result) for result in results], run.in_float32)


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
    """With no table of decompositions, PyTorch only turns each write, also one through a view, into
    an operation that gives a new tensor."""
    try:
        return torch.export.export(module, (example.clone(),), strict=False).run_decompositions({})
    except Exception as error:
        raise InputError(
            f"the module cannot be traced on a batch of loads ({_cause(error)}). "
            f"If a repair layer makes it branch or loop, {REPAIR}"
        ) from error


def copied(module: Any) -> Any:
    """Pruning keeps each masked weight as a plain attribute, which cannot be copied as it is."""
    masked = (v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v))
    return copy.deepcopy(module, {id(v): v.detach().clone() for v in masked}).cpu()


def read_module(module: Any, dispatch_output: str | None) -> Network:
    """The module is copied first, because tracing and calling it may change its buffers."""
    module = copied(module)
    module.eval()
    kinds = {parameter.dtype for parameter in module.parameters()}
    unsupported = sorted(kinds - set(FLOATS))
    if unsupported:
        kind = unsupported[0]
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
            found = module(torch.tensor(x[None], dtype=kind))
        return np.concatenate([result.double().numpy().ravel() for result in found])

    name = f"PyTorch {torch.__version__} in evaluation mode"
    return replace(network, evaluator=Evaluator(name, run))
