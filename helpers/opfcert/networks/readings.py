"""The ways in which a network could be tied to a grid, where the user has not said which."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import OUTPUT_SCALINGS, SCALINGS, Network, Scale
from opfcert.networks.repairs import repair_on
from opfcert.networks.tie import fitting_layouts, inputs_of, outputs_of, tie_of
from opfcert.power.grid import Grid

NO_SPREAD = 1e-9  # of its offset, or of 1: a factor that is only the rounding of a constant column


@dataclass(frozen=True, eq=False)
class Reading:
    """One tie, and the dispatch that it gives at some loads."""

    options: dict[str, str]  # those of the command line in which it differs from the one in use
    dispatch: np.ndarray  # with the slack from (12)
    unbalanced: np.ndarray  # with the network's own output for the slack, if it has one
    customary: bool  # whether networks in the field are known to be tied like this

    def __str__(self) -> str:
        return " ".join(f"{option} {value}" for option, value in self.options.items())


class ScalerDoubt(NamedTuple):
    """Rows of a scaler that found no spread. Codes differ on the factor that they take there."""

    option: str
    text: str
    other: Network  # as scikit-learn would scale it

    def reading(self, grid: Grid, load_mw: np.ndarray) -> Reading:
        options = {self.option: "with a factor of 1 where it has no spread"}
        return replace(next(readings(self.other, grid, load_mw)), options=options)


def scaler_doubts(network: Network, grid: Grid) -> Iterator[ScalerDoubt]:
    """Only rows that reach the dispatch count."""
    grid, inputs, outputs, _ = tie_of(network, grid)
    for side in ("input", "output"):
        scale = getattr(network, f"{side}_scaler")
        if scale is None or network.record.get(f"{side}_factors_stated"):
            continue
        if side == "input":
            counted = np.flatnonzero((inputs.loads >= 0) | (scale.offset != 0))
        else:
            counted = np.flatnonzero((outputs.gens != grid.slack) | bool(network.repair))
        flat = np.abs(scale.factor) <= NO_SPREAD * np.maximum(np.abs(scale.offset), 1.0)
        if rows := [str(row + 1) for row in counted if flat[row]]:
            text = (
                f"The {side} scaler has no spread in row {', '.join(rows)}. It is read as it stands"
                f"{', which pins the output' * (side == 'output')}, but scikit-learn takes a "
                "factor of 1 there. Say which you mean with the columns offset,factor, or give "
                "--examples."
            )
            other: dict[str, Any] = {
                f"{side}_scaler": Scale(scale.offset, np.where(flat, 1.0, scale.factor))
            }
            yield ScalerDoubt(f"--{side}-scaler", text, replace(network, **other))


def _scalings(network: Network, side: str, names: tuple[str, ...]) -> list[str | Scale]:
    given = getattr(network, side)
    others = names if side in network.record.get("assumed", ()) else ()
    return [given, *(name for name in others if name != given)]


def readings(network: Network, grid: Grid, load_mw: np.ndarray) -> Iterator[Reading]:
    """The reading in use, and then every other that fits the sizes and the user's choices."""
    trained_here = network.record.get("grid") == grid.fingerprint
    possible = np.flatnonzero(
        (grid.gen_range > 0) & (not (grid.slack_stated or trained_here or network.repair))
    )
    # Beside the generator at the reference bus, the field balances on the first generator.
    customary_slacks = {grid.slack, *possible[:1]}
    if grid.conventions == "paper":
        customary_slacks = {grid.slack}
    usual, demand = fitting_layouts(network, grid)[0], grid.demand(load_mw)
    outputs = {
        inputs: network.forward(inputs_of(network, grid, inputs).at(load_mw))
        for inputs in _scalings(network, "inputs", SCALINGS)
    }
    for slack in dict.fromkeys([grid.slack, *map(int, possible)]):
        tied = replace(grid, slack=slack)
        for choice in fitting_layouts(network, tied)[: 1 if trained_here else None]:
            for inputs, scaling in product(outputs, _scalings(network, "outputs", OUTPUT_SCALINGS)):
                try:
                    gens, scale, _ = outputs_of(network, tied, choice, scaling)
                except InputError:  # a generator without an output, or a share of an infinite limit
                    continue
                own = np.tile(np.nan_to_num(grid.gen_min, neginf=0.0), (len(load_mw), 1))
                own[:, gens] = scale.offset + scale.factor * outputs[inputs][:, : len(gens)]
                if network.repair:
                    own = repair_on(grid, network.repair).of(own, demand[:, None])
                dispatch = own.copy()
                dispatch[:, slack] += demand - own.sum(axis=1)
                differences = {
                    "--slack": slack != grid.slack and grid.gen_rows[slack],
                    "--output-generators": choice != usual and choice,
                    "--inputs": inputs != network.inputs and inputs,
                    "--outputs": scaling != network.outputs and scaling,
                }
                options = {option: str(value) for option, value in differences.items() if value}
                customary = slack in customary_slacks and inputs == network.inputs
                customary &= scaling in (network.outputs, "range")
                yield Reading(options, dispatch, own if slack in gens else dispatch, customary)
