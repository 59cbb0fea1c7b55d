"""From the arrays of a state dictionary to a network. Each array must find its place."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from textwrap import shorten

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.networks.activations import Step, as_text, parse
from opfcert.formats.networks.choices import MAX_CHOICES, OpenChoice
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.state_files import State
from opfcert.formats.networks.values import Values
from opfcert.networks.network import Network

EPSILON = 1e-5  # PyTorch's default for batch normalisation; a state dictionary does not hold it
MAX_TRIES = 100_000  # of a next layer, in the search for their orders
_MODULE = "pass the torch.nn.Module itself in Python, or export it to ONNX"


@dataclass(frozen=True, eq=False)
class _Part:
    name: str
    kind: str  # "dense", "norm" or "prelu"
    arrays: dict[str, np.ndarray]

    @property
    def stem(self) -> str:
        return re.sub(r"\d+", "#", self.name)

    @property
    def numbers(self) -> list[int]:
        return list(map(int, re.findall(r"\d{1,18}", self.name)))


def _parts(state: State) -> Iterator[_Part]:
    groups: dict[str, dict[str, np.ndarray]] = {}
    for key, array in state.arrays.items():
        name, _, role = key.rpartition(".")
        groups.setdefault(name, {})[role] = array
    for name, arrays in groups.items():
        for role in ("weight", "bias"):  # as torch.nn.utils.prune leaves them
            if {f"{role}_orig", f"{role}_mask"} <= set(arrays):
                values = arrays.pop(f"{role}_orig")
                mask = arrays.pop(f"{role}_mask")
                if values.shape != mask.shape:
                    raise InputError(
                        f"the {role} of {name!r} has the shape {values.shape}, "
                        f"and its mask {mask.shape}"
                    )
                arrays[role] = values * mask
        roles = set(arrays)
        axes = np.ndim(arrays.get("weight", 0))
        if axes == 2 and roles <= {"weight", "bias"}:
            yield _Part(name, "dense", arrays)
        elif roles - {"weight", "bias"} == {"running_mean", "running_var"}:
            yield _Part(name, "norm", arrays)
        elif axes == 1 and roles == {"weight"}:
            yield _Part(name, "prelu", arrays)
        else:
            keys = ", ".join(repr(f"{name}.{role}".lstrip(".")) for role in arrays)
            raise InputError(
                f"{keys} is no Linear, BatchNorm1d or PReLU layer, and the file does not say how "
                f"it is used; {_MODULE}"
            )


def _fits(before: _Part, after: _Part) -> bool:
    if before.kind != "dense":
        return True
    return len(before.arrays["weight"]) == after.arrays["weight"].shape[1]


def _chains(parts: Sequence[_Part]) -> Iterator[list[_Part]]:
    """Every order in which the sizes fit, and layers whose names differ only in numbers rise."""
    stems = _by_stem(parts)
    order: list[_Part] = []
    # The stem of a next layer to try, and how many layers of each stem stand before it.
    waiting = [(k, (0,) * len(stems)) for k in reversed(range(len(stems)))]
    for _ in range(MAX_TRIES):
        if not waiting:
            return
        k, taken = waiting.pop()
        del order[sum(taken) :]
        if not order or _fits(order[-1], stems[k][taken[k]]):
            order.append(stems[k][taken[k]])
            taken = (*taken[:k], taken[k] + 1, *taken[k + 1 :])
            more = [(j, taken) for j, stem in enumerate(stems) if taken[j] < len(stem)]
            waiting += reversed(more)
            if not more:
                yield list(order)
    raise InputError("its layers have too many possible orders to try; give --layer-order")


def _by_stem(parts: Sequence[_Part]) -> list[list[_Part]]:
    stems: dict[str, list[_Part]] = {}
    for part in parts:
        stems.setdefault(part.stem, []).append(part)
    return [sorted(stem, key=lambda part: part.numbers) for stem in stems.values()]


def _in_order(parts: list[_Part], stated: Sequence[str] | str | None) -> list[_Part]:
    """As they are stated, or else in the only order that fits.

    The file's own order counts for nothing: it is that of `__init__`, and not that of `forward`.
    """
    by_name = {part.name: part for part in parts}
    names = shorten(", ".join(map(repr, by_name)), 400)
    if stated is not None:
        given = [
            name.strip() for name in (stated.split(",") if isinstance(stated, str) else stated)
        ]
        if sorted(given) != sorted(by_name):
            raise InputError(f"--layer-order must name each of {names} once")
        return [by_name[name] for name in given]
    of_kinds = []
    for kind in dict.fromkeys(part.kind for part in parts):
        alike = [part for part in parts if part.kind == kind]
        of_kinds.append(list(islice(_chains(alike), MAX_CHOICES + 1)))
    orders = [
        [part for order in chosen for part in order]
        for chosen in islice(product(*of_kinds), MAX_CHOICES + 1)
    ]
    if not orders:
        raise InputError(f"its layers {names} do not form one chain; {_MODULE}")
    if len(orders) > 1:
        raise OpenChoice("layer_order", [",".join(p.name for p in order) for order in orders])
    return orders[0]


def _with_norms(
    steps: list[list[Step]], layers: list[_Part], norms: list[_Part]
) -> list[list[Step]]:
    """In a Sequential, a normalisation numbered right after its layer precedes the activation."""
    if any(step.name == "norm" for after in steps for step in after):
        return steps
    places = {
        (p.stem, *p.numbers[:-1], p.numbers[-1] - 1)
        for p in norms
        if p.name.split(".")[-1].isdigit()
    }
    followed = [(layer.stem, *layer.numbers) in places for layer in layers]
    return [[Step("norm")] * norm + after for norm, after in zip(followed, steps, strict=True)]


def network_of(
    state: State,
    activations: str | Sequence[str] | None,
    layer_order: str | Sequence[str] | None = None,
) -> Network:
    parts = list(_parts(state))
    if not any(part.kind == "dense" for part in parts):
        raise InputError("it holds no layer, such as '0.weight' and '0.bias'")
    parts = _in_order(parts, layer_order)
    waiting = {kind: [p for p in parts if p.kind == kind] for kind in ("dense", "norm", "prelu")}
    layers = waiting.pop("dense")
    steps = _with_norms(parse(activations, len(layers)), layers, waiting["norm"])
    values = inputs = Values.inputs(layers[0].arrays["weight"].shape[1])
    read = []
    for layer, after in zip(layers, steps, strict=True):
        values = values @ layer.arrays["weight"].T + layer.arrays.get("bias", 0.0)
        read.append(f"layer {layer.name!r}")
        for step in after:
            part = waiting[step.name].pop(0) if waiting.get(step.name) else None
            own = None if part is None else part.arrays
            if own is None:
                values = step.applied(values)
            elif step.name == "prelu":
                values = values.leaky(own["weight"])
            else:
                step = Step("norm", step.numbers or (EPSILON,))
                variance = own["running_var"] + step.numbers[0]
                values = values.normalised(
                    own["running_mean"], variance, own.get("weight", 1), own.get("bias", 0)
                )
            if step.name != "none":
                read.append(str(step) if part is None else f"{step} {part.name!r}")
    left = [part for queue in waiting.values() for part in queue]
    if left:
        example = "prelu" if left[0].kind == "prelu" else "norm+relu or relu+norm"
        raise InputError(f"--activations does not say where {left[0].name!r} acts; write {example}")
    record = {"activations": as_text(steps), "layers": ", ".join(read), "weights": state.key}
    record["layer_order"] = None if layer_order is None else ",".join(p.name for p in parts)
    return replace(network_from(values, inputs, state.in_float32), record=record)
