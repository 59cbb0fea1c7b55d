"""A network tied to a grid: loads in MW go in, and every generator's dispatch in MW comes out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import Network, Scale, Tail
from opfcert.networks.repairs import Proportional, Shifted, repair_on
from opfcert.networks.tie import Tie, tie_of
from opfcert.power.grid import Grid


@dataclass(frozen=True, eq=False)
class Predictor:
    """`core` has the scaling folded into its weights, and one output for each generator. If the
    network ends in a sigmoid, `core` stops before it, and `tail` gives those outputs.

    The slack's output is the part of (12) that comes from the network, minus the sum of the
    others. `dispatch` adds the demand to it. With a `repair` there is always a tail, and the
    slack's output is the network's own.
    """

    grid: Grid
    core: Network
    assumptions: tuple[str, ...] = ()
    tail: Tail | None = None
    repair: Proportional | Shifted | None = None
    # For a network that predicts the slack too: one whose "slack" is demand less generation.
    imbalance: "Predictor | None" = None

    @property
    def has_curves(self) -> bool:
        """Whether its programs have straight pieces for a sigmoid, a repair or a cost."""
        return self.tail is not None or self.grid.curves is not None

    @property
    def numbers(self) -> list[Any]:
        """All that decides what it predicts on its grid."""
        return [*self.core.weights, *self.core.biases, *(self.tail or ())]

    def outputs(self, last_layer: np.ndarray) -> np.ndarray:
        return last_layer if self.tail is None else self.tail.of(last_layer)

    def all_loads(self, variables: np.ndarray) -> np.ndarray:
        """Turn what a proof varies into the loads that the network's inputs stand for."""
        return variables

    def dispatch(self, load_mw: np.ndarray) -> np.ndarray:
        """p̂_g, with the slack from (12)."""
        dispatch = self.outputs(self.core.forward(load_mw))
        demand = self.grid.demand(load_mw)
        if self.repair is not None:
            dispatch = self.repair.of(dispatch, demand[..., None])
            demand = demand - dispatch.sum(axis=-1)
        dispatch[..., self.grid.slack] += demand
        return dispatch

    def flows(self, load_mw: np.ndarray) -> np.ndarray:
        """Each line's flow at one load, from its first bus to its second."""
        return self.grid.flows(self.dispatch(load_mw), load_mw)

    def slopes(
        self, outputs: np.ndarray, demand: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of weights·p̂_g on the outputs and on the demand, with a row for each load."""
        if self.repair is None:
            return weights, weights[:, self.grid.slack]
        shares, follows = self.repair.shares(outputs, demand[:, None])
        usual = (weights * shares).sum(axis=1, keepdims=True)
        return (weights - usual) * follows, usual[:, 0]

    def activity(self, load_mw: np.ndarray) -> list[np.ndarray]:
        """For each hidden layer, the share of these loads at which each ReLU is active."""
        blocks = np.array_split(load_mw, 1 + len(load_mw) // 10_000)
        counts = [[(z > 0).sum(axis=0) for z in self.core.pre_activations(b)[:-1]] for b in blocks]
        return [np.sum(layer, axis=0) / len(load_mw) for layer in zip(*counts, strict=True)]


def with_numeric_scales(network: Network, grid: Grid) -> Network:
    """The same network with one input for each load, or for each of its two parts, with no outputs
    beyond the set-points, and with all its scalings as numbers in `inputs`, `outputs`, `squash` and
    `tail`."""
    grid, inputs, outputs, voltages = tie_of(network, grid)
    n_inputs = grid.n_load * (1 + inputs.has_reactive)
    columns = np.append(outputs.columns, voltages.columns)
    unscaled = Scale(np.zeros(len(columns)), np.ones(len(columns)))
    weights = list(network.weights)
    biases = list(network.biases)
    scale = inputs.scale
    if inputs.loads.max() >= n_inputs:
        raise InputError("an input is the share of a load that has no active part, so it has no MW")
    if not np.array_equal(inputs.loads, np.arange(n_inputs)):
        weights[0], biases[0] = inputs.first_layer(network, n_inputs)
        scale = Scale(np.zeros(n_inputs), np.ones(n_inputs))
    if network.tail is None:
        weights[-1] = weights[-1][:, columns]
        biases[-1] = biases[-1][columns]
    if network.output_layout is not None:
        rows, held = ([grid.listing.gen_rows[g] for g in each.gens] for each in (outputs, voltages))
        network = replace(
            network, output_layout=None, output_generators=rows, voltage_outputs=held or "none"
        )
    return replace(
        network,
        unread={},
        weights=weights,
        biases=biases,
        inputs=scale,
        outputs=outputs.scale.joined(voltages.scale),
        input_buses="loads" if inputs.has_reactive else None,
        squash=network.squash and network.squash.at(columns),
        tail=network.tail and network.tail.scaled(unscaled, columns),
        input_scaler=None,
        output_scaler=None,
        evaluator=None,
        float32=None,
        operations=None,
    )


def _to_dispatch(
    matrix: np.ndarray, offset: np.ndarray, gens: np.ndarray, grid: Grid, summed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Extend an affine map that gives the MW of `gens` to all generators.

    Those without an output are fixed. The slack gets minus the sum of the `summed` ones, if there
    are any.
    """
    every = np.zeros((len(matrix), grid.n_gen))
    constant = grid.gen_min.copy()
    every[:, gens] = matrix
    constant[gens] = offset
    if summed is not None:
        every[:, ~summed] = constant[~summed] = 0.0
        every[:, grid.slack] = -every.sum(axis=1)
        constant[grid.slack] = -constant.sum()
    return every, constant


def _bound(network: Network, tie: Tie, summed: np.ndarray | None) -> Predictor:
    grid, inputs, (gens, columns, scale, _), _ = tie
    weights = list(network.weights)
    biases = list(network.biases)
    tail = None
    weights[0], biases[0] = inputs.first_layer(network, grid.n_load)
    last = weights[-1]
    bias = biases[-1]
    if network.ending is not None:
        curved, matrix, offset = network.ending.scaled(scale, columns)
        matrix, offset = _to_dispatch(matrix, offset, gens, grid, summed)
        used = matrix.any(axis=1)
        if curved[used].any():
            last = last[:, used]
            bias = bias[used]
            tail = Tail(curved[used], matrix[used], offset)
        else:
            last = last @ matrix
            bias = bias @ matrix + offset
    else:
        last = last[:, columns] * scale.factor
        bias = bias[columns] * scale.factor
        last, bias = _to_dispatch(last, bias + scale.offset, gens, grid, summed)
    if network.repair is not None and tail is None:
        tail = Tail.plain(grid.n_gen)
    core = Network([*weights[:-1], last], [*biases[:-1], bias], "mw", "mw")
    return Predictor(grid, core, (), tail)


def assumptions_of(network: Network, tie: Tie) -> list[str]:
    grid, inputs, outputs, voltages = tie
    notes = [f"The network's inputs are {inputs.text}."]
    if network.output_layout is None:
        notes.append(f"Its outputs are {outputs.text}.")
    else:
        notes.append(f"Its outputs are {network.output_layout}, and pg is {outputs.text}.")
    if len(voltages.gens) and network.output_layout is not None:
        notes.append("Each generator holds the |V| in p.u. that vm has for it, or for its bus.")
    elif len(voltages.gens):
        notes.append(f"Then follows |V| in p.u., of {voltages.text}.")
    if network.float32 is None:
        notes.append("It is evaluated in float64.")
    key = network.record.get("weights")
    if key:
        notes.append(f"Its weights are those under {key!r} in its file.")
    reading = network.record.get("layers")
    if reading:
        notes.append(f"Its file holds only weights, which were read as: {reading}.")
    if "clamps" in network.record:
        notes.append(
            "Clamps follow the model. They are not in its file, so your code must apply them."
        )
    results = network.record.get("results")
    if results:
        chosen = network.record["dispatch_output"]
        notes.append(f"Of its results {', '.join(results)}, the dispatch is {chosen}.")
    further = network.n_outputs - len({*outputs.columns, *voltages.columns})
    if further:
        notes.append(f"{further} of its outputs are no set-points, and are left out.")
    if grid.physics.has_losses and grid.slack in outputs.gens:
        notes.append("It also predicts the slack generator; the power flow replaces that output.")
    if network.record.get("grid", grid.fingerprint) != grid.fingerprint:
        notes.append(f"It was trained on other grid data ({network.record.get('case')}).")
    return notes


def bind(network: Network, grid: Grid) -> Predictor:
    """Tie a network to a grid's DC model."""
    tie = tie_of(network, grid)
    grid = tie.grid
    others = np.arange(grid.n_gen) != grid.slack
    predictor = _bound(network, tie, None if network.repair else others)
    notes = assumptions_of(network, tie)
    if predictor.tail is not None and predictor.tail.curved.any():
        notes.append(
            "Its sigmoid or tanh is enclosed between straight pieces for the upper bounds."
        )
    if network.repair is not None:
        repair = repair_on(grid, network.repair)
        predictor = replace(predictor, repair=repair)
        notes.append(f"Its repair {network.repair} then {repair.text}, to meet the demand.")
    elif grid.slack in tie.outputs.gens:
        predictor = replace(predictor, imbalance=_bound(network, tie, np.ones(grid.n_gen, bool)))
        notes.append(
            "The network also predicts the slack generator; (12) replaces that output. "
            "The metric balance says how far its own outputs can miss the demand."
        )
    return replace(predictor, assumptions=tuple(notes))
