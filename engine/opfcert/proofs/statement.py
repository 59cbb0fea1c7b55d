"""The statement of a proof file: the grid, the domain and the network, as plain arrays."""

from collections.abc import Iterable

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.errors import reference_cost
from opfcert.networks.network import Network
from opfcert.networks.predictor import bind
from opfcert.networks.rounding import Rounding
from opfcert.networks.tie import Tie, tie_of
from opfcert.power.dc.outages import Outages
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.proofs.checker import CLAIMS
from opfcert.verify.settings import Settings

Arrays = dict[str, np.ndarray]


def without_rules(metric: str, grid: Grid) -> str | None:
    """What keeps this metric on this grid out of a proof file, if anything does."""
    if grid.physics.has_losses:
        return "the AC grid"
    if metric not in CLAIMS:
        return f"the metric {metric}"
    if metric == "opt" and grid.curves is not None:
        return "the metric opt with curved costs"
    if metric == "opt" and np.isinf(np.delete(grid.gen_range, grid.slack)).any():
        return "the metric opt, where a generator besides the slack has no limit"
    return None


def lacking_rules(grid: Grid, network: Network, settings: Settings) -> str | None:
    """The first thing that a proof file cannot hold, if there is any."""
    reasons = [without_rules(metric, grid) for metric in settings.metrics]
    if not any(reasons):
        predictor = bind(network, grid)
        others = {
            "a repair layer": predictor.repair is not None,
            "a sigmoid or tanh": predictor.tail is not None,
            "--fix-sampled-relus": settings.fix_sampled_relus,
            "--big-m": settings.big_m is not None,
        }
        reasons = [name for name, present in others.items() if present]
    return next(filter(None, reasons), None)


def require_rules(grid: Grid, network: Network, settings: Settings) -> None:
    reason = lacking_rules(grid, network, settings)
    if reason:
        raise InputError(f"a proof file has no rules for {reason}; leave that out, or --proof")


def rounded_metrics(network: Network, settings: Settings, metrics: Iterable[str]) -> list[str]:
    """Those whose gate counts the rounding of a float32 model."""
    counts = network.float32 is not None and not settings.float64
    return [metric for metric in metrics if counts and metric in settings.require]


def _of_grid(grid: Grid) -> Arrays:
    return {
        "bus_number": grid.bus_number.astype(int),
        "shunt_mw": grid.shunt_mw,
        "load_bus": grid.load_bus,
        "gen_bus": grid.gen_bus,
        "gen_min_mw": grid.gen_min,
        "gen_max_mw": grid.gen_max,
        "slack": np.array(grid.slack),
        "line_from": grid.line_from,
        "line_to": grid.line_to,
        "susceptance": grid.susceptance,
        "shift": grid.shift,
        "rating_mw": grid.rating,
    }


def _of_domain(domain: Domain) -> Arrays:
    arrays = {
        "lower_mw": domain.lower,
        "upper_mw": domain.upper,
        "matrix": domain.matrix,
        "limit_mw": domain.limit,
    }
    noise = domain.noise
    if noise is not None:
        arrays["noise"] = np.array([noise.low, noise.high, noise.share])
        arrays["noise_base_mw"] = noise.base
    return arrays


def _of_network(network: Network, tie: Tie) -> Arrays:
    grid, inputs, outputs, _ = tie
    weights = list(network.weights)
    biases = list(network.biases)
    ending = network.ending
    if ending is not None:  # no generator depends on its sigmoids, so what counts is affine
        weights[-1] = weights[-1] @ ending.matrix
        biases[-1] = biases[-1] @ ending.matrix + ending.offset
    # A generator without an output is fixed, or it is the slack.
    gen_output = np.zeros(grid.n_gen, int)
    offset = np.where(np.arange(grid.n_gen) == grid.slack, 0.0, grid.gen_min)
    factor = np.zeros(grid.n_gen)
    gen_output[outputs.gens] = outputs.columns
    offset[outputs.gens] = outputs.scale.offset
    factor[outputs.gens] = outputs.scale.factor
    return {
        "input_load": inputs.loads,
        "input_offset_mw": inputs.scale.offset,
        "input_factor_mw": inputs.scale.factor,
        **{f"W{layer}": weight for layer, weight in enumerate(weights)},
        **{f"b{layer}": bias for layer, bias in enumerate(biases)},
        "gen_output": gen_output,
        "output_offset_mw": offset,
        "output_factor_mw": factor,
    }


def statement_of(
    grid: Grid, network: Network, domain: Domain, settings: Settings, metrics: Iterable[str]
) -> Arrays:
    """All members of the statement about these metrics, except for the header."""
    metrics = list(metrics)
    tie = tie_of(network, grid)
    grid = tie.grid
    arrays = _of_grid(grid) | _of_domain(domain) | _of_network(network, tie)
    if "outage" in metrics:
        outages = Outages.of(grid, settings.outages, settings.outage_rating)
        arrays |= {"lost_lines": outages.lost, "outage_rating_mw": outages.rating}
    if "opt" in metrics:
        arrays |= {"cost": grid.cost, "reference_cost": np.array(reference_cost(grid, domain)[0])}
        arrays |= {"flow_min_mw": grid.flow_min, "flow_max_mw": grid.flow_max}
    if rounded_metrics(network, settings, metrics):
        rounding = Rounding.of(network, bind(network, grid), domain)
        arrays |= {"rounding_mw": rounding.error, "clamped": rounding.held_limits().astype(int)}
    return arrays
