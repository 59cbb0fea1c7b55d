"""What the readers of other formats make: MATPOWER's tables, and what those cannot hold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.conventions import build_grid
from opfcert.power.grid import Grid


@dataclass(frozen=True)
class Converted:
    tables: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    dc_model: str = "dc"  # the one that its owner uses
    linear_on_dc: bool = False  # whether its owner's DC-OPF drops all but the linear costs
    loads: tuple[int, ...] = ()  # the bus of each load that the file lists, with those of 0 MW
    shared_buses: bool = False  # whether more than such a load makes up the load of its bus
    gen_table: tuple[int, ...] = ()  # as in a Listing, if the tables leave generators out
    current_limit: np.ndarray | None = None  # as in a Circuit, with a row for each of the two ends
    to_earth: np.ndarray | None = None  # likewise

    def grid(self, name: str, paper: bool, linear: bool, model: str | None) -> Grid:
        linear = linear or (self.linear_on_dc and model != "ac")
        grid = build_grid(self.tables, name, paper, linear, model or self.dc_model)
        notes = list(self.notes)
        if model is None and self.dc_model != "dc":
            notes[0] = notes[0].removesuffix(".") + ", which selects its DC model."
        buses = tuple(dict.fromkeys(self.loads))
        lumped = self.shared_buses or len(buses) < len(self.loads)
        if lumped:
            notes.append("The loads at one bus are added up.")
        circuit = grid.circuit
        lines = np.array(grid.listing.line_rows, int) - 1
        if circuit is not None and self.current_limit is not None:
            circuit = replace(circuit, current_limit=self.current_limit[:, lines].ravel())
            notes.append("A line's limit is a current, so in MVA it falls with the voltage.")
        if circuit is not None and self.to_earth is not None and self.to_earth[:, lines].any():
            circuit = replace(circuit, to_earth=self.to_earth[:, lines].ravel())
        listing = replace(
            grid.listing,
            listed_loads=buses or grid.listing.listed_loads,
            lumped_loads=len(self.loads) if lumped else 0,
            gen_table=self.gen_table or grid.listing.gen_table,
        )
        assumptions = (*notes, *grid.assumptions)
        return replace(grid, assumptions=assumptions, listing=listing, circuit=circuit)


def number(value: Any, place: str) -> float:
    """A number of a JSON file. NumPy would take null for NaN, and "5" for 5."""
    if not isinstance(value, int | float):
        found = "null" if value is None else repr(value)[:30]
        raise InputError(f"{place} is {found}, which is not a number")
    return float(value)


def table_of(width: int, columns: Mapping[int, Any]) -> np.ndarray:
    arrays = {place: np.array(column, dtype=float) for place, column in columns.items()}
    table = np.zeros((len(arrays[0]), width))
    for place, array in arrays.items():
        if array.shape not in ((), (len(table),)):
            raise ValueError("the lists of one kind of element differ in length")
        table[:, place] = array
    return table


def add_at_buses(bus: np.ndarray, column: int, numbers: Any, mw: Any) -> None:
    rows = {at: row for row, at in enumerate(bus[:, mp.BUS_I])}
    for at, value in zip(numbers, mw, strict=True):
        if at not in rows:
            raise InputError(f"a load or a shunt is at bus {at:g}, which does not exist")
        bus[rows[at], column] += value


def split_charging(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's charging, and what that leaves of its two admittances to earth.

    `ends` has a row for the starts and one for the ends. The charging is NaN unless both are known.
    """
    known = np.isfinite(ends).all(axis=0)
    charging = np.where(known, ends.sum(axis=0).imag.round(12), np.nan)
    rest = ends - 0.5j * charging
    return charging, np.where(np.abs(rest).max(axis=0) >= 1e-9, rest, 0.0)
