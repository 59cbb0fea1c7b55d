"""Which loads a network's inputs may stand for, and which generators its outputs.

Each function lists all that fits the network's size and what it states. Our own convention comes
first: the order of the case, with only what is in service.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.blocks import Placed, placements
from opfcert.networks.network import INPUT_LAYOUTS, LAYOUTS, VOLTAGE_LAYOUTS, Choice, Network
from opfcert.power.grid import Grid


class Layout(NamedTuple):
    """The bus of each input, or the row of each output's generator; and the option that says so."""

    numbers: tuple[int, ...]
    choice: Choice


def _distinct(layouts: Iterable[Layout]) -> list[Layout]:
    by_numbers: dict[tuple[int, ...], Layout] = {}
    for layout in layouts:
        by_numbers.setdefault(layout.numbers, layout)
    return list(by_numbers.values())


def _named(name: str, meanings: Iterable[tuple[int, ...]]) -> list[Layout]:
    """A name that still has two meanings says too little, so those are given by their numbers."""
    distinct = list(dict.fromkeys(meanings))
    return [Layout(numbers, name if len(distinct) == 1 else numbers) for numbers in distinct]


def _bus_lists(grid: Grid, name: str) -> list[tuple[int, ...]]:
    if name == "all":
        return [grid.listing.all_buses, tuple(grid.bus_number.tolist())]
    numbers = np.array(grid.load_bus_numbers)
    active = grid.load_mw != 0
    in_case = active | (grid.load_mvar != 0)
    lists = [numbers, numbers[in_case], numbers[active], np.array(grid.listing.listed_loads, int)]
    return [tuple(buses.tolist()) for buses in lists if len(buses)]


def input_layouts(network: Network, grid: Grid) -> list[Layout]:
    """On the AC grid a network may have two inputs for each bus. One that none fits is refused."""
    count = network.sizes[0]
    choice = network.input_buses
    counts = [count / each for each in grid.physics.inputs_per_load]
    if choice is None or isinstance(choice, str):
        found = []
        for name in INPUT_LAYOUTS if choice is None else (choice,):
            found += _named(name, (b for b in _bus_lists(grid, name) if len(b) in counts))
        there = (
            f"{len(grid.listing.all_buses)} buses" if choice == "all" else f"{grid.n_load} loads"
        )
        there = f"{grid.name} has {there}"
        there += "; say what they are with --input-buses" if choice is None else ""
    else:
        unknown = sorted(set(choice) - set(grid.listing.all_buses))
        if unknown:
            raise InputError(
                f"--input-buses names bus {unknown[0]}, which {grid.name} does not have"
            )
        found = [Layout(tuple(choice), choice)] if len(choice) in counts else []
        there = f"--input-buses names {len(choice)}"
    if not found:
        raise InputError(f"the network has {count} inputs, and {there}")
    return _distinct(found)


def _row_lists(grid: Grid, choice: Choice) -> list[tuple[int, ...]]:
    """A name may mean the generators that take part, or those and the rows that are left out."""
    if not isinstance(choice, str):
        unknown = sorted(set(choice) - {0, *grid.listing.gen_table})
        if unknown:
            raise InputError(
                f"row {unknown[0]} of the gen table of {grid.name} does not exist; "
                "rows count from 1"
            )
        return [tuple(choice)]
    if choice == "none":
        return [()]
    chosen = (grid.gen_range > 0) | (not choice.startswith("movable"))
    chosen[grid.slack] &= not choice.endswith("others")
    rows = np.array(grid.listing.gen_rows)
    passed_over = set(rows[~chosen].tolist())
    in_table = tuple(row for row in grid.listing.gen_table if row not in passed_over)
    return [tuple(rows[chosen].tolist()), in_table]


class OutputLayout(NamedTuple):
    """Unless they are in `blocks`, the dispatch comes first, and the voltages follow it."""

    dispatch: Layout
    voltages: Layout
    blocks: str | None = None  # the --output-layout that says so
    in_blocks: tuple[int, ...] = ()  # the output for each number of the dispatch and the voltages

    @property
    def columns(self) -> list[np.ndarray]:
        """The outputs for the numbers of the dispatch, and those for the voltages."""
        count = len(self.dispatch.numbers)
        places = self.in_blocks or range(count + len(self.voltages.numbers))
        return np.split(np.array(places, int), [count])


