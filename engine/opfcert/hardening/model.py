"""A user's model in TensorFlow, with its dense layers as parameters.

A model may take MW and give per unit, or the other way round. Adam takes steps of one size for all
parameters, so each layer's are kept in units in which its inputs and outputs have a usual spread.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opfcert.hardening.layers import Layer
from opfcert.learning.adam import Layers, Tensor, as_tensor, tf
from opfcert.learning.tuning import HARDENING
from opfcert.networks import float32

_IN_TENSORFLOW: dict[float32.Rule, Callable[..., Tensor]] = {
    float32.joined: lambda *pieces: tf.concat(pieces, axis=1),
    float32.added: tf.add,
    float32.multiplied: tf.multiply,
    float32.divided: tf.divide,
    float32.normalised: lambda x, mean, var, gain, shift: (x - mean) / var**0.5 * gain + shift,
    float32.larger: tf.maximum,
    float32.smaller: tf.minimum,
    float32.leaky: lambda x, slope: tf.where(x > 0, x, slope * x),
    float32.sigmoid: tf.sigmoid,
    float32.tanh: tf.tanh,
}
_LARGEST = float(np.finfo(np.float32).max)


class Units(NamedTuple):
    """The layer computes (((x - centre) / inputs) @ weights + biases) × outputs."""

    centre: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


class Seen(NamedTuple):
    """One layer at some samples, in its units."""

    inputs: np.ndarray
    outputs: np.ndarray
    effects: np.ndarray  # of each neuron: its mean squared slope on what is to be learnt


def _typical(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) or 1.0


def _units(layer: Layer, seen: Seen) -> Units:
    """The loads, and the last neurons, differ so much in size that each gets a unit of its own."""
    n_inputs, n_outputs = layer.weight.shape
    spread = seen.inputs.std(axis=0)
    centre = np.zeros(n_inputs)
    inputs = np.full(n_inputs, _typical(spread))
    outputs = np.full(n_outputs, _typical(seen.outputs.std(axis=0)) / HARDENING.spread)
    if layer.is_first and layer.bias_place is not None:
        centre = seen.inputs.mean(axis=0)
        inputs = np.where(spread > 1e-5 * np.abs(centre), spread, inputs)
    if layer.is_last:
        most = HARDENING.largest_unit * _typical(seen.outputs)
        outputs = 1 / np.maximum(np.sqrt(seen.effects), 1 / most)
    return Units(centre, inputs / HARDENING.spread, outputs)


class Model:
    def __init__(self, operations: float32.Computation, layers: Sequence[Layer]):
        self.operations = operations
        self.layers = layers
        shapes = [layer.weight.shape for layer in layers]
        self.units = [Units(np.zeros(a), np.ones(a), np.ones(b)) for a, b in shapes]

    def start(self) -> Layers:
        """The model's own weights and biases, as parameters."""
        weights = []
        biases = []
        for layer, units in zip(self.layers, self.units, strict=True):
            weights.append(layer.weight * units.inputs[:, None] / units.outputs)
            biases.append((layer.bias + units.centre @ layer.weight) / units.outputs)
        return weights, biases

    def constants(self, parameters: Layers) -> dict[int, np.ndarray]:
        """The other way: what these parameters put at each place of the operations, in float32."""
        found = {}
        for layer, units, weight, bias in zip(self.layers, self.units, *parameters, strict=True):
            weight = (weight / units.inputs[:, None] * units.outputs).astype(np.float32)
            found[layer.place] = weight
            if layer.bias_place is not None:
                bias = bias * units.outputs - units.centre @ weight
                found[layer.bias_place] = bias.astype(np.float32)
        return {place: numbers.astype(float) for place, numbers in found.items()}

    def run(self, parameters: Any, inputs: Tensor, taps: list[Any] | None = None) -> Tensor:
        """The outputs. Without `parameters`, they are those of the model as it came.

        `taps` gets the input and the output of each layer.
        """
        layers = self.layers if parameters else []
        numbers = {layer.place: k for k, layer in enumerate(layers)}
        biases = {layer.bias_place for layer in layers}

        def dense(k: int, x: Tensor) -> Tensor:
            units = self.units[k]
            x = (x - as_tensor(units.centre)) * as_tensor(1 / units.inputs)
            y = x @ parameters[0][k] + parameters[1][k]
            if taps is not None:
                taps.append((x, y))
            return y * as_tensor(units.outputs)

        def apply(place: int, rule: float32.Rule, operands: list[Any]) -> Tensor:
            x, *rest = operands
            if place in numbers:
                return dense(numbers[place], x)
            if place in biases:
                return x
            if rule is float32.constant:
                return 0 * inputs[:, :1] + as_tensor(x)
            if rule is float32.picked:
                return tf.gather(x, rest[0], axis=1)
            if rule is float32.times_matrix:
                return x @ as_tensor(np.asarray(rest[0]))
            rest = [
                o if tf.is_tensor(o) else as_tensor(np.clip(np.ravel(o), -_LARGEST, _LARGEST))
                for o in rest
            ]
            return _IN_TENSORFLOW[rule](x, *rest)

        return self.operations.run(inputs, apply)

    def seen(self, parameters: Layers, inputs: np.ndarray, weights: np.ndarray) -> list[Seen]:
        """What is to be learnt are the outputs, each times its entry of `weights`.

        With a random sign for each sample and output, the squared slope of their sum has the sum of
        their squared slopes as its mean. So one backward pass is enough.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(inputs), len(weights)))
        tensors = [[as_tensor(array) for array in arrays] for arrays in parameters]
        taps: list[Any] = []
        with tf.GradientTape() as tape:
            tape.watch(tensors)
            total = self.run(tensors, as_tensor(inputs), taps) * as_tensor(signs * weights)
        slopes = tape.gradient(total, [y for _, y in taps], unconnected_gradients="zero")
        return [
            Seen(np.array(x, float), np.array(y, float), np.square(slope, dtype=float).mean(axis=0))
            for (x, y), slope in zip(taps, slopes, strict=True)
        ]

    def choose_units(self, inputs: np.ndarray, weights: np.ndarray) -> None:
        """Once, before any training. The arguments are those of `seen`."""
        seen = self.seen(self.start(), inputs, weights)
        self.units = [_units(*pair) for pair in zip(self.layers, seen, strict=True)]
