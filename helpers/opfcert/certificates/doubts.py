"""Is the network tied to the grid as its owner means it? A proof about another tie is worthless."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.examples import Examples
from opfcert.networks.network import Network
from opfcert.networks.readings import Reading, readings, scaler_doubts
from opfcert.networks.tie import tie_of
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.progress import log
from opfcert.tuning import DEFAULTS

LOADS, LOADS_IF_LARGE = 20, 2
# An error is the MW that a reading misplaces, as a share of the generation.
WRONG = 0.15  # above this it is no training error
GOOD, CLEARLY, VISIBLE = 0.1, 3.0, 0.002  # a better reading: its error, its factor, and its gain
ROUNDING_MW, ROUNDING = 0.01, 1e-4  # what an example may be off by: in MW, and of the generation


@dataclass
class Doubts:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # for the assumptions
    examples: dict[str, Any] | None = None  # what the comparison with them found


def _optimal(grid: Grid, domain: Domain, load_mw: np.ndarray, thorough: bool) -> np.ndarray:
    """NaN where it is not known."""
    optimal = np.full((len(load_mw), grid.n_gen), np.nan)
    if grid.cost_problem or not grid.boundable:
        return optimal
    if grid.n_gen * grid.n_line <= DEFAULTS.climbed_entries:
        return optimal_dispatch(Limits.of(grid, domain), load_mw)[0]
    for k in range(LOADS_IF_LARGE if thorough else 0):
        if solution := solve_dcopf(grid, load_mw[k]):
            optimal[k] = solution.dispatch
    return optimal


def _misplaced(dispatch: np.ndarray, target: np.ndarray) -> float:
    """Every MW too much at one generator is a MW too little at another, so each counts twice."""
    return float(np.median(np.abs(dispatch - target).sum(axis=1))) / 2


def _excess(dispatch: np.ndarray, examples: Examples, grid: Grid) -> np.ndarray:
    """By how much each example's generator differs, beyond rounding."""
    allowed = ROUNDING_MW + ROUNDING * np.abs(grid.demand(examples.load_mw))
    return np.nan_to_num(np.abs(dispatch - examples.dispatch)) - allowed[:, None]


def _matches(reading: Reading, examples: Examples, grid: Grid) -> bool:
    return any(
        _excess(d, examples, grid).max() <= 0 for d in (reading.dispatch, reading.unbalanced)
    )


def _compare(network: Network, examples: Examples, doubts: Doubts) -> set[str]:
    """Refuse a mismatch. Returns the other readings that the examples rule out."""
    used = next(others := readings(network, grid := examples.grid, examples.load_mw))
    by_scalers = (doubt.reading(grid, examples.load_mw) for doubt in scaler_doubts(network, grid))
    fits = {str(other): _matches(other, examples, grid) for other in chain(by_scalers, others)}
    excess = _excess(used.dispatch, examples, grid)
    row, gen = np.unravel_index(excess.argmax(), excess.shape)
    if not _matches(used, examples, grid):
        fitting = [other for other in fits if fits[other]]
        hint = (
            f"they fit {fitting[0]}"
            if fitting
            else f"check the scaling and --slack{examples.doubt}"
        )
        raise InputError(
            f"{examples.path}, {examples.places[row]}: the {grid.gen_name(int(gen))} has "
            f"{examples.dispatch[row, gen]:.6g} MW, and the network as it is read here gives "
            f"{used.dispatch[row, gen]:.6g} MW; {hint}"
        )
    if unbalanced := excess.max() > 0:
        doubts.warnings.append(
            "In the examples the slack has the network's own output, so they do not balance. "
            "The certificate is about the dispatch in which (12) sets the slack."
        )
    difference = (used.unbalanced if unbalanced else used.dispatch) - examples.dispatch
    doubts.examples = {
        "rows": len(excess),
        "largest_difference_mw": np.nanmax(np.abs(difference)).item(),
    }
    return {other for other in fits if not fits[other]}


def _ambiguities(used: Reading, others: list[Reading]) -> dict[str, str]:
    """One warning for each option that has another customary value with another dispatch."""
    values: dict[str, list[str]] = {}
    for other in sorted(others, key=lambda reading: len(reading.options)):
        differs = not np.allclose(other.dispatch, used.dispatch, rtol=0, atol=1e-5)
        if other.customary and differs and (len(other.options) == 1 or not values):
            values.setdefault(next(iter(other.options)), []).append(str(other))
    return {
        option: f"The network also fits the grid with {' or '.join(texts)}, and would then be "
        f"another predictor. The assumptions say which was taken; state yours with {option}."
        for option, texts in values.items()
    }


def examine(
    network: Network, grid: Grid, domain: Domain, examples: Examples | None, gate: bool
) -> Doubts:
    """Warn of other readings. For a `gate`, refuse those that may well be the user's."""
    doubts, loads = Doubts(list(grid.warnings)), domain.sample(LOADS, np.random.default_rng(0))
    ruled_out = set() if examples is None else _compare(network, examples, doubts)
    for doubt in scaler_doubts(network, grid):
        if str(doubt.reading(grid, loads)) not in ruled_out:
            if gate:
                raise InputError(f"a gate needs a certain scaling. {doubt.text}")
            doubts.warnings.append(doubt.text)
    used, *others = (r for r in readings(network, grid, loads) if str(r) not in ruled_out)
    own_slack = grid.slack in tie_of(network, grid).outputs.gens
    for option, text in _ambiguities(used, others).items():
        if option == "--slack" and own_slack:
            # Each output is certain, and only the balancing is open. Programs for release 1 assert
            # that such a certificate has no `warnings`, so this one is logged.
            log.warning("warning: %s", text)
            doubts.notes.append(text)
        else:
            doubts.warnings.append(text)
    optimal, generation = _optimal(grid, domain, loads, gate), np.abs(grid.demand(loads)).mean()
    known = ~np.isnan(optimal[:, 0])
    within_limits = np.clip(used.dispatch, grid.gen_min, grid.gen_max)
    error = _misplaced(used.dispatch, np.where(known[:, None], optimal, within_limits))
    if error > WRONG * generation and examples is None:
        text = (
            f"At a typical load the network misplaces {error:.4g} MW of {generation:.4g} MW. "
            "Its scaling (--inputs, --outputs) or its grid is probably not the one given. "
        )
        doubts.warnings.append((text + grid.namesake).strip())
    elif grid.namesake and examples is None and "grid" not in network.record:
        log.warning("warning: %s", grid.namesake)
    if not known.any() or not others:
        return doubts
    error, *errors = (_misplaced(r.dispatch[known], optimal[known]) for r in (used, *others))
    least, best = min(zip(errors, others, strict=True), key=lambda pair: round(pair[0], 6))
    if least <= min(GOOD * generation, error / CLEARLY, error - VISIBLE * generation):
        text = (
            f"with {best} the network fits the DC-OPF far better: at a typical load it misplaces "
            f"{least:.4g} MW and not {error:.4g} MW; say which reading you mean, with "
            f"{' and '.join(best.options)}"
        )
        if gate:
            raise InputError(text)
        doubts.warnings.append(f"W{text[1:]}.")
    return doubts