def _in_blocks(placed: Placed) -> OutputLayout:
    dispatch, voltages = (Layout(tuple(rows), "all" if rows else "none") for rows in placed[1:])
    columns = (*placed.dispatch.values(), *placed.voltages.values())
    return OutputLayout(dispatch, voltages, placed.sized, columns)


def _meanings(grid: Grid, choice: Choice, voltage_choice: Choice, room: int) -> list[OutputLayout]:
    """What these two options can mean together, if the outputs have so much `room`.

    If they still have several, each is given by its rows.
    """
    each = product(_row_lists(grid, choice), _row_lists(grid, voltage_choice))
    pairs = [pair for pair in dict.fromkeys(each) if sum(map(len, pair)) <= room]
    if len(pairs) == 1:
        ((rows, voltage_rows),) = pairs
        return [OutputLayout(Layout(rows, choice), Layout(voltage_rows, voltage_choice))]
    return [
        OutputLayout(Layout(rows, rows or choice), Layout(voltage_rows, voltage_rows or "none"))
        for rows, voltage_rows in pairs
    ]


def _output_layouts(network: Network, grid: Grid) -> list[OutputLayout]:
    """Further outputs may follow only if the network states all that comes before them."""
    choices: list[Choice] = [n for n in LAYOUTS if not (network.repair and n.endswith("others"))]
    if network.output_generators is not None:
        choices = [network.output_generators]
    voltage_choices: list[Choice] = list(VOLTAGE_LAYOUTS) if grid.physics.has_voltages else ["none"]
    if network.voltage_outputs is not None:
        voltage_choices = [network.voltage_outputs]
    may_have_more = network.output_generators is not None and len(voltage_choices) == 1
    found: dict[tuple, OutputLayout] = {}
    for voltage_choice, choice in product(voltage_choices, choices):
        for layout in _meanings(grid, choice, voltage_choice, network.n_outputs):
            rows = layout.dispatch.numbers, layout.voltages.numbers
            if may_have_more or sum(map(len, rows)) == network.n_outputs:
                found.setdefault(rows, layout)
    return list(found.values())


def _misfit(network: Network, grid: Grid) -> str:
    has = f"the network has {network.n_outputs} outputs"
    if grid.physics.has_voltages and network.voltage_outputs is None:
        return (
            f"{has}; say what they are with --output-layout, or with --output-generators and "
            "--voltage-outputs"
        )
    voltages = len(_row_lists(grid, network.voltage_outputs or "none")[0])
    if network.output_generators is not None:
        gens = len(_row_lists(grid, network.output_generators)[0])
        if not voltages:
            return f"{has}, not {gens}; check --output-generators"
        return (
            f"{has}, which are too few for {gens} generators and {voltages} voltages; "
            "check --output-generators and --voltage-outputs"
        )
    if network.repair:
        return (
            f"--repair needs an output for each of the {np.count_nonzero(grid.gen_range)} movable "
            f"generators of {grid.name}, and {has}; if it has further ones, say which come first "
            "with --output-generators"
        )
    more = f", {voltages} of them for voltages" if voltages else ""
    return (
        f"{has}{more}, and {grid.name} has {grid.n_gen} generators ({grid.n_gen - 1} without the "
        f"slack) with its conventions '{grid.conventions}'; say which generators the first "
        "outputs are, with --output-generators"
    )


def output_layouts(network: Network, grid: Grid) -> list[OutputLayout]:
    """A network that none fits is refused."""
    if grid.physics.has_losses and network.repair:
        raise InputError("a repair meets the demand without any losses, so the AC model takes none")
    if network.output_layout is not None:
        return [*map(_in_blocks, placements(network.output_layout, grid, network.n_outputs))]
    found = _output_layouts(network, grid)
    if not found:
        raise InputError(_misfit(network, grid))
    return found


def is_trained_on(network: Network, grid: Grid) -> bool:
    """Whether its record names this grid. A domain may have added loads to it, then or now."""
    if "grid" not in network.record:
        return False
    stated = network.input_buses
    buses = _bus_lists(grid, "loads")[1] if stated is None or isinstance(stated, str) else stated
    if not set(buses) <= set(grid.bus_number.tolist()) or network.slack not in (
        None,
        *grid.listing.gen_rows,
    ):
        return False
    then = grid.with_loads_at(buses)
    kept = np.isin(then.load_bus_numbers, buses)
    then = replace(then, load_bus=then.load_bus[kept], load_mw=then.load_mw[kept])
    then = then if network.slack is None else then.with_slack(network.slack)
    return bool(network.record["grid"] == then.fingerprint)
