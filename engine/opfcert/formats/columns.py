"""What the columns of a table of loads and set-points stand for: by their titles, or by places."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import plain_title
from opfcert.power.grid import Grid

_NUMBER = r"(?:bus)?(\d{1,18})"
_TITLES = {
    "loads": re.compile(rf"(?:load|pd|demand|bus){_NUMBER}(?:mw)?"),
    "gens": re.compile(r"(?:gen|generator|pg|dispatch)(\d{1,18})(?:mw)?"),
    "reactive": re.compile(rf"qd{_NUMBER}(?:mvar)?|(?:load|demand|bus){_NUMBER}mvar"),
    "voltages": re.compile(rf"(?:vm|voltage){_NUMBER}(?:pu)?"),
}


class Columns(NamedTuple):
    """The column for each of some buses. In `gens` it is for each of some rows of the case."""

    loads: dict[int, int]
    gens: dict[int, int]
    reactive: dict[int, int]
    voltages: dict[int, int]

    @classmethod
    def in_order(cls, *numbers: Sequence[int], first: int = 0) -> "Columns":
        """For the loads, the reactive loads, the generators and the voltages, side by side."""
        kinds = []
        for each in numbers:
            kinds.append({number: first + k for k, number in enumerate(each)})
            first += len(each)
        loads, reactive, gens, voltages = kinds
        return cls(loads, gens, reactive, voltages)

    @property
    def width(self) -> int:
        return sum(map(len, self))


def meaning_of(title: str, grid: Grid) -> tuple[str, int] | None:
    """The field of `Columns` and the number that a title names, if it names any."""
    for kind in Columns._fields[: 4 if grid.physics.has_voltages else 2]:
        match = _TITLES[kind].fullmatch(plain_title(title))
        if match:
            return kind, int(next(filter(None, match.groups())))
    return None


def loaded_buses(grid: Grid) -> list[int]:
    """The buses that have an active load in the case."""
    return grid.bus_number[grid.load_bus[grid.load_mw != 0]].tolist()


def _with_any_load(grid: Grid) -> list[int]:
    return grid.bus_number[grid.load_bus[(grid.load_mw != 0) | (grid.load_mvar != 0)]].tolist()


def listed_buses(grid: Grid) -> list[int]:
    """The buses of the loads, in the order in which the case lists them."""
    listed = list(grid.listing.listed_loads)
    only_reactive = set(_with_any_load(grid)) - set(loaded_buses(grid))
    return listed if listed and only_reactive <= set(listed) else _with_any_load(grid)


def by_places(
    grid: Grid,
    gens: Sequence[np.ndarray],
    reactive: Sequence[bool] = (False,),
    voltages: Sequence[int] = (),
    first: int = 0,
) -> list[Columns]:
    """Each way in which a table without titles may be laid out, from its `first` column on.

    The loads come in the order of the case. Then follow any reactive loads, one of these choices of
    generators, and the voltages of these buses.
    """
    buses = listed_buses(grid)
    rows = [[grid.listing.gen_rows[gen] for gen in each] for each in gens]
    return [
        Columns.in_order(buses, buses * has_reactive, of_gens, voltages, first=first)
        for has_reactive in reactive
        for of_gens in rows
    ]


def the_layout(layouts: Sequence[Columns], width: int, path: Path, grid: Grid) -> Columns:
    """The one that has this many columns. The first says what the table should have."""
    buses = listed_buses(grid)
    titles = f"titles such as load_{buses[0]} and gen_{grid.listing.gen_rows[0]}"
    if buses != _with_any_load(grid) and len(buses) == len(_with_any_load(grid)):
        raise InputError(
            f"{grid.name} lists its loads in another order than its buses, so {path} needs {titles}"
        )
    fitting = [layout for layout in layouts if layout.width == width]
    if any(layout != fitting[0] for layout in fitting):
        raise InputError(
            f"the {width} columns of {path} can be read in two ways; give them {titles}"
        )
    if fitting:
        return fitting[0]
    usual = layouts[0]
    reactive = ", one for each of their reactive parts," * bool(usual.reactive)
    then = "and then" if all(layout.gens for layout in layouts) else "and may then have"
    voltages = f" and of the {len(usual.voltages)} voltages" * bool(usual.voltages)
    raise InputError(
        f"{path} has {width} columns, and needs one for each of the {len(buses)} loads{reactive} "
        f"{then} one for each of the {grid.n_gen} generators{voltages}"
    )
