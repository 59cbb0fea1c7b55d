"""How a network is tied to a grid: its buses, its generators, its slack and its scaling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import LAYOUTS, VOLTAGE_LAYOUTS, Choice, Network, Scale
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
    has_reactive: bool = False  # whether the second half of the inputs are the reactive loads

    def at(self, load_mw: np.ndarray) -> np.ndarray:
        """The network's own inputs at these active loads, and their usual reactive ones."""
        if self.grid.circuit is not None:
            load_mw = np.concatenate([load_mw, self.grid.usual_mvar(load_mw)], axis=-1)
        mw = np.where(self.loads >= 0, load_mw[..., self.loads], 0.0)
        return (mw - self.scale.offset) / self.scale.factor

    def first_layer(self, network: Network, n_load: int) -> tuple[np.ndarray, np.ndarray]:
        """Its weights and biases for loads in MW."""
        scaled = network.weights[0] / self.scale.factor[:, None]
        weight, bias = (
            np.zeros((n_load, scaled.shape[1])),
            network.biases[0] - self.scale.offset @ scaled,
        )
        weight[self.loads[self.loads >= 0]] = scaled[self.loads >= 0]
        for partners in network.mirrors[:1]:  # a matrix product may round two columns differently
            bias[partners >= 0] = -bias[partners[partners >= 0]]
        return weight, bias


class Outputs(NamedTuple):
    """Which generator each of the first outputs stands for, and its scale."""

    gens: np.ndarray
    scale: Scale
    text: str


class Tie(NamedTuple):
    grid: Grid  # with the slack that the network states
    inputs: Inputs
    outputs: Outputs
    voltages: Outputs  # of those that follow


def tie_of(network: Network, grid: Grid) -> Tie:
    """What the network states, and else what fits its sizes. A misfit is refused."""
    grid = tied_grid(network, grid)
    inputs = inputs_of(network, grid, network.inputs)
    if grid.circuit is not None:
        _require_setpoints(network, grid)
    if not (layouts := fitting_layouts(network, grid)) and network.repair:
        raise InputError(
            f"--repair needs an output for each of the {np.count_nonzero(grid.gen_range)} movable "
            f"generators of {grid.name}, and the network has {network.n_outputs}; if it has "
            "further ones, say which come first with --output-generators"
        )
    if not layouts:
        voltages = len(_voltage_generators(network, grid))
        more = f", {voltages} of them for voltages" if voltages else ""
        raise InputError(
            f"the network has {network.n_outputs} outputs{more}, and {grid.name} has {grid.n_gen} "
            f"generators ({grid.n_gen - 1} without the slack) with its conventions "
            f"'{grid.conventions}'; say which generators the first outputs are, "
            "with --output-generators"
        )
    outputs = outputs_of(network, grid, layouts[0], network.outputs)
    return Tie(grid, inputs, outputs, _voltages_of(network, grid, len(outputs.gens)))


def _require_setpoints(network: Network, grid: Grid) -> None:
    if network.repair:
        raise InputError("a repair meets the demand without any losses, so the AC model takes none")
    if network.voltage_outputs is None:
        tries = ((name, replace(network, voltage_outputs=name)) for name in VOLTAGE_LAYOUTS)
        fitting = [f"--voltage-outputs {name}" for name, n in tries if fitting_layouts(n, grid)]
        raise InputError(
            "the AC model needs to know which generators' voltages the network predicts; add "
            + (f"{' or '.join(fitting)}, which fits its size" if fitting else "--voltage-outputs")
        )


def with_paper_tie(network: Network, grid: Grid) -> Network:
    """A network that was trained under the paper's conventions keeps its generators and its slack
    on the AC grid, where the case is taken as written."""
    if (paper := grid.in_paper) is None or network.record.get("grid") != paper.fingerprint:
        return network
    paper, _, outputs, _ = tie_of(network, paper)
    rows = tuple(paper.gen_rows[gen] for gen in outputs.gens)
    return replace(network, output_generators=rows, slack=paper.gen_rows[paper.slack])


def tied_grid(network: Network, grid: Grid) -> Grid:
    """The grid with the slack that the network states, if it states one."""
    if network.slack is None:
        return grid
    if grid.slack_stated and grid.gen_rows[grid.slack] != network.slack:
        raise InputError(
            f"the network balances on the generator in row {network.slack}, "
            f"and --slack names row {grid.gen_rows[grid.slack]}"
        )
    return grid if grid.slack_stated else grid.with_slack(network.slack)


