"""The paper's four measures of error, (22), (23), (26) and (27), at given loads."""

from typing import Any

import numpy as np

from opfcert.chunks import in_chunks
from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor, bind
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.samples import Dataset
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid


def gen_excess(grid: Grid, predicted: np.ndarray) -> np.ndarray:
    """(22) for each generator, before the maximum is taken: negative within the limits."""
    return np.maximum(predicted - grid.gen_max, grid.gen_min - predicted)


def line_excess(grid: Grid, predicted: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
    """(23) for each line, before the maximum is taken."""
    return np.abs(grid.flows(predicted, load_mw)) - grid.rating


def percent_per_mw(grid: Grid) -> np.ndarray:
    """The weights of (26). A fixed or an unlimited generator has no range, and gets none."""
    return np.divide(100.0, grid.gen_range, out=np.zeros(grid.n_gen), where=grid.gen_range > 0)


def reference_cost(grid: Grid, domain: Domain) -> tuple[float, str]:
    """The denominator of ν_opt in $/h, and the load at which it is taken."""
    loads = {
        "100 % load": grid.load_mw,
        "the centre of the domain (100 % load is infeasible)": domain.deepest,
        "the domain's lowest load (100 % load is infeasible)": domain.lower,
    }
    for text, load_mw in loads.items():
        solution = solve_dcopf(grid, load_mw)
        if solution is not None:
            if solution.cost <= 0:
                raise InputError(f"ν_opt is undefined: the cost at {text} is {solution.cost:g} $/h")
            return solution.cost, text
    raise InputError(f"ν_opt is undefined: {grid.name} has no feasible dispatch at 100 % load")


def reference_cost_if_any(grid: Grid, domain: Domain) -> float | None:
    """Without one there is no ν_opt, but a network may still be good."""
    try:
        return reference_cost(grid, domain)[0]
    except InputError:
        return None


def errors(
    predictor: Predictor, load_mw: np.ndarray, optimal: np.ndarray | None = None, cost: float = 1.0
) -> dict[str, np.ndarray]:
    """Each metric at each load. All but ν_g and ν_line need the `optimal` dispatches.

    `cost` is the reference cost, and `mae` the mean of (26) over the predicted generators.
    """
    grid = predictor.grid
    blocks = []
    weights = percent_per_mw(grid)
    counted = (weights > 0) & (np.arange(grid.n_gen) != grid.slack)
    for rows in in_chunks(len(load_mw), grid.n_line + grid.n_gen):
        loads = load_mw[rows]
        predicted = predictor.dispatch(loads)
        block = {
            "gen": gen_excess(grid, predicted).max(axis=1, initial=0.0),
            "line": line_excess(grid, predicted, loads).max(axis=1, initial=0.0),
        }
        if optimal is not None:
            best = optimal[rows]
            distance = np.abs(predicted - best) * weights
            block["dist"] = distance.max(axis=1)
            block["opt"] = 100 * grid.costs.extra(predicted, best) / cost
            block["mae"] = distance @ counted / max(counted.sum(), 1)
        blocks.append(block)
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def evaluate(network: Network, grid: Grid, domain: Domain, data: Dataset) -> dict[str, Any]:
    """Means over the test samples (Table II), and what all samples show (Tables III and IV)."""
    predictor = bind(network, grid)
    cost = reference_cost_if_any(grid, domain)
    values = errors(predictor, data.load_mw, data.dispatch, cost or 1.0)
    names = [name for name in values if cost or name != "opt"]
    activity = np.concatenate(predictor.activity(data.load_mw) or [np.ones(1)])
    return {
        "test_mean": {name: float(values[name][data.test].mean()) for name in names},
        "dataset_worst": {name: float(values[name].max()) for name in names},
        "always_active": float((activity == 1).mean()),
        "always_inactive": float((activity == 0).mean()),
    }
