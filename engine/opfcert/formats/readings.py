"""Every way in which a user's network may be meant on a grid. Nothing is guessed.

Each function `_…s` takes one reading, and gives one for each value of an option that is still
open. `formats/choosing.py` then finds that just one is left, or asks the user.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids.cases import PGLIB_NAMES
from opfcert.formats.networks import Model
from opfcert.networks.layouts import input_layouts, is_trained_on, output_layouts
from opfcert.networks.network import OUTPUT_SCALINGS, SCALINGS, Choice, Network, Scale
from opfcert.networks.tie import tie_of, tied_as_in_training, tied_grid
from opfcert.power.domain import PAPER_RANGE, Domain
from opfcert.power.grid import Grid

NO_SPREAD = 1e-9  # of its offset, or of 1: a factor that is only the rounding of a constant column


@dataclass(frozen=True, eq=False)
class Reading:
    """A grid and a network, and for each option that was open the text that would select them."""

    grid: Grid
    network: Network
    choices: Mapping[str, str] = field(default_factory=dict)
    # Options that the user must state even if just one value fits, each with the reason.
    to_state: Mapping[str, str] = field(default_factory=dict)

    def chosen(self, option: str, text: str, **changes: Any) -> "Reading":
        """The reading with one more choice made, and with these changes to its network."""
        network = replace(self.network, **changes) if changes else self.network
        return replace(self, network=network, choices={**self.choices, option: text})

    def stating(self, option: str, reason: str) -> "Reading":
        return replace(self, to_state={**self.to_state, option: reason})

    @property
    def is_recorded(self) -> bool:
        """Whether we have trained the network on this grid, so that it has our own layout."""
        return is_trained_on(self.network, self.grid)


def _text(option: str, choice: Choice) -> str:
    return f"{option} {choice if isinstance(choice, str) else ','.join(map(str, choice))}"


def _versions(reading: Reading) -> Iterator[Reading]:
    """A short name stands for several grids. Only a network that records one of them decides."""
    grid = reading.grid
    network = reading.network
    recorded = [version for version in grid.versions if is_trained_on(network, version)]
    if recorded:
        network = tied_as_in_training(network, grid)
        yield replace(reading, grid=grid.in_version(recorded[0].conventions), network=network)
        return
    if not grid.versions:
        yield reading
        return
    full_name = PGLIB_NAMES.get(grid.name)
    ways = {
        "paper": "--paper-conventions",
        "as written": f"{full_name or 'your own file'} in place of {grid.name}",
    }
    texts = {conventions: ways[conventions] for conventions in grid.physics.conventions}
    choices = [*list(texts.values())[:-1], *filter(None, [full_name]), "your own file"]
    reason = (
        f"The network does not record which {grid.name} is meant, so give {' or '.join(choices)}"
    )
    for conventions, text in texts.items():
        version = replace(reading, grid=grid.in_version(conventions))
        yield version.chosen("CASE", text).stating("CASE", reason)


def _slacks(reading: Reading, any_slack: bool) -> Iterator[Reading]:
    """The case's own, and the first generator, on which the paper balances."""
    grid = tied_grid(reading.network, reading.grid)
    if grid.slack_stated or reading.is_recorded:
        yield replace(reading, grid=grid)
        return
    yield reading.chosen("--slack", f"--slack {grid.slack_row}")
    movable = np.flatnonzero(grid.gen_range > 0).tolist()
    usual = [] if grid.conventions == "paper" else movable[:1]
    for gen in movable if any_slack else usual:
        if gen != grid.slack:
            other = grid.with_slack(
                grid.listing.gen_rows[gen], "only it fits the network and any examples"
            )
            yield replace(reading, grid=other).chosen(
                "--slack", f"--slack {grid.listing.gen_rows[gen]}"
            )


def _output_layouts(reading: Reading, own_slack: int | None) -> Iterator[Reading]:
    """A network with an output for every generator balances on the case's `own_slack`, a row."""
    grid = reading.grid
    network = reading.network
    layouts = output_layouts(network, grid)[: 1 if reading.is_recorded else None]
    slack = grid.slack_row
    is_open = "--slack" in reading.choices and own_slack not in (None, slack)
    asks_voltages = grid.physics.has_voltages and network.voltage_outputs is None
    for dispatch, voltages, blocks, _ in layouts:
        if is_open and slack in dispatch.numbers:
            continue
        if blocks is not None:
            sized = {"output_layout": blocks} if len(layouts) > 1 else {}
            yield reading.chosen("--output-layout", f"--output-layout {blocks}", **sized)
            continue
        text = _text("--output-generators", dispatch.choice)
        stated = {"output_generators": dispatch.choice} if len(layouts) > 1 else {}
        found = reading.chosen("--output-generators", text, **stated)
        if asks_voltages or (len(layouts) > 1 and grid.physics.has_voltages):
            text = _text("--voltage-outputs", voltages.choice)
            found = found.chosen("--voltage-outputs", text, voltage_outputs=voltages.choice)
        if asks_voltages:
            reason = "The AC model needs to know which generators' voltages the network predicts"
            found = found.stating("--voltage-outputs", reason)
        yield found


