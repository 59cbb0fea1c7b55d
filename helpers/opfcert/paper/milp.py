"""A trained network as a mixed-integer linear program: equations (11)-(21) of Section III-A."""

from typing import Any, NamedTuple, cast

import numpy as np
import pulp

from opfcert.errors import InputError
from opfcert.networks.network import Network, Scale
from opfcert.networks.predictor import with_numeric_scales
from opfcert.paper.solver import maximise, times, variables, vector
from opfcert.power.grid import Grid

LOW, HIGH = 0.6, 1.0  # of each load's maximum: the domain of Section IV
SLACK = 1e-6  # added to a solver's bound on a neuron, for its tolerance


class Layer(NamedTuple):
    W: np.ndarray  # outputs × inputs, as in the paper
    b: np.ndarray


class Bounds(NamedTuple):
    """ẑ_min and ẑ_max, with an array for each hidden layer."""

    lower: list[np.ndarray]
    upper: list[np.ndarray]

    @property
    def unstable(self) -> int:
        """The number of neurons that need a binary."""
        return int(((np.hstack(self.lower) < 0) & (np.hstack(self.upper) > 0)).sum())


def layers_in_mw(grid: Grid, network: Network) -> list[Layer]:
    """The layers with the scaling folded in, so that MW go in and MW come out."""
    network = with_numeric_scales(network, grid)
    if network.sizes[-1] != grid.n_gen - 1 or network.output_generators or network.slack:
        raise InputError("the paper's networks predict every generator but the slack")
    if network.ending or grid.curves:
        raise InputError("the paper's method is for ReLU networks and linear costs")
    inputs = cast(Scale, network.inputs)
    outputs = cast(Scale, network.outputs)
    layers = [Layer(W.T, b) for W, b in zip(network.weights, network.biases, strict=True)]
    W, b = layers[0]
    layers[0] = Layer(W / inputs.factor, b - W @ (inputs.offset / inputs.factor))
    W, b = layers[-1]
    layers[-1] = Layer(outputs.factor[:, None] * W, outputs.factor * b + outputs.offset)
    return layers


def load_limits(grid: Grid) -> np.ndarray:
    return np.sort([LOW * grid.load_mw, HIGH * grid.load_mw], axis=0)  # a load may be negative


def add_relu(
    problem: pulp.LpProblem, name: str, z_hat: Any, z_min: float, z_max: float, kind: str
) -> Any:
    """Add z = max(ẑ, 0), and return z. `kind` is "Integer", or "Continuous" for the relaxation."""
    if z_max <= 0:  # never active
        return 0.0
    if z_min >= 0:  # always active
        return z_hat
    z = problem.add_variable(f"z_{name}", 0, z_max)  # (20)
    b = problem.add_variable(f"b_{name}", 0, 1, kind)  # (21)
    problem += z <= z_hat - z_min * (1 - b)  # (17)
    problem += z >= z_hat  # (18)
    problem += z <= z_max * b  # (19)
    return z


def add_layers(
    problem: pulp.LpProblem, grid: Grid, layers: list[Layer], bounds: Bounds, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Add the load and these layers. Returns p_d, and the last layer's values before any ReLU."""
    p_d = variables(problem, "p_d", grid.n_load, *load_limits(grid))  # (11)
    problem.addVariables(p_d)
    z_hat = times(layers[0].W, p_d) + layers[0].b  # (13)
    for k, (W, b) in enumerate(layers[1:]):
        neurons = enumerate(zip(z_hat, bounds.lower[k], bounds.upper[k], strict=True))
        z = vector(add_relu(problem, f"{k}_{i}", *neuron, kind) for i, neuron in neurons)
        z_hat = times(W, z) + b  # (14), and at the end (16)
    return p_d, z_hat


def add_network(
    problem: pulp.LpProblem, grid: Grid, layers: list[Layer], bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """Add the load p_d and the predicted dispatch p̂_g, and return both."""
    p_d, others = add_layers(problem, grid, layers, bounds, "Integer")
    slack = pulp.lpSum(p_d) - pulp.lpSum(others)  # (12)
    return p_d, vector([*others[: grid.slack], slack, *others[grid.slack :]])


def interval_bounds(grid: Grid, layers: list[Layer]) -> Bounds:
    """The first stage: each input of a neuron takes its worst value, whatever the others do."""
    bounds = Bounds([], [])
    low, high = load_limits(grid)
    for W, b in layers[:-1]:
        plus = np.maximum(W, 0)
        minus = np.minimum(W, 0)
        bounds.lower.append(plus @ low + minus @ high + b)
        bounds.upper.append(plus @ high + minus @ low + b)
        low, high = np.maximum(bounds.lower[-1], 0), np.maximum(bounds.upper[-1], 0)
    return bounds


def tighten(grid: Grid, layers: list[Layer], start: Bounds, kind: str) -> Bounds:
    """Minimise and maximise each unstable neuron over the layers before it.

    With the kind "Continuous" this is the second stage, by LP; with "Integer" the third, by MILP.
    """
    bounds = Bounds([z.copy() for z in start.lower], [z.copy() for z in start.upper])
    for k in range(1, len(layers) - 1):  # the intervals of the first layer are exact
        problem = pulp.LpProblem("neuron_bounds")
        _, z_hat = add_layers(problem, grid, layers[: k + 1], bounds, kind)
        lower, upper = bounds.lower[k], bounds.upper[k]
        for i in np.flatnonzero((lower < 0) & (upper > 0)):
            upper[i] = min(upper[i], maximise(problem, z_hat[i]) + SLACK)
            lower[i] = max(lower[i], -maximise(problem, -z_hat[i]) - SLACK)
    return bounds


def three_stages(grid: Grid, layers: list[Layer]) -> dict[str, Bounds]:
    intervals = interval_bounds(grid, layers)
    by_lp = tighten(grid, layers, intervals, "Continuous")
    return {"intervals": intervals, "LP": by_lp, "MILP": tighten(grid, layers, by_lp, "Integer")}
