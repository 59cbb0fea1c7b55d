"""How far float32 arithmetic can move a network's dispatch and flows, whatever the load.

The model is the exported one: subtract, divide, the dense layers, multiply and add. Each constant
and each operation is rounded to nearest, and a layer may add up its terms in any order.
"""

from dataclasses import replace

import numpy as np

from opfcert.encoding.relus import NeuronBounds
from opfcert.networks.float32 import relative_error
from opfcert.networks.network import Network, Scale
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.tolerances import FLOAT32_UNDERFLOW


def output_error(network: Network, domain: Domain, bounds: NeuronBounds) -> np.ndarray:
    """A bound for each output, in MW or p.u. `bounds` holds the neurons' ranges on the domain."""
    inputs = network.inputs
    outputs = network.outputs
    assert isinstance(inputs, Scale) and isinstance(outputs, Scale)
    ends = np.array([domain.lower, domain.upper])
    size = np.abs((ends - inputs.offset) / inputs.factor).max(axis=0)
    error = (
        relative_error(4)
        * (np.abs(ends).max(axis=0) + np.abs(inputs.offset))
        / np.abs(inputs.factor)
    )
    for k, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        terms = (size + error) @ np.abs(weight) + np.abs(bias)
        own = relative_error((weight != 0).sum(axis=0) + 2) * terms
        error = error @ np.abs(weight) + own + FLOAT32_UNDERFLOW
        size = np.maximum(bounds.upper[k], 0.0) if k < len(bounds.upper) else terms
        if k < len(bounds.upper):  # a ReLU that is off passes on only what lifts it above 0
            error = np.clip(bounds.upper[k] + error, 0.0, error)
    scale = np.abs(outputs.factor)
    return error * scale + relative_error(3) * ((size + error) * scale + np.abs(outputs.offset))


def reach_mw(network: Network, grid: Grid, domain: Domain, bounds: NeuronBounds) -> np.ndarray:
    """The most that float32 can add to each generator's output, and then to each flow.

    Of the generators only the slack counts, because the clamps end inside the others' limits.
    """
    error = output_error(network, domain, bounds)
    on_lines = np.abs(np.delete(grid.ptdf_gen, grid.slack, axis=1)) @ error
    return np.append(error.sum() * (np.arange(grid.n_gen) == grid.slack), on_lines)


def drawn_in(grid: Grid, reach: np.ndarray) -> Grid:
    """The grid with each limit moved in by its entry of `reach_mw`."""
    gens, lines = np.split(reach, [grid.n_gen])
    return replace(
        grid, gen_min=grid.gen_min + gens, gen_max=grid.gen_max - gens, rating=grid.rating - lines
    )
