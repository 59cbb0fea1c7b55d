"""How a network is tied to a grid: its buses, its generators, its slack and its scaling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.layouts import Layout, input_layouts, is_trained_on, output_layouts
from opfcert.networks.network import Network, Scale
from opfcert.power.grid import Grid

_LAYOUT_TEXTS = {
    "others": "every generator but the slack",
    "all": "every generator",
    "movable-others": "every movable generator but the slack",
    "movable": "every movable generator",
}


class Inputs(NamedTuple):
    """Which load each input stands for, and its scale. An input for a bus without load has -1.

    On the AC grid, the reactive loads are counted after the active ones.
    """

    grid: Grid
    loads: np.ndarray
    scale: Scale
    text: str
    has_reactive: bool  # whether the second half of the inputs are the reactive loads
    unseen: np.ndarray  # active loads that are 0 in the case, and that their input cannot follow

    def of(self, loads: np.ndarray) -> np.ndarray:
        """The network's own inputs at these loads, among which are any reactive ones."""
        mw = np.where(self.loads >= 0, loads[..., self.loads], 0.0)
        return (mw - self.scale.offset) / self.scale.factor

    def first_layer(self, network: Network, n_load: int) -> tuple[np.ndarray, np.ndarray]:
        """Its weights and biases for loads in MW."""
        scaled = network.weights[0] / self.scale.factor[:, None]
        weight = np.zeros((n_load, scaled.shape[1]))
        bias = network.biases[0] - self.scale.offset @ scaled
        weight[self.loads[self.loads >= 0]] = scaled[self.loads >= 0]
        for partners in network.mirrors[:1]:  # a matrix product may round two columns differently
            bias[partners >= 0] = -bias[partners[partners >= 0]]
        return weight, bias


class Outputs(NamedTuple):
    """The outputs in these `columns` stand for these generators, and have this scale."""

    gens: np.ndarray
    columns: np.ndarray
    scale: Scale
    text: str


class Tie(NamedTuple):
    grid: Grid  # with the slack that the network states
    inputs: Inputs
    outputs: Outputs
    voltages: Outputs  # of those that follow


def tie_of(network: Network, grid: Grid) -> Tie:
    """What the network states, and else the first layout that fits. A misfit is refused.

    For a user's network, `formats/readings.py` has made sure that no other reading is left.
    """
    grid = tied_grid(network, grid)
    inputs = _inputs(network, grid, input_layouts(network, grid)[0])
    layout = output_layouts(network, grid)[0]
    of_dispatch, of_voltages = layout.columns
    outputs = _outputs(network, grid, layout.dispatch, of_dispatch)
    voltages = _voltages(network, grid, layout.voltages, of_voltages)
    for column in np.append(outputs.columns, voltages.columns).tolist():
        if column in network.unread:
            raise InputError(f"output {column + 1} is a set-point, and {network.unread[column]}")
    return Tie(grid, inputs, outputs, voltages)


def tied_as_in_training(network: Network, grid: Grid) -> Network:
    """A network that was trained on a DC version of a short name keeps its generators and its
    slack on the AC grid, where the case is taken as written."""
    of_other_model = [version for version in grid.versions if version.physics != grid.physics]
    on_dc = [version for version in of_other_model if is_trained_on(network, version)]
    if not on_dc:
        return network
    version, _, outputs, _ = tie_of(replace(network, voltage_outputs=None), on_dc[0])
    if network.output_layout is not None:
        return replace(network, slack=version.slack_row)
    rows = tuple(version.listing.gen_rows[gen] for gen in outputs.gens)
    return replace(network, output_generators=rows, slack=version.slack_row)


def tied_grid(network: Network, grid: Grid) -> Grid:
    """The grid with the slack that the network states, if it states one."""
    if network.slack is None:
        return grid
    if grid.slack_stated and grid.slack_row != network.slack:
        raise InputError(
            f"the network balances on the generator in row {network.slack}, "
            f"and --slack names row {grid.slack_row}"
        )
    return grid if grid.slack_stated else grid.with_slack(network.slack)


def _plain_scale(scale: str | Scale, columns: np.ndarray, grid: Grid) -> tuple[Scale, str]:
    if isinstance(scale, Scale):
        return scale.at(columns), "scaled as stored with the network"
    factor, text = (1.0, "in MW") if scale == "mw" else (grid.base_mva, "in per unit")
    return Scale(np.zeros(len(columns)), np.full(len(columns), factor)), text


def _inputs_in_words(layout: Layout, grid: Grid, reactive: bool) -> str:
    buses = list(layout.numbers)
    if layout.choice == "all" or buses == grid.load_bus_numbers:
        text = f"the loads{' at all buses' * (layout.choice == 'all')} in the order of the case"
    else:
        text = f"the loads at buses {', '.join(map(str, buses))}"
    missing = len(set(grid.load_bus_numbers) - set(buses))
    if missing:
        text += f" (it does not see the {missing} other load(s), which vary all the same)"
    return text + ", first the active and then the reactive ones" * reactive


