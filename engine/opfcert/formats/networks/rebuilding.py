"""Run a model's operations again, to get the same model with other weights or with clamps."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.values import Values
from opfcert.networks import float32
from opfcert.networks.network import Evaluator, Network

Changes = Mapping[int, np.ndarray]  # by the place of an operation: its new constant
_MODEL = ("weights", "biases", "squash", "tail", "float32", "operations", "evaluator")
_ON_VALUES: dict[float32.Rule, Callable[..., Values]] = {
    float32.picked: operator.getitem,
    float32.joined: lambda *pieces: Values.joined(pieces),
    float32.added: operator.add,
    float32.multiplied: operator.mul,
    float32.divided: operator.truediv,
    float32.times_matrix: operator.matmul,
    float32.normalised: Values.normalised,
    float32.larger: Values.at_least,
    float32.smaller: Values.at_most,
    float32.leaky: Values.leaky,
    float32.sigmoid: Values.sigmoid,
    float32.tanh: Values.tanh,
}


def with_model_of(network: Network, other: Network) -> Network:
    """The first network's tie to the grid and its record, around what the other computes."""
    return replace(network, **{name: getattr(other, name) for name in _MODEL})


def _by_layers(network: Network, values: Values) -> Values:
    for k, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        values = (values.relu() if k else values) @ weight + bias
    if network.squash is not None:
        return values.sigmoid() * network.squash.factor + network.squash.offset
    if network.tail is None:
        return values
    curved, matrix, offset = network.tail
    if not curved.any():
        return values @ matrix + offset
    both = Values.joined([values[curved].sigmoid(), *[values[~curved]] * (not curved.all())])
    return both @ np.vstack([matrix[curved], matrix[~curved]]) + offset


def _applied(inputs: Values, changes: Changes | None) -> Callable[..., Values]:
    def apply(place: int, rule: float32.Rule, operands: list[Any]) -> Values:
        if rule is float32.constant:
            return Values({}, operands[0], inputs.account)
        if changes and place in changes:
            operands = [operands[0], changes[place]]
        return _ON_VALUES[rule](*operands)

    return apply


def outputs_of(network: Network, inputs: Values) -> Values:
    """By the model's own operations. A network that has none goes by its layers."""
    if network.operations is None:
        return _by_layers(network, inputs)
    return network.operations.run(inputs, _applied(inputs, None))


def joined_results(
    operations: float32.Computation, inputs: Values, changes: Changes | None = None
) -> list[Values]:
    """The several values that the last of these operations joins."""
    apply = _applied(inputs, changes)
    last = len(operations.steps) - 1

    def all_but_last(place: int, rule: float32.Rule, operands: list[Any]) -> Any:
        return operands if place == last else apply(place, rule, operands)

    results: Any = operations.run(inputs, all_but_last)
    return list(results)


def rebuilt(network: Network) -> Network:
    """The same network, with operations in float32."""
    inputs = Values.inputs(network.sizes[0])
    outputs = outputs_of(network, inputs)
    return with_model_of(network, network_from(outputs, inputs, in_float32=True))


def with_clamps(network: Network, limits: np.ndarray) -> Network:
    """Hold each output between a row of lower and a row of upper limits, which may be infinite."""
    inputs = Values.inputs(network.sizes[0])
    outputs = outputs_of(network, inputs).clamp(*limits)
    clamped = with_model_of(network, network_from(outputs, inputs, network.float32 is not None))
    own = network.evaluator
    if own is None:
        return clamped
    return replace(clamped, evaluator=Evaluator(own.name, lambda x: np.clip(own.run(x), *limits)))
