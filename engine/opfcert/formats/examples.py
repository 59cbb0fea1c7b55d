"""Examples from the user's own code: loads, and the set-points that go with them."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.columns import (
    Columns,
    by_places,
    listed_buses,
    loaded_buses,
    meaning_of,
    the_layout,
)
from opfcert.formats.csv_files import Titled, read_sheet
from opfcert.formats.files import require_size
from opfcert.formats.pglearn_data import Instances, read_instances
from opfcert.power.grid import Grid


class Examples(NamedTuple):
    path: Path
    places: list[str]  # of each example in the file
    grid: Grid  # with a load at each bus at which an example has one
    load_mw: np.ndarray
    dispatch: np.ndarray  # NaN for a generator that the file leaves out
    load_mvar: np.ndarray | None  # if the file has any
    voltage: np.ndarray  # on the AC grid, of each bus that has a generator; NaN if it is left out
    doubt: str = ""  # to add, if they do not fit

    @classmethod
    def of(
        cls, path: Path, places: list[str], grid: Grid, table: np.ndarray, columns: Columns
    ) -> "Examples":
        if not np.isfinite(table).all():
            raise InputError(f"{path} holds a value that is not a finite number")
        loads = [*columns.loads.items(), *columns.reactive.items()]
        grid = grid.with_loads_at(bus for bus, column in loads if table[:, column].any())
        buses = grid.load_bus_numbers
        held = grid.held_buses if grid.physics.has_voltages else []
        width = grid.n_gen + len(held) + grid.n_load * (2 if columns.reactive else 1)
        require_size(8 * len(places) * width, f"{path}, with a column for each generator,")

        def picked(kind: Mapping[int, int], numbers: Sequence[int], absent: float) -> np.ndarray:
            found = np.full((len(table), len(numbers)), absent)
            there = [k for k, number in enumerate(numbers) if number in kind]
            found[:, there] = table[:, [kind[numbers[k]] for k in there]]
            return found

        reactive = [bus for bus, mvar in zip(buses, grid.load_mvar, strict=True) if mvar]
        missing = [bus for bus in reactive if columns.reactive and bus not in columns.reactive]
        if missing:
            raise InputError(f"{path} has reactive loads, but no column qd_{missing[0]}")
        return cls(
            path,
            places,
            grid,
            picked(columns.loads, buses, 0.0),
            picked(columns.gens, grid.listing.gen_rows, np.nan),
            picked(columns.reactive, buses, 0.0) if columns.reactive else None,
            picked(columns.voltages, held, np.nan),
        )


class Wanted(NamedTuple):
    """What the examples must have, to confirm one reading of a network."""

    gens: np.ndarray  # that it predicts
    voltage_buses: tuple[int, ...] = ()  # whose voltage it predicts
    reactive: bool = False  # whether it takes the reactive loads


# A file that is read. What its columns mean follows from a grid, and from what is wanted.
ExamplesFile = Callable[[Grid, Wanted], Examples]


def _by_titles(titles: list[str], grid: Grid) -> Columns | None:
    """If the titles name buses and rows of this grid, and each only once."""
    columns = Columns({}, {}, {}, {})
    for column, title in enumerate(titles):
        meaning = meaning_of(title, grid)
        if meaning is None:
            return None
        kind, number = meaning
        getattr(columns, kind)[number] = column
    buses = {*columns.loads, *columns.reactive, *columns.voltages}
    known = set(loaded_buses(grid)) <= set(columns.loads) and buses <= set(grid.listing.all_buses)
    known = known and set(columns.gens) <= set(grid.listing.gen_table)
    return columns if known and columns.width == len(titles) else None


def _without_further_columns(titled: Titled, path: Path, grid: Grid) -> Titled:
    """If the titles name all loads and some set-points, those with other titles are left out."""
    meanings = [meaning_of(title, grid) for title in titled.titles]
    known = [column for column, meaning in enumerate(meanings) if meaning]
    loads = sum(meaning is not None and meaning[0] == "loads" for meaning in meanings)
    enough = len(loaded_buses(grid)) <= loads < len(known)
    return titled.only(known, path) if enough and len(known) < len(meanings) else titled


def _require(columns: Columns, wanted: Wanted, grid: Grid, path: Path) -> None:
    rows = [grid.listing.gen_rows[gen] for gen in sorted(set(wanted.gens) - {grid.slack})]
    missing = [f"gen_{row}" for row in rows if row not in columns.gens]
    missing += [f"vm_{bus}" for bus in wanted.voltage_buses if bus not in columns.voltages]
    if wanted.reactive and not columns.reactive:
        missing.append(f"qd_{loaded_buses(grid)[0]}")
    if missing:
        raise InputError(f"{path} has no column {missing[0]}")


def _from_csv(path: Path, grid: Grid) -> ExamplesFile:
    sheet = read_sheet(path)
    titled = _without_further_columns(sheet.titled_rows(), path, grid)
    table = sheet.numbers(titled.rows)
    titles = titled.titles
    if titles and len(titles) != table.shape[1]:
        raise InputError(f"{path} has {table.shape[1]} values under {len(titles)} titles")
    places = [f"line {row.line}" for row in titled.rows]

    def examples(grid: Grid, wanted: Wanted) -> Examples:
        columns = _by_titles(titles, grid)
        if columns is None:
            gens = [np.arange(grid.n_gen), *[wanted.gens] * (len(wanted.gens) < grid.n_gen)]
            layouts = by_places(grid, gens, [wanted.reactive], wanted.voltage_buses)
            columns = the_layout(layouts, table.shape[1], path, grid)
        _require(columns, wanted, grid, path)
        return Examples.of(path, places, grid, table, columns)

    return examples


def from_instances(path: Path, instances: Instances, grid: Grid) -> Examples:
    """From PGLearn's arrays, which are in per unit."""
    pd, qd, pg, vm = instances
    buses = listed_buses(grid)
    listing = grid.listing
    # With the elements that are out of service, or without them:
    rows = listing.gen_table if pg.shape[1] > grid.n_gen else listing.gen_rows
    every_bus = listing.all_buses if vm.shape[1] > grid.n_bus else grid.bus_number.tolist()
    numbers = []
    for array, each, things in (
        (pd, buses, "loads"),
        (qd, buses, "reactive loads"),
        (pg, rows, "generators"),
        (vm, every_bus, "buses"),
    ):
        if array.shape[1] not in (0, len(each)):
            raise InputError(
                f"{path} has {array.shape[1]} {things}, and {grid.name} has {len(each)}; give the "
                "case.json that goes with it"
            )
        numbers.append(each[: array.shape[1]])
    places = [f"example {k + 1}" for k in range(len(pd))]
    table = np.hstack([grid.base_mva * np.hstack([pd, qd, pg]), vm])
    return Examples.of(path, places, grid, table, Columns.in_order(*numbers))


def _from_hdf5(path: Path, grid: Grid) -> ExamplesFile:
    instances = read_instances(path, grid.physics)
    doubt = ", and that pg holds your model's predictions, not the optima"

    def examples(grid: Grid, wanted: Wanted) -> Examples:
        needed = {"pg": True, "qd": wanted.reactive, "vm": wanted.voltage_buses}
        for name in filter(needed.get, needed):
            if not getattr(instances, name).size:
                raise InputError(f"{path} has no array {name}, as PGLearn's files have")
        return from_instances(path, instances, grid)._replace(doubt=doubt)

    return examples


def read_examples(path: Path, grid: Grid) -> ExamplesFile:
    read = _from_hdf5 if path.suffix.lower() in (".h5", ".hdf5") else _from_csv
    return read(path, grid)