def _inputs(network: Network, grid: Grid, layout: Layout) -> Inputs:
    reactive = len(layout.numbers) < network.sizes[0]
    places = {bus: k for k, bus in enumerate(grid.load_bus_numbers)}
    own = np.array([places.get(bus, -1) for bus in layout.numbers])
    buses = list(layout.numbers)
    in_case = np.append(grid.load_mw, grid.load_mvar)
    own_mvar = np.where((own >= 0) & (grid.load_mvar[own] != 0), grid.n_load + own, -1)
    only_mvar = (own_mvar >= 0) & (grid.load_mw[own] == 0)  # its load has no active part
    loads = own
    if network.inputs == "unit":  # a lone share of such a load is one of its reactive part
        loads = np.where(only_mvar, -1 if reactive else own_mvar, own)
    if reactive:
        buses *= 2
        own = np.append(own, own_mvar)
        loads = np.append(loads, own_mvar)
        only_mvar = np.append(only_mvar, np.zeros_like(only_mvar))
    if network.inputs == "unit":
        low, high = network.unit_range
        full = in_case[loads]
        without_load = np.flatnonzero((loads >= 0) & (full == 0))
        if len(without_load):
            raise InputError(
                f"bus {buses[without_load[0]]} has no load in the case, so its input cannot be a "
                "share of that; give --inputs mw or pu"
            )
        scale = Scale(
            np.where(loads >= 0, low * full, 0), np.where(loads >= 0, (high - low) * full, 1)
        )
        text = f"0 at {100 * low:g} % and 1 at {100 * high:g} % of the case's load"
    else:
        scale, text = _plain_scale(network.inputs, np.arange(len(loads)), grid)
    scale = scale.around(network.input_scaler)
    # A scaler finds no spread where there is no load. Whatever it then divides by, the input is 0.
    idle = ((loads < 0) | only_mvar) & (scale.factor == 0) & (scale.offset == 0)
    by_zero = np.flatnonzero((scale.factor == 0) & ~idle)
    if len(by_zero):
        raise InputError(
            f"the network's input scaling divides by zero at bus {buses[by_zero[0]]}; say what "
            "your code divides by there, with the columns offset,factor in the scaler "
            "(scikit-learn takes 1)"
        )
    text += "" if network.input_scaler is None else ", and then scaled by the input scaler"
    loads = np.where(idle, -1, loads)
    scale = Scale(scale.offset, np.where(idle, 1.0, scale.factor))
    text = f"{_inputs_in_words(layout, grid, reactive)}, {text}"
    return Inputs(grid, loads, scale, text, reactive, own[only_mvar & (loads != own)])


def _generators(layout: Layout, grid: Grid) -> tuple[np.ndarray, np.ndarray, str]:
    """The generators that take part, their places in the layout, and the layout in words."""
    gen_in_row = {row: gen for gen, row in enumerate(grid.listing.gen_rows)}
    places = [place for place, row in enumerate(layout.numbers) if row in gen_in_row]
    gens = [gen_in_row[layout.numbers[place]] for place in places]
    if isinstance(layout.choice, str):
        text = f"{_LAYOUT_TEXTS.get(layout.choice, 'no generator')}, in the order of the case"
    else:
        text = f"the generators in rows {', '.join(map(str, layout.numbers))}"
    if len(places) < len(layout.numbers):
        text += f" (with {len(layout.numbers) - len(places)} for rows that are left out)"
    return np.array(gens, int), np.array(places, int), text


def _voltages(network: Network, grid: Grid, layout: Layout, columns: np.ndarray) -> Outputs:
    """A scaling that is given by name leaves them in p.u."""
    gens, places, text = _generators(layout, grid)
    columns = columns[places]
    scale = Scale(np.zeros(len(gens)), np.ones(len(gens)))
    for stated in (network.outputs, network.output_scaler):
        scale = scale.around(stated.at(columns) if isinstance(stated, Scale) else None)
    return Outputs(gens, columns, scale, text)


def _outputs(network: Network, grid: Grid, layout: Layout, columns: np.ndarray) -> Outputs:
    gens, places, which = _generators(layout, grid)
    columns = columns[places]
    missing = np.setdiff1d(np.flatnonzero(grid.gen_range > 0), [*gens, grid.slack])
    if len(missing):
        raise InputError(
            f"no output stands for the {grid.gen_name(missing[0])} "
            f"(row {grid.listing.gen_rows[missing[0]]}), which is neither fixed nor the slack; "
            f"check --output-{'layout' if network.output_layout else 'generators'} and --slack"
        )
    if network.repair and grid.gen_range[grid.slack] and grid.slack not in gens:
        raise InputError(f"--repair needs an output for the {grid.gen_name(grid.slack)} too")
    if network.outputs == "unit":
        scale = Scale(np.zeros(len(gens)), grid.gen_max[gens])
        text = "as shares of p_g^max"
    elif network.outputs == "range":
        scale = Scale(grid.gen_min[gens], grid.gen_range[gens])
        text = "0 at p_g^min and 1 at p_g^max"
    else:
        scale, text = _plain_scale(network.outputs, columns, grid)
    finite = np.isfinite(scale.offset) & np.isfinite(scale.factor)
    unlimited = gens[~finite & (gens != grid.slack)]
    if len(unlimited):
        raise InputError(
            f"the {grid.gen_name(unlimited[0])} has an infinite limit, so its output cannot be a "
            "share of that; give --outputs mw or pu"
        )
    # The slack's own output is replaced anyway. If it has no value in MW, there is none.
    gens = gens[finite]
    columns = columns[finite]
    scale = scale.at(finite)
    if network.output_scaler is not None:
        scale = scale.around(network.output_scaler.at(columns))
        text += " after the output scaler"
    return Outputs(gens, columns, scale, f"{which}, {text}")