def _input_layouts(reading: Reading) -> Iterator[Reading]:
    grid = reading.grid
    network = reading.network
    layouts = input_layouts(network, grid)[: 1 if reading.is_recorded else None]
    inputs_per_load = grid.physics.inputs_per_load
    fits_list = network.sizes[0] in [grid.listing.lumped_loads * count for count in inputs_per_load]
    if fits_list and network.input_buses is None and not reading.is_recorded:
        reading = reading.stating(
            "--input-buses",
            f"{grid.name} lists {grid.listing.lumped_loads} loads, and not each is the whole load "
            "of its bus. A network with an input for each of those cannot be read",
        )
    for layout in layouts:
        stated = {"input_buses": layout.choice} if len(layouts) > 1 else {}
        yield reading.chosen("--input-buses", _text("--input-buses", layout.choice), **stated)


def _unit_ranges(grid: Grid, domain: Domain | None) -> list[tuple[float, float]]:
    """Inputs from 0 to 1 may run over the paper's range, or over that of the user's domain."""
    ranges = [PAPER_RANGE]
    loaded = grid.load_mw != 0
    if domain is not None:
        shares = np.array([domain.lower, domain.upper])[:, loaded] / grid.load_mw[loaded]
        ranges.append((shares.min(), shares.max()))
    if domain is not None and domain.noise is not None:
        ranges.append((domain.noise.low, domain.noise.high))
    rounded = [(round(float(low), 9), round(float(high), 9)) for low, high in ranges]
    return [(low, high) for low, high in dict.fromkeys(rounded) if low < high]


def _scalings(reading: Reading, side: str, names: Sequence[str]) -> Iterator[Reading]:
    """The paper's own networks are CSV folders, and under its conventions those are `unit`."""
    network = reading.network
    if side not in network.unstated:
        yield reading
        return
    scaler = network.input_scaler if side == "inputs" else network.output_scaler
    as_paper = reading.grid.conventions == "paper" and network.record.get("csv_folder")
    for name in ["unit"] if as_paper and scaler is None else names:
        changes: dict[str, Any] = {side: name, "unstated": network.unstated - {side}}
        yield reading.chosen(f"--{side}", f"--{side} {name}", **changes)


def _ranges(reading: Reading, domain: Domain | None) -> Iterator[Reading]:
    network = reading.network
    is_open = network.inputs == "unit" and "unit_range" in network.unstated
    ranges = _unit_ranges(reading.grid, domain) if is_open else [network.unit_range]
    for low, high in ranges:
        text = f"--unit-range {low:.9g} {high:.9g}" if len(ranges) > 1 else ""
        yield reading.chosen("--unit-range", text, unit_range=(low, high), unstated=frozenset())


def _spreads(reading: Reading, side: str) -> Iterator[Reading]:
    """Where a scaler has found no spread, some codes take it as it is, and scikit-learn takes a
    factor of 1. Only rows that reach the set-points count."""
    network = reading.network
    option = f"--{side}-scaler"
    grid, inputs, outputs, voltages = tie_of(network, reading.grid)
    scale = getattr(network, f"{side}_scaler")
    if scale is None or network.record.get(f"{side}_factors_stated"):
        yield reading
        return
    if side == "input":
        counted = np.flatnonzero((inputs.loads >= 0) | (scale.offset != 0))
    else:
        kept = (outputs.gens != grid.slack) | bool(network.repair)
        counted = np.append(outputs.columns[kept], voltages.columns)
    flat = np.abs(scale.factor) <= NO_SPREAD * np.maximum(np.abs(scale.offset), 1.0)
    rows = ", ".join(str(row + 1) for row in counted if flat[row])
    if not rows:
        yield reading
        return
    where = f"{option} with the columns offset,factor, and where it has no spread in row {rows}"
    yield reading.chosen(
        option, f"{where} the factor 0{', which pins the output' * (side == 'output')}"
    )
    as_sklearn: dict[str, Any] = {
        f"{side}_scaler": Scale(scale.offset, np.where(flat, 1.0, scale.factor))
    }
    yield reading.chosen(
        option, f"{option} with the factor 1 there, as in scikit-learn", **as_sklearn
    )


def readings(
    models: Iterable[Model], grid: Grid, domain: Domain | None = None, any_slack: bool = False
) -> list[Reading]:
    """List every reading that fits the sizes and what is stated.

    If none does, the first misfit is the error.

    With `any_slack`, each generator is tried as the slack, and not only the usual ones.
    """
    found = []
    for model in models:
        if isinstance(model.network, Network):
            choices = {option: f"{option} {value}" for option, value in model.choices.items()}
            found.append(Reading(grid, model.network, choices))
    steps: list[Callable[[Reading], Iterator[Reading]]] = [
        _versions,
        partial(_slacks_and_outputs, any_slack=any_slack),
        _input_layouts,
        partial(_scalings, side="inputs", names=SCALINGS),
        partial(_scalings, side="outputs", names=OUTPUT_SCALINGS),
        partial(_ranges, domain=domain),
        partial(_spreads, side="input"),
        partial(_spreads, side="output"),
    ]
    for step in steps:
        found = _all_that_fit(step, found)
    return found


def _slacks_and_outputs(reading: Reading, any_slack: bool) -> Iterator[Reading]:
    own_slack = None if any_slack else reading.grid.slack_row
    step = partial(_output_layouts, own_slack=own_slack)
    return iter(_all_that_fit(step, list(_slacks(reading, any_slack))))


def _all_that_fit(
    step: Callable[[Reading], Iterator[Reading]], before: list[Reading]
) -> list[Reading]:
    found: list[Reading] = []
    misfits = []
    for reading in before:
        try:
            found += step(reading)
        except InputError as error:
            reasons = [text for text in reading.to_state.values() if text not in str(error)]
            misfits.append(". ".join([str(error), *reasons]))
    if not found:
        raise InputError(misfits[0])
    return found
