"""How far float32 arithmetic can move a network's dispatch and flows, whatever the load.

A user's model brings its own operations, and gets the bound that a gate counts. One of ours is
taken as it is exported: subtract, divide, the dense layers, multiply and add. Each constant and
each operation is rounded to nearest, and a layer may add up its terms in any order.
"""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.relus import NeuronBounds
from opfcert.learning.tuning import ROUNDS
from opfcert.networks.float32 import relative_error
from opfcert.networks.network import Network, Scale
from opfcert.networks.rounding import Rounding
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.tolerances import FLOAT32_UNDERFLOW
from opfcert.verify.cache import ProofCache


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


def setpoint_error(network: Network, cache: ProofCache, taught: np.ndarray) -> np.ndarray:
    """A bound for each set-point. A network of ours has outputs for the `taught` ones."""
    if network.float32 is not None:
        return ROUNDS.spare_rounding * Rounding.of(network, cache.predictor, cache.domain).error
    error = np.zeros(len(taught))
    error[taught] = output_error(network, cache.stated_domain, cache.known.bounds)
    return error


def reach_mw(network: Network, cache: ProofCache) -> np.ndarray:
    """The most that float32 can add to each generator's output, and then to each flow.

    A generator counts only if no clamp or sigmoid holds it within its limits.
    """
    grid = cache.predictor.grid
    if network.float32 is not None:
        rounding = Rounding.of(network, cache.predictor, cache.domain)
        of_gens = rounding.reach(np.eye(grid.n_gen)) * ~rounding.held_limits().all(axis=0)
        return ROUNDS.spare_rounding * np.append(of_gens, rounding.of_flows(Clock()))
    error = output_error(network, cache.domain, cache.known.bounds)
    on_lines = np.abs(np.delete(grid.ptdf_gen, grid.slack, axis=1)) @ error
    return np.append(error.sum() * (np.arange(grid.n_gen) == grid.slack), on_lines)


def drawn_in(grid: Grid, reach: np.ndarray) -> Grid:
    """The grid with each limit moved in by its entry of `reach_mw`."""
    gens, lines = np.split(reach, [grid.n_gen])
    return replace(
        grid, gen_min=grid.gen_min + gens, gen_max=grid.gen_max - gens, rating=grid.rating - lines
    )