def _has_reactive_inputs(network: Network, grid: Grid) -> bool:
    if grid.circuit is None or (count := network.sizes[0]) % 2:
        return False
    choice, loads = network.input_buses, {grid.n_load, len(grid.listed_loads)}
    counts = {"loads": loads, "all": {len(grid.all_buses)}, None: loads | {len(grid.all_buses)}}
    fitting = counts[choice] if choice is None or isinstance(choice, str) else {len(choice)}
    if {count, count // 2} <= fitting:
        raise InputError(
            f"the network's {count} inputs may be active loads alone, or active and reactive "
            "ones; say at which buses they are, with --input-buses"
        )
    return count // 2 in fitting


def _input_buses(network: Network, grid: Grid, count: int) -> tuple[list[int], str]:
    """As the network states them, or else judged by the number of its inputs; and in words."""
    every = list(grid.all_buses or grid.bus_number.tolist())
    lists = list(grid.listed_loads) or grid.load_bus_numbers, grid.load_bus_numbers
    loads = next((buses for buses in lists if len(buses) == count), lists[0])
    choice = network.input_buses or ("all" if count == len(every) != len(loads) else "loads")
    if choice == "loads":
        buses, text = loads, "the loads in the order of the case"
        there = f"{grid.name} has {len(loads)} loads"
    elif choice == "all":
        buses, text = every, "the loads at all buses in the order of the case"
        there = f"{grid.name} has {len(every)} buses"
    else:
        buses, text = list(map(int, choice)), f"the loads at buses {', '.join(map(str, choice))}"
        there = f"--input-buses names {len(buses)}"
    if len(buses) != count:
        hint = "" if network.input_buses else "; say what they are with --input-buses"
        raise InputError(f"the network has {count} inputs, and {there}{hint}")
    for bus in sorted(set(buses) - set(every)):
        raise InputError(f"--input-buses names bus {bus}, which {grid.name} does not have")
    if unseen := len(set(grid.load_bus_numbers) - set(buses)):
        text += f" (it does not see the {unseen} other load(s), which vary all the same)"
    return buses, text


def _plain_scale(scale: str | Scale, size: int, grid: Grid) -> tuple[Scale, str]:
    if isinstance(scale, Scale):
        return scale.first(size), "scaled as stored with the network"
    factor, text = (1.0, "in MW") if scale == "mw" else (grid.base_mva, "in per unit")
    return Scale(np.zeros(size), np.full(size, factor)), text


def inputs_of(network: Network, grid: Grid, scaling: str | Scale) -> Inputs:
    reactive = _has_reactive_inputs(network, grid)
    buses, which = _input_buses(network, grid, network.sizes[0] // (1 + reactive))
    places = {bus: k for k, bus in enumerate(grid.load_bus_numbers)}
    loads = np.array([places.get(bus, -1) for bus in buses])
    in_case = grid.load_mw if grid.circuit is None else np.append(grid.load_mw, grid.load_mvar)
    if grid.circuit is not None:
        own_mvar = np.where((loads >= 0) & (grid.load_mvar[loads] != 0), grid.n_load + loads, -1)
        only_mvar = (own_mvar >= 0) & (grid.load_mw[loads] == 0)
        if reactive:
            buses, loads = buses * 2, np.append(np.where(only_mvar, -1, loads), own_mvar)
            which += ", first the active and then the reactive ones"
        elif scaling == "unit":  # a share of such a load is one of its reactive part
            loads = np.where(only_mvar, own_mvar, loads)
    if scaling == "unit":
        (low, high), full = network.unit_range, in_case[loads]
        for k in np.flatnonzero((loads >= 0) & (full == 0)):
            raise InputError(
                f"bus {buses[k]} has no load in the case, so its input cannot be a share of that; "
                "give --inputs mw or pu"
            )
        scale = Scale(
            np.where(loads >= 0, low * full, 0), np.where(loads >= 0, (high - low) * full, 1)
        )
        text = f"0 at {100 * low:g} % and 1 at {100 * high:g} % of the case's load"
    else:
        scale, text = _plain_scale(scaling, len(loads), grid)
    scale = scale.around(network.input_scaler)
    # A scaler finds no spread at a bus without load. Whatever it then divides by, the input is 0.
    idle = (loads < 0) & (scale.factor == 0) & (scale.offset == 0)
    for k in np.flatnonzero((scale.factor == 0) & ~idle):
        raise InputError(
            f"the network's input scaling divides by zero at bus {buses[k]}; say what your code "
            "divides by there, with the columns offset,factor in the scaler (scikit-learn takes 1)"
        )
    text += "" if network.input_scaler is None else ", and then scaled by the input scaler"
    scale = Scale(scale.offset, np.where(idle, 1.0, scale.factor))
    return Inputs(grid, loads, scale, f"{which}, {text}", reactive)


def _generators(grid: Grid, choice: Choice) -> np.ndarray:
    """The generators that a network's outputs stand for, in their order."""
    if not isinstance(choice, str):
        return np.array([grid.gen_in_row(row) for row in choice])
    chosen = (grid.gen_range > 0) | (not choice.startswith("movable"))
    chosen[grid.slack] &= not choice.endswith("others")
    return np.flatnonzero(chosen)


def _voltage_generators(network: Network, grid: Grid) -> np.ndarray:
    choice = network.voltage_outputs or "none"
    return np.zeros(0, int) if choice == "none" else _generators(grid, choice)


def _which(layout: Choice) -> str:
    if isinstance(layout, str):
        return f"{_LAYOUT_TEXTS[layout]}, in the order of the case"
    return f"the generators in rows {', '.join(map(str, layout))}"


def _voltages_of(network: Network, grid: Grid, after: int) -> Outputs:
    """A scaling that is given by name leaves them in p.u."""
    count = len(gens := _voltage_generators(network, grid))
    if after + count > network.n_outputs:
        raise InputError(
            f"the network has {network.n_outputs} outputs, which are too few for {after} "
            f"generators and {count} voltages; check --output-generators and --voltage-outputs"
        )
    scale = Scale(np.zeros(count), np.ones(count))
    for stated in (network.outputs, network.output_scaler):
        scale = scale.around(stated.first(count, after) if isinstance(stated, Scale) else None)
    return Outputs(gens, scale, _which(network.voltage_outputs or ()) if count else "")


def fitting_layouts(network: Network, grid: Grid) -> list[Choice]:
    """The stated one, or else all that fit the number of outputs and differ in their generators."""
    if network.output_generators is not None:
        return [network.output_generators]
    distinct: dict[bytes, Choice] = {}
    count = network.n_outputs - len(_voltage_generators(network, grid))
    for name in (name for name in LAYOUTS if not (network.repair and name.endswith("others"))):
        if len(gens := _generators(grid, name)) == count:
            distinct.setdefault(gens.tobytes(), name)
    return list(distinct.values())


def outputs_of(network: Network, grid: Grid, layout: Choice, scaling: str | Scale) -> Outputs:
    gens, which = _generators(grid, layout), _which(layout)
    if len(gens) > network.n_outputs:
        raise InputError(f"the network has {network.n_outputs} outputs, not {len(gens)}: {which}")
    for gen in np.setdiff1d(np.flatnonzero(grid.gen_range > 0), [*gens, grid.slack]):
        raise InputError(
            f"no output stands for the {grid.gen_name(gen)} (row {grid.gen_rows[gen]}), which is "
            "neither fixed nor the slack; check --output-generators and --slack"
        )
    if network.repair and grid.gen_range[grid.slack] and grid.slack not in gens:
        raise InputError(f"--repair needs an output for the {grid.gen_name(grid.slack)} too")
    if scaling == "unit":
        scale, text = Scale(np.zeros(len(gens)), grid.gen_max[gens]), "as shares of p_g^max"
    elif scaling == "range":
        scale = Scale(grid.gen_min[gens], grid.gen_range[gens])
        text = "0 at p_g^min and 1 at p_g^max"
    else:
        scale, text = _plain_scale(scaling, len(gens), grid)
    finite = np.isfinite(scale.offset) & np.isfinite(scale.factor)
    for gen in gens[~finite & (gens != grid.slack)]:
        raise InputError(
            f"the {grid.gen_name(gen)} has an infinite limit, so its output cannot be a share of "
            "that; give --outputs mw or pu"
        )
    scale = Scale(np.where(finite, scale.offset, 0.0), np.where(finite, scale.factor, 0.0))
    if network.output_scaler is not None:
        scale = scale.around(network.output_scaler.first(len(gens)))
        text += " after the output scaler"
    return Outputs(gens, scale, f"{which}, {text}")
