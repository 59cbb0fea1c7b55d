"""Which layer of a Keras model is called on what."""

from collections.abc import Callable, Sequence
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError


class Call(NamedTuple):
    layer: int
    number: int = 0  # among the calls of that layer


class Result(NamedTuple):
    call: Call
    place: int = 0


def _results_in(value: Any) -> list[Result]:
    if isinstance(value, Result):
        return [value]
    return [r for part in value for r in _results_in(part)] if isinstance(value, list) else []


class _Names:
    """Turns the configuration's references into results, and its other arguments into numbers."""

    def __init__(self, layers: list[dict[str, Any]]):
        self.layers = layers
        self.places = {layer["name"]: k for k, layer in enumerate(layers)}

    def result(self, name: str, number: int, place: int, *_: Any) -> Result:
        layer = self.layers[self.places[name]]
        if len(layer["inbound_nodes"]) <= 1:
            number = 0
        elif "layers" in layer["config"]:  # versions of Keras number its calls differently
            raise InputError(f"the model {name!r} is called twice inside another")
        return Result(Call(self.places[name], number), place)

    def argument(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.argument(part) for part in value]
        if value is None or isinstance(value, int | float):
            return value
        config = value["config"]
        match value["class_name"]:
            case "__keras_tensor__":
                return self.result(*config["keras_history"])
            case "__tuple__":
                return self.argument(config["value"])
            case "__numpy__" | "__tensor__":
                return np.array(
                    config["value"], dtype=config["dtype"] if "int" in config["dtype"] else float
                )
            case "__slice__":
                return slice(*(self.argument(config[end]) for end in ("start", "stop", "step")))
            case "__ellipsis__":
                return ...
        raise InputError(f"a layer is called with a {value['class_name']}, which is not supported")

    def arguments(self, layer: dict[str, Any], node: Any) -> list[Any]:
        if isinstance(node, dict):  # Keras 3
            arguments = self.argument(node["args"])
            keywords = node["kwargs"]
        else:
            entries = [node] if isinstance(node[0], str) else node
            results = [self.result(*entry) for entry in entries]
            keywords = dict(*entries[0][3:])
            arguments = [results] if len(results) > 1 else results
        for name, value in keywords.items():
            unset = not any(value) if isinstance(value, list) else value in (None, False)
            if name not in ("training", "mask") or not unset:
                raise InputError(
                    f"the layer {layer['name']!r} ({layer['class_name']}) is called with "
                    f"{name}={value}, as for dropout that is left on; only plain inference is "
                    "supported"
                )
        return arguments


class Wiring(NamedTuple):
    calls: dict[Call, list[Any]]  # the arguments of each
    start: Result
    results: dict[str, Result]

    @classmethod
    def in_a_row(cls, layers: Sequence[Any]) -> "Wiring":
        calls = {Call(k): [Result(Call(k - 1))] for k in range(len(layers))}
        return cls(calls, Result(Call(-1)), {"1": Result(Call(len(layers) - 1))})

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Wiring":
        names = _Names(config["layers"])
        ends = []
        for given in (config["input_layers"], config["output_layers"]):
            if isinstance(given, dict):
                given = dict(sorted(given.items()))  # as Keras orders them
            else:
                listed = [given] if isinstance(given[0], str) else given
                unique = len({end[0] for end in listed}) == len(listed)
                given = {end[0] if unique else str(k): end for k, end in enumerate(listed, 1)}
            ends.append({name: names.result(*end) for name, end in given.items()})
        if len(ends[0]) != 1:
            raise InputError(f"it has {len(ends[0])} inputs, and the loads must be its only one")
        calls = {
            Call(k, number): names.arguments(layer, node)
            for k, layer in enumerate(config["layers"])
            for number, node in enumerate(layer["inbound_nodes"])
        }
        return cls(calls, next(iter(ends[0].values())), ends[1])

    def run(self, start: Any, call: Callable[[int, list[Any]], Any]) -> list[Any]:
        """The results, if `call` gives those of the layer at a place for some arguments."""
        known = {self.start.call: [start]}

        def value_of(given: Any) -> Any:
            if isinstance(given, Result):
                return known[given.call][given.place]
            return [value_of(part) for part in given] if isinstance(given, list) else given

        needs = {one: [r.call for r in _results_in(given)] for one, given in self.calls.items()}
        for one in TopologicalSorter(needs).static_order():
            if one not in known:
                found = call(one.layer, value_of(self.calls[one]))
                known[one] = found if isinstance(found, list) else [found]
        return value_of(list(self.results.values()))
