"""Whether a network, as it is read, gives the user's examples."""

from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.examples import Examples, ExamplesFile, Wanted
from opfcert.networks.network import Network, Tail
from opfcert.networks.predictor import bind
from opfcert.networks.setpoints import bind_ac, to_setpoints
from opfcert.networks.tie import tie_of
from opfcert.power.ac import newton
from opfcert.power.ac.limits import dispatch_rows
from opfcert.power.ac.loads import usual_mvar
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC

ROUNDING_MW = 0.01  # what an example may be off by
ROUNDING = 1e-4  # and by this share of the generation too
ROUNDING_PU = 1e-4  # the same for a voltage


class Fit(NamedTuple):
    """How a reading fares on the user's examples."""

    mismatch: str  # empty if it gives them
    summary: dict[str, Any]  # for the certificate
    warnings: tuple[str, ...] = ()


def _compared(dispatch: np.ndarray, examples: Examples) -> Fit:
    grid = examples.grid
    differences = np.nan_to_num(np.abs(dispatch - examples.dispatch), nan=np.inf)
    differences[np.isnan(examples.dispatch)] = 0.0
    allowed = ROUNDING_MW + ROUNDING * np.abs(grid.demand(examples.load_mw))
    excess = differences - allowed[:, None]
    if excess.max() <= 0:
        return Fit("", {"rows": len(dispatch), "largest_difference_mw": float(differences.max())})
    row, gen = np.unravel_index(excess.argmax(), excess.shape)
    ours = "no power flow" if np.isnan(dispatch[row, gen]) else f"{dispatch[row, gen]:.6g} MW"
    mismatch = (
        f"{examples.path}, {examples.places[row]}: the {grid.gen_name(int(gen))} has "
        f"{examples.dispatch[row, gen]:.6g} MW, and the network as it is read here gives {ours}; "
        f"check the scaling and --slack{examples.doubt}"
    )
    return Fit(mismatch, {})


def _on_the_dc_grid(network: Network, examples: Examples) -> Fit:
    predictor = bind(network, examples.grid)
    dispatch = predictor.dispatch(examples.load_mw)
    fit = _compared(dispatch, examples)
    if not fit.mismatch or predictor.imbalance is None:
        return fit
    slack = predictor.grid.slack
    dispatch[:, slack] -= predictor.imbalance.dispatch(examples.load_mw)[:, slack]
    unbalanced = _compared(dispatch, examples)
    warning = (
        "In the examples the slack has the network's own output, so they do not balance. "
        "The certificate is about the dispatch in which (12) sets the slack."
    )
    return fit if unbalanced.mismatch else unbalanced._replace(warnings=(warning,))


def _voltages_compared(held: np.ndarray, examples: Examples) -> Fit:
    differences = np.nan_to_num(np.abs(held - examples.voltage))
    if differences.max() <= ROUNDING_PU:
        return Fit("", {"largest_difference_pu": float(differences.max())})
    row, k = np.unravel_index(differences.argmax(), differences.shape)
    mismatch = (
        f"{examples.path}, {examples.places[row]}: bus {examples.grid.held_buses[k]} has "
        f"{examples.voltage[row, k]:.6g} p.u., and the network as it is read here gives "
        f"{held[row, k]:.6g} p.u.; check the scaling and the layout of the outputs{examples.doubt}"
    )
    return Fit(mismatch, {})


def _on_the_ac_grid(network: Network, examples: Examples) -> Fit:
    """The slack may have the network's own output, or what the power flow leaves for it."""
    predictor = bind_ac(network, examples.grid)
    predictor.require_seen(examples.load_mw)
    grid, inputs, outputs, _ = tie = tie_of(network, examples.grid)
    load_mvar = examples.load_mvar
    if load_mvar is None:
        load_mvar = usual_mvar(grid, examples.load_mw)
    loads = np.hstack([examples.load_mw, load_mvar])
    setpoints = to_setpoints(Tail.plain(network.n_outputs), tie).of(
        network.forward(inputs.of(loads))
    )
    dispatch, held = np.split(setpoints.copy(), [grid.n_gen], axis=1)
    of_voltages = _voltages_compared(held, examples)
    if of_voltages.mismatch:
        return of_voltages
    own = dispatch[:, grid.slack].copy()
    theirs = dispatch[:, grid.slack] = examples.dispatch[:, grid.slack]
    fit = _compared(dispatch, examples)
    if not fit.mismatch and not np.isnan(theirs).all():  # all but the slack fit
        equations = predictor.equations
        given = np.hstack([loads, setpoints])
        flows = newton.solve_near(equations, given, newton.solve(equations, given[:1]).at(0))
        by_flow = (flows.values @ dispatch_rows(equations).T)[:, grid.slack]
        choices = [own, by_flow] if grid.slack in outputs.gens else [by_flow]
        dispatch[:, grid.slack] = min(choices, key=lambda mw: np.median(np.abs(mw - theirs)))
        fit = _compared(dispatch, examples)
    return fit._replace(summary=fit.summary | of_voltages.summary)


def fit_of(network: Network, grid: Grid, file: ExamplesFile) -> Fit:
    try:
        grid, inputs, outputs, voltages = tie_of(network, grid)
        buses = tuple(dict.fromkeys(grid.bus_number[grid.gen_bus[voltages.gens]].tolist()))
        examples = file(grid, Wanted(outputs.gens, buses, inputs.has_reactive))
        return {DC: _on_the_dc_grid, AC: _on_the_ac_grid}[grid.physics](network, examples)
    except InputError as error:
        return Fit(str(error), {})
