"""From a model's outputs, as `Values`, to the chain of layers that a Network is.

A value that skips a layer passes through it as two neurons: x = relu(x) - relu(-x).
The proofs know such a pair, and never branch on it.
"""

import numpy as np

from opfcert.formats.networks.values import Source, Values
from opfcert.networks.float32 import Computation
from opfcert.networks.network import Network, Scale, Tail, require_neurons


def _only(values: Values, sources: list[Source]) -> Values:
    parts = {source: values.parts[source] for source in sources}
    return Values(parts, np.zeros(values.width), values.account)


def _passed_on(rest: Values) -> tuple[list[Values], np.ndarray]:
    """Few values, and a matrix that makes `rest` of them."""
    reached = np.zeros(rest.width, dtype=bool)
    for part in rest.parts.values():
        reached |= part.reached
    if reached.sum() <= sum(source.width for source in rest.parts):
        matrix = np.flatnonzero(reached)[:, None] == np.arange(rest.width)
        return [rest[reached]] if reached.any() else [], matrix.astype(float)
    sources = [Values.of(source, rest.account) for source in rest.parts]
    return sources, np.vstack([rest.matrix(source) for source in rest.parts])


def _step_back(values: Values, sources: list[Source]) -> tuple[Values, np.ndarray, np.ndarray]:
    """The values that enter these sources, followed by those that go past them; and the weights
    of both kinds in `values`."""
    passed, on_passed = _passed_on(_only(values, [s for s in values.parts if s not in sources]))
    before = Values.joined([*(s.before for s in sources if s.before is not None), *passed])
    return before, np.vstack([values.matrix(source) for source in sources]), on_passed


def _without_curves(outputs: Values) -> tuple[Values, Scale | None, Tail | None]:
    """The last layer, and what follows it."""
    curves = [source for source in outputs.parts if source.curve]
    if not curves:
        return outputs, None, None
    factors, rows = outputs.parts[curves[0]]
    before = curves[0].before
    if len(outputs.parts) == 1 and before is not None and rows is not None and rows.min() >= 0:
        return before[rows], Scale(outputs.bias, factors), None
    last, on_curves, on_passed = _step_back(outputs, curves)
    curved = np.arange(last.width) < len(on_curves)
    return last, None, Tail(curved, np.vstack([on_curves, on_passed]), outputs.bias)


def network_from(outputs: Values, inputs: Values, in_float32: bool) -> Network:
    """A model that ends in a ReLU gets an identity as its last layer.

    `in_float32` says whether any part of the model computes in that type.
    """
    operations = Computation.ending_in(outputs.step)
    values, squash, tail = _without_curves(outputs)
    weights = list[np.ndarray]()
    biases = list[np.ndarray]()
    passed = 0
    while True:
        last = [source for source in values.parts if source.depth == values.depth > 0]
        if last:
            before, on_relus, on_passed = _step_back(values, last)
            weight = np.vstack([on_relus, on_passed, -on_passed])
        else:
            weight = values.matrix(*inputs.parts)
        mirrored = slice(values.width - passed, None)
        weights.insert(0, np.hstack([weight, -weight[:, mirrored]]))
        biases.insert(0, np.append(values.bias, -values.bias[mirrored]))
        require_neurons(sum(map(len, biases[:-1])))
        if not last:
            float32 = operations if in_float32 else None
            return Network(
                weights, biases, squash=squash, tail=tail, float32=float32, operations=operations
            )
        values = before
        passed = len(on_passed)
