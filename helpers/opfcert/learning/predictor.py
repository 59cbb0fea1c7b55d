"""A network tied to a grid: loads in MW go in, and every generator's dispatch in MW comes out."""

from dataclasses import dataclass, replace

import numpy as np

from opfcert.errors import InputError
from opfcert.learning.network import LAYOUTS, Choice, Network, Scale
from opfcert.power.grid import Grid

_LAYOUT_TEXTS = {
    "others": "every generator but the slack",
    "all": "every generator",
    "movable-others": "every movable generator but the slack",
    "movable": "every movable generator",
}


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


def layout(grid: Grid, choice: Choice) -> np.ndarray:
    """The generators that a network's outputs stand for, in their order."""
    if not isinstance(choice, str):
        return np.array([grid.gen_in_row(row) for row in choice])
    chosen = (grid.gen_range > 0) | (not choice.startswith("movable"))
    chosen[grid.slack] &= not choice.endswith("others")
    return np.flatnonzero(chosen)


def fitting_layouts(network: Network, grid: Grid) -> list[str]:
    return [name for name in LAYOUTS if len(layout(grid, name)) == network.sizes[-1]]


def predicted_generators(network: Network, grid: Grid) -> tuple[np.ndarray, str]:
    """As the network states them, or else judged by the number of its outputs; and in words."""
    choice = network.output_generators or next(iter(fitting_layouts(network, grid)), None)
    if choice is None:
        raise InputError(
            f"the network has {network.sizes[-1]} outputs, and {grid.name} has {grid.n_gen} "
            f"generators ({grid.n_gen - 1} without the slack) with its conventions "
            f"'{grid.conventions}'; say which generators the first outputs are, "
            "with --output-generators"
        )
    gens = layout(grid, choice)
    if isinstance(choice, str):
        text = f"{_LAYOUT_TEXTS[choice]}, in the order of the case"
    else:
        text = f"the generators in rows {', '.join(map(str, choice))}"
    if len(gens) > network.sizes[-1]:
        raise InputError(f"the network has {network.sizes[-1]} outputs, not {len(gens)}: {text}")
    for gen in np.setdiff1d(np.flatnonzero(grid.gen_range > 0), [*gens, grid.slack]):
        raise InputError(
            f"no output stands for the {grid.gen_name(gen)} (row {grid.gen_rows[gen]}), which is "
            "neither fixed nor the slack; check --output-generators and --slack"
        )
    return gens, text


def _plain_scale(scale: str | Scale, size: int, grid: Grid) -> tuple[Scale, str]:
    if isinstance(scale, Scale):
        return Scale(scale.offset[:size], scale.factor[:size]), "scaled as stored with the network"
    factor, text = (1.0, "in MW") if scale == "mw" else (grid.base_mva, "in per unit")
    return Scale(np.zeros(size), np.full(size, factor)), text


def input_scale(network: Network, grid: Grid) -> tuple[Scale, str]:
    if network.sizes[0] != grid.n_load:
        raise InputError(
            f"the network has {network.sizes[0]} inputs, and {grid.name} has {grid.n_load} loads"
        )
    if network.inputs != "unit":
        return _plain_scale(network.inputs, grid.n_load, grid)
    low, high = network.unit_range
    text = f"0 at {100 * low:g} % and 1 at {100 * high:g} % of the case's load"
    return Scale(low * grid.load_mw, (high - low) * grid.load_mw), text


def output_scale(scale: str | Scale, gens: np.ndarray, grid: Grid) -> tuple[Scale, str]:
    if scale == "unit":
        return Scale(np.zeros(len(gens)), grid.gen_max[gens]), "as shares of p_g^max"
    if scale == "range":
        return Scale(grid.gen_min[gens], grid.gen_range[gens]), "0 at p_g^min and 1 at p_g^max"
    return _plain_scale(scale, len(gens), grid)


def with_numeric_scales(network: Network, grid: Grid) -> Network:
    """The same network with its scalings as numbers, and without outputs beyond the dispatch."""
    grid = tied_grid(network, grid)
    gens = predicted_generators(network, grid)[0]
    return replace(
        network,
        weights=[*network.weights[:-1], network.weights[-1][:, : len(gens)]],
        biases=[*network.biases[:-1], network.biases[-1][: len(gens)]],
        inputs=input_scale(network, grid)[0],
        outputs=output_scale(network.outputs, gens, grid)[0],
    )


def tied_grid(network: Network, grid: Grid) -> Grid:
    """The grid with the slack that the network states, if it states one."""
    if network.slack is None:
        return grid
    if grid.slack_stated and grid.gen_rows[grid.slack] != network.slack:
        raise InputError(
            f"the network balances on the generator in row {network.slack}, "
            f"and --slack names row {grid.gen_rows[grid.slack]}"
        )
    return grid if grid.slack_stated else grid.with_slack(network.slack)


def bind(network: Network, grid: Grid) -> Predictor:
    grid = tied_grid(network, grid)
    inputs, input_text = input_scale(network, grid)
    gens, layout_text = predicted_generators(network, grid)
    outputs, output_text = output_scale(network.outputs, gens, grid)
    if not inputs.factor.all():
        raise InputError("the network's input scaling divides by zero")

    weights, biases = list(network.weights), list(network.biases)
    weights[0] = weights[0] / inputs.factor[:, None]
    biases[0] = biases[0] - inputs.offset @ weights[0]
    last, constant = np.zeros((len(weights[-1]), grid.n_gen)), grid.gen_min.copy()
    last[:, gens] = weights[-1][:, : len(gens)] * outputs.factor
    constant[gens] = biases[-1][: len(gens)] * outputs.factor + outputs.offset
    last[:, grid.slack] = constant[grid.slack] = 0.0
    last[:, grid.slack], constant[grid.slack] = -last.sum(axis=1), -constant.sum()
    weights[-1], biases[-1] = last, constant

    notes = [
        f"The network's inputs are the loads in the order of the case, {input_text}.",
        f"Its outputs are {layout_text}, {output_text}.",
        "It is evaluated in float64.",
    ]
    if further := network.sizes[-1] - len(gens):
        notes.append(f"Its last {further} output(s) are no dispatch, and are left out.")
    if grid.slack in gens:
        notes.append("The network also predicts the slack generator; (12) replaces that output.")
    if network.record.get("grid", grid.fingerprint) != grid.fingerprint:
        notes.append(f"It was trained on other grid data ({network.record.get('case')}).")
    return Predictor(grid, Network(weights, biases, "mw", "mw"), tuple(notes))
