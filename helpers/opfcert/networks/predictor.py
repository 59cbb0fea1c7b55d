"""A network tied to a grid: loads in MW go in, and every generator's dispatch in MW comes out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from opfcert.networks.network import Network, Scale
from opfcert.networks.tie import tie_of
from opfcert.power.grid import Grid


class Tail(NamedTuple):
    """What follows a last layer y with a sigmoid: sigmoid(y) @ matrix + offset."""

    matrix: np.ndarray
    offset: np.ndarray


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
        tail = self.tail
        return last_layer if tail is None else expit(last_layer) @ tail.matrix + tail.offset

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
    scalings as numbers in `inputs`, `outputs` and `squash`."""
    grid, inputs, (gens, output_scale, _) = tie_of(network, grid)
    weights, biases, scale = list(network.weights), list(network.biases), inputs.scale
    if not np.array_equal(inputs.loads, np.arange(grid.n_load)):
        weights[0], biases[0] = inputs.first_layer(network, grid.n_load)
        scale = Scale(np.zeros(grid.n_load), np.ones(grid.n_load))
    weights[-1], biases[-1] = weights[-1][:, : len(gens)], biases[-1][: len(gens)]
    return replace(
        network,
        weights=weights,
        biases=biases,
        inputs=scale,
        outputs=output_scale,
        input_buses=None,
        squash=network.squash and network.squash.first(len(gens)),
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
    last, bias = weights[-1][:, : len(gens)], biases[-1][: len(gens)]
    if network.squash is None:
        in_mw = last * outputs.factor, bias * outputs.factor + outputs.offset
        weights[-1], biases[-1] = _balanced(*in_mw, gens, grid)
    else:
        outputs = outputs.around(network.squash.first(len(gens)))
        weights[-1], biases[-1] = last, bias
        tail = Tail(*_balanced(np.diag(outputs.factor), outputs.offset, gens, grid))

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
    if further := network.sizes[-1] - len(gens):
        notes.append(f"Its last {further} output(s) are no dispatch, and are left out.")
    if grid.slack in gens:
        notes.append("The network also predicts the slack generator; (12) replaces that output.")
    if network.record.get("grid", grid.fingerprint) != grid.fingerprint:
        notes.append(f"It was trained on other grid data ({network.record.get('case')}).")
    return Predictor(grid, Network(weights, biases, "mw", "mw"), tuple(notes), tail)
