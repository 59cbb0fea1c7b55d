"""A network tied to a grid: loads in MW go in, and every generator's dispatch in MW comes out."""

from dataclasses import dataclass, replace

import numpy as np

from opfcert.networks.network import Network, Scale, Tail
from opfcert.networks.tie import tie_of
from opfcert.power.grid import Grid


@dataclass(frozen=True, eq=False)
class Predictor:
    """`core` has the scaling folded into its weights, and one output for each generator. If the
    network ends in a sigmoid, `core` stops before it, and `tail` gives those outputs.

    The slack's output is the part of (12) that comes from the network, minus the sum of the
    others. `dispatch` adds the demand to it.
    """

    grid: Grid
    core: Network
    assumptions: tuple[str, ...] = ()
    tail: Tail | None = None

    def outputs(self, last_layer: np.ndarray) -> np.ndarray:
        return last_layer if self.tail is None else self.tail.of(last_layer)

    def dispatch(self, load_mw: np.ndarray) -> np.ndarray:
        """p̂_g, with the slack from (12)."""
        dispatch = self.outputs(self.core.forward(load_mw))
        dispatch[..., self.grid.slack] += self.grid.demand(load_mw)
        return dispatch

    def activity(self, load_mw: np.ndarray) -> list[np.ndarray]:
        """For each hidden layer, the share of these loads at which each ReLU is active."""
        blocks = np.array_split(load_mw, 1 + len(load_mw) // 10_000)
        counts = [[(z > 0).sum(axis=0) for z in self.core.pre_activations(b)[:-1]] for b in blocks]
        return [np.sum(layer, axis=0) / len(load_mw) for layer in zip(*counts, strict=True)]


def with_numeric_scales(network: Network, grid: Grid) -> Network:
    """The same network with one input for each load, no outputs beyond the dispatch, and all its
    scalings as numbers in `inputs`, `outputs`, `squash` and `tail`."""
    grid, inputs, (gens, output_scale, _) = tie_of(network, grid)
    weights, biases, scale = list(network.weights), list(network.biases), inputs.scale
    if not np.array_equal(inputs.loads, np.arange(grid.n_load)):
        weights[0], biases[0] = inputs.first_layer(network, grid.n_load)
        scale = Scale(np.zeros(grid.n_load), np.ones(grid.n_load))
    if network.tail is None:
        weights[-1], biases[-1] = weights[-1][:, : len(gens)], biases[-1][: len(gens)]
    return replace(
        network,
        weights=weights,
        biases=biases,
        inputs=scale,
        outputs=output_scale,
        input_buses=None,
        squash=network.squash and network.squash.first(len(gens)),
        tail=network.tail and network.tail.scaled(Scale(np.zeros(len(gens)), np.ones(len(gens)))),
        input_scaler=None,
        output_scaler=None,
    )


def _balanced(
    matrix: np.ndarray, offset: np.ndarray, gens: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """From an affine map to the MW of `gens`, to one for all generators. The slack gets minus the
    sum of the others, and those without an output are fixed."""
    every, constant = np.zeros((len(matrix), grid.n_gen)), grid.gen_min.copy()
    every[:, gens], constant[gens] = matrix, offset
    every[:, grid.slack] = constant[grid.slack] = 0.0
    every[:, grid.slack], constant[grid.slack] = -every.sum(axis=1), -constant.sum()
    return every, constant


def bind(network: Network, grid: Grid) -> Predictor:
    grid, inputs, (gens, outputs, output_text) = tie_of(network, grid)
    weights, biases, tail = list(network.weights), list(network.biases), None
    weights[0], biases[0] = inputs.first_layer(network, grid.n_load)
    last, bias = weights[-1], biases[-1]
    if network.ending is None:
        last, bias = last[:, : len(gens)] * outputs.factor, bias[: len(gens)] * outputs.factor
        weights[-1], biases[-1] = _balanced(last, bias + outputs.offset, gens, grid)
    else:
        curved, *in_mw = network.ending.scaled(outputs)
        matrix, offset = _balanced(*in_mw, gens, grid)
        if curved[used := matrix.any(axis=1)].any():
            weights[-1], biases[-1] = last[:, used], bias[used]
            tail = Tail(curved[used], matrix[used], offset)
        else:
            weights[-1], biases[-1] = last @ matrix, bias @ matrix + offset

    notes = [
        f"The network's inputs are {inputs.text}.",
        f"Its outputs are {output_text}.",
        "It is evaluated in float64.",
    ]
    if tail is not None:
        notes.append(
            "Its sigmoid or tanh is enclosed between straight pieces for the upper bounds."
        )
    if reading := network.record.get("layers"):
        notes.append(f"Its file holds only weights, which were read as: {reading}.")
    if results := network.record.get("results"):
        chosen = network.record["dispatch_output"]
        notes.append(f"Of its results {', '.join(results)}, the dispatch is taken to be {chosen}.")
    if further := network.n_outputs - len(gens):
        notes.append(f"Its last {further} output(s) are no dispatch, and are left out.")
    if grid.slack in gens:
        notes.append("The network also predicts the slack generator; (12) replaces that output.")
    if network.record.get("grid", grid.fingerprint) != grid.fingerprint:
        notes.append(f"It was trained on other grid data ({network.record.get('case')}).")
    return Predictor(grid, Network(weights, biases, "mw", "mw"), tuple(notes), tail)
