"""A network tied to a grid: loads in MW go in, and every generator's dispatch in MW comes out."""

from dataclasses import dataclass, replace

import numpy as np

from opfcert.errors import InputError
from opfcert.learning.network import Network, Scale
from opfcert.power.grid import Grid


@dataclass(frozen=True, eq=False)
class Predictor:
    """`core` has the scaling folded into its weights, and one output for each generator.

    The slack's output is the part of (12) that comes from the network, minus the sum of the
    others. `dispatch` adds the demand to it.
    """

    grid: Grid
    core: Network
    assumptions: tuple[str, ...] = ()

    def dispatch(self, load_mw: np.ndarray) -> np.ndarray:
        """p̂_g, with the slack from (12)."""
        dispatch = self.core.forward(load_mw)
        dispatch[..., self.grid.slack] += self.grid.demand(load_mw)
        return dispatch

    def activity(self, load_mw: np.ndarray) -> list[np.ndarray]:
        """For each hidden layer, the share of these loads at which each ReLU is active."""
        blocks = np.array_split(load_mw, 1 + len(load_mw) // 10_000)
        counts = [[(z > 0).sum(axis=0) for z in self.core.pre_activations(b)[:-1]] for b in blocks]
        return [np.sum(layer, axis=0) / len(load_mw) for layer in zip(*counts, strict=True)]


def _predicted(network: Network, grid: Grid) -> tuple[np.ndarray, str]:
    """Which generators the outputs stand for, judged by their number."""
    others, movable = np.arange(grid.n_gen) != grid.slack, grid.gen_range > 0
    layouts = {
        "every generator but the slack": others,
        "every generator": np.ones(grid.n_gen, dtype=bool),
        "every movable generator but the slack": others & movable,
        "every movable generator": movable,
    }
    for text, chosen in layouts.items():
        if chosen.sum() == network.sizes[-1]:
            return np.flatnonzero(chosen), text
    raise InputError(
        f"the network has {network.sizes[-1]} outputs, and {grid.name} has {grid.n_gen} generators "
        f"({grid.n_gen - 1} without the slack) with its conventions '{grid.conventions}'"
    )


def _in_mw(scale: str | Scale, unit: Scale, unit_text: str, grid: Grid) -> tuple[Scale, str]:
    if isinstance(scale, Scale):
        return scale, "scaled as stored with the network"
    if scale == "unit":
        return unit, unit_text
    factor, text = (1.0, "in MW") if scale == "mw" else (grid.base_mva, "in per unit")
    return Scale(np.zeros_like(unit.offset), np.full_like(unit.factor, factor)), text


def _scales(network: Network, grid: Grid) -> tuple[tuple[Scale, str], tuple[Scale, str]]:
    if network.sizes[0] != grid.n_load:
        raise InputError(
            f"the network has {network.sizes[0]} inputs, and {grid.name} has {grid.n_load} loads"
        )
    gens, (low, high) = _predicted(network, grid)[0], network.unit_range
    unit_in = Scale(low * grid.load_mw, (high - low) * grid.load_mw)
    unit_out = Scale(np.zeros(len(gens)), grid.gen_max[gens])
    unit_text = f"0 at {100 * low:g} % and 1 at {100 * high:g} % of the case's load"
    return (
        _in_mw(network.inputs, unit_in, unit_text, grid),
        _in_mw(network.outputs, unit_out, "as shares of p_g^max", grid),
    )


def with_numeric_scales(network: Network, grid: Grid) -> Network:
    (inputs, _), (outputs, _) = _scales(network, grid)
    return replace(network, inputs=inputs, outputs=outputs)


def bind(network: Network, grid: Grid) -> Predictor:
    (inputs, input_text), (outputs, output_text) = _scales(network, grid)
    gens, layout = _predicted(network, grid)
    if not inputs.factor.all():
        raise InputError("the network's input scaling divides by zero")

    weights, biases = list(network.weights), list(network.biases)
    weights[0] = weights[0] / inputs.factor[:, None]
    biases[0] = biases[0] - inputs.offset @ weights[0]
    last, constant = np.zeros((len(weights[-1]), grid.n_gen)), grid.gen_min.copy()
    last[:, gens] = weights[-1] * outputs.factor
    constant[gens] = biases[-1] * outputs.factor + outputs.offset
    last[:, grid.slack] = constant[grid.slack] = 0.0
    last[:, grid.slack], constant[grid.slack] = -last.sum(axis=1), -constant.sum()
    weights[-1], biases[-1] = last, constant

    notes = [
        f"The network's inputs are the loads in the order of the case, {input_text}.",
        f"Its outputs are {layout}, in the order of the case, {output_text}.",
        "It is evaluated in float64.",
    ]
    if grid.slack in gens:
        notes.append("The network also predicts the slack generator; (12) replaces that output.")
    if network.record.get("grid", grid.fingerprint) != grid.fingerprint:
        notes.append(f"It was trained on other grid data ({network.record.get('case')}).")
    return Predictor(grid, Network(weights, biases, "mw", "mw"), tuple(notes))
