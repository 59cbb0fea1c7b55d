"""The ways in which a network could be tied to a grid, where the user has not said which."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.learning.network import OUTPUT_SCALINGS, SCALINGS, Choice, Network, Scale
from opfcert.learning.predictor import fitting_layouts, layout, predicted_generators
from opfcert.learning.scaling import inputs_of, output_scale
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
    for side in ("input", "output"):
        scale = getattr(network, f"{side}_scaler")
        if scale is None or network.record.get(f"{side}_factors_stated"):
            continue
        if side == "input":
            counted = np.flatnonzero((inputs_of(network, grid).loads >= 0) | (scale.offset != 0))
        else:
            counted = np.flatnonzero(predicted_generators(network, grid)[0] != grid.slack)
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


def _layouts(network: Network, grid: Grid) -> list[Choice]:
    """Those that fit the number of outputs, and differ in their generators."""
    if network.output_generators is not None:
        gens = layout(grid, network.output_generators)
        covered = np.isin(np.flatnonzero(grid.gen_range > 0), [*gens, grid.slack]).all()
        return [network.output_generators] if covered and len(gens) <= network.sizes[-1] else []
    distinct: dict[bytes, Choice] = {}
    for name in fitting_layouts(network, grid):
        distinct.setdefault(layout(grid, name).tobytes(), name)
    return list(distinct.values())


def readings(network: Network, grid: Grid, load_mw: np.ndarray) -> Iterator[Reading]:
    """The reading in use, and then every other that fits the sizes and the user's choices."""
    trained_here = network.record.get("grid") == grid.fingerprint
    possible = np.flatnonzero((grid.gen_range > 0) & (not (grid.slack_stated or trained_here)))
    # Beside the generator at the reference bus, the field balances on the first generator.
    customary_slacks = {grid.slack, *possible[:1]}
    if grid.conventions == "paper":
        customary_slacks = {grid.slack}
    outputs, demand, usual = {}, grid.demand(load_mw), _layouts(network, grid)[0]
    for inputs in _scalings(network, "inputs", SCALINGS):
        outputs[inputs] = network.forward(
            inputs_of(replace(network, inputs=inputs), grid).at(load_mw)
        )
    scaled = {
        s: replace(network, outputs=s) for s in _scalings(network, "outputs", OUTPUT_SCALINGS)
    }
    for slack in dict.fromkeys([grid.slack, *map(int, possible)]):
        tied = replace(grid, slack=slack)
        for choice in _layouts(network, tied)[: 1 if trained_here else None]:
            gens = layout(tied, choice)
            for inputs, scaling in product(outputs, scaled):
                try:
                    scale = output_scale(scaled[scaling], gens, tied)[0]
                except InputError:  # a share of an infinite limit
                    continue
                own = np.tile(np.nan_to_num(grid.gen_min, neginf=0.0), (len(load_mw), 1))
                own[:, gens] = scale.offset + scale.factor * outputs[inputs][:, : len(gens)]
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
