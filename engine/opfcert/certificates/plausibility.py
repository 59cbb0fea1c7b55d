"""Is the network anywhere near the optimum? If not, something that was stated may be wrong."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from opfcert.errors import InputError, SolverError
from opfcert.networks.layouts import is_trained_on
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor, bind
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import is_boundable
from opfcert.tuning import DEFAULTS

LOADS = 20
BUS_LOADS = 10_000  # the loads times the buses, at most; an AC power flow may take a second
# An error is the MW that a network misplaces, as a share of the generation.
MAX_TRAINING_ERROR = 0.15
# Another slack is suspected if it gives an error that is small, and far smaller than ours.
SMALL_ERROR = 0.1
LEAST_FACTOR = 3.0
LEAST_GAIN = 0.002


def _optimal(grid: Grid, domain: Domain, load_mw: np.ndarray) -> np.ndarray:
    """The DC-OPF's dispatch at each load, or NaN where it is not known.

    No proof needs it, so it may fail.
    """
    is_small = grid.n_gen * grid.n_line <= DEFAULTS.climbed_entries
    if is_small and is_boundable(grid) and not grid.cost_problem:
        with suppress(SolverError):
            return optimal_dispatch(Limits.of(grid, domain), load_mw)[0]
    return np.full((len(load_mw), grid.n_gen), np.nan)


def _misplaced(dispatch: np.ndarray, target: np.ndarray) -> float:
    """Every MW too much at one generator is a MW too little at another, so each counts twice."""
    return float(np.median(np.abs(dispatch - target).sum(axis=1))) / 2


def _require_usual_slack(
    network: Network, predictor: Predictor, load_mw: np.ndarray, optimal: np.ndarray
) -> None:
    """The readings try only the usual slacks. This asks if the network points to another."""
    grid = predictor.grid
    generation = np.abs(predictor.grid.demand(load_mw)).mean()
    error = _misplaced(predictor.dispatch(load_mw), optimal)
    most = min(SMALL_ERROR * generation, error / LEAST_FACTOR, error - LEAST_GAIN * generation)
    errors = {}
    for gen in np.flatnonzero(grid.gen_range > 0).tolist() if most >= 0 else ():
        with suppress(InputError):  # the outputs do not fit that slack
            other = bind(network, replace(grid, slack=gen))
            errors[grid.listing.gen_rows[gen]] = _misplaced(other.dispatch(load_mw), optimal)
    row = min(errors, key=errors.__getitem__, default=None)
    if row is not None and errors[row] <= most:
        raise InputError(
            f"the network misplaces {error:.4g} MW at a typical load, and only {errors[row]:.4g} "
            "MW with another slack. Add one choice from the brackets: "
            f"[--slack {grid.slack_row} | --slack {row}]"
        )


def plausibility_warnings(network: Network, predictor: Predictor, domain: Domain) -> list[str]:
    """Warn if a network that no examples have confirmed lies far from the optimum.

    `domain` is that of the active loads.
    """
    grid = predictor.grid
    loads = domain.sample(min(LOADS, 1 + BUS_LOADS // grid.n_bus), np.random.default_rng(0))
    dispatch = predictor.dispatch(loads)
    optimal = _optimal(grid, domain, loads)
    known = ~np.isnan(optimal[:, 0])
    has_own_slack = predictor.imbalance is not None or predictor.repair is not None
    slack_is_open = not (grid.slack_stated or has_own_slack or is_trained_on(network, grid))
    if slack_is_open and not grid.physics.has_losses and known.any():
        _require_usual_slack(network, predictor, loads[known], optimal[known])
    within_limits = np.clip(dispatch, grid.gen_min, grid.gen_max)
    error = _misplaced(dispatch, np.where(known[:, None], optimal, within_limits))
    generation = np.abs(grid.demand(loads)).mean()
    if not error > MAX_TRAINING_ERROR * generation:
        return []
    return [
        f"At a typical load the network misplaces {error:.4g} MW of {generation:.4g} MW. "
        "Its scaling (--inputs, --outputs) or its grid is probably not the one given."
    ]
