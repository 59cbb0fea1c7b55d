"""Examples from the user's own code: loads, and the dispatch that goes with them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import Titled, plain_title, read_sheet
from opfcert.formats.files import require_size
from opfcert.formats.pglearn_data import read_instances
from opfcert.power.grid import Grid

TITLE = re.compile(r"(?:(load|pd|demand|bus)(?:bus)?|gen|generator|pg|dispatch)(\d{1,18})(?:mw)?")


class Examples(NamedTuple):
    path: Path
    places: list[str]  # of each example in the file
    grid: Grid  # with a load at each bus at which an example has one
    load_mw: np.ndarray
    dispatch: np.ndarray  # NaN for a generator that the file leaves out
    doubt: str = ""  # to add, if they do not fit

    @classmethod
    def of(
        cls,
        path: Path,
        places: list[str],
        grid: Grid,
        loads: dict[int, np.ndarray],
        gens: dict[int, np.ndarray],
    ) -> "Examples":
        """Build them from a column for each of some buses, and for each of some generators."""
        if not np.isfinite([*loads.values(), *gens.values()]).all():
            raise InputError(f"{path} holds a value that is not a finite number")
        grid = grid.with_loads_at(bus for bus, mw in loads.items() if mw.any())
        require_size(
            8 * len(places) * (grid.n_gen + grid.n_load),
            f"{path}, with a column for each generator,",
        )
        load_mw = [loads.get(bus, np.zeros(len(places))) for bus in grid.load_bus_numbers]
        dispatch = [gens.get(gen, np.full(len(places), np.nan)) for gen in range(grid.n_gen)]
        return cls(path, places, grid, np.transpose(load_mw), np.transpose(dispatch))


# A file that is read. What its columns mean follows from a grid and its predicted generators.
ExamplesFile = Callable[[Grid, np.ndarray], Examples]


def loaded_buses(grid: Grid) -> list[int]:
    """The buses that have a load in the case."""
    return grid.bus_number[grid.load_bus[grid.load_mw != 0]].tolist()


def listed_buses(grid: Grid) -> list[int]:
    """The same in the order in which the case lists its loads, if it has such a list."""
    return list(grid.listing.listed_loads or loaded_buses(grid))


def _by_titles(titles: list[str], grid: Grid) -> tuple[dict[int, int], dict[int, int]] | None:
    """The column of each load and of each generator, if the titles name buses and rows."""
    loads: dict[int, int] = {}
    gens: dict[int, int] = {}
    for column, title in enumerate(titles):
        match = TITLE.fullmatch(plain_title(title))
        if not match:
            return None
        (loads if match.group(1) else gens)[int(match.group(2))] = column
    known = set(loaded_buses(grid)) <= set(loads) <= set(grid.listing.all_buses)
    known = known and set(gens) <= set(grid.listing.gen_table)
    if not known or len(loads) + len(gens) < len(titles):
        return None
    return loads, {gen: gens[row] for gen, row in enumerate(grid.listing.gen_rows) if row in gens}


def _without_further_columns(titled: Titled, path: Path, grid: Grid) -> Titled:
    """If the titles name all loads and some generators, those with other titles are left out."""
    matches = [TITLE.fullmatch(plain_title(title)) for title in titled.titles]
    known = [column for column, match in enumerate(matches) if match]
    loads = sum(bool(match and match.group(1)) for match in matches)
    enough = len(loaded_buses(grid)) <= loads < len(known)
    return titled.only(known, path) if enough and len(known) < len(matches) else titled


def by_places(
    width: int, path: Path, grid: Grid, *choices: np.ndarray
) -> tuple[dict[int, int], dict[int, int]]:
    """The loads come first, in the order of the case. Then follow all generators, or one of these
    choices of them."""
    buses = listed_buses(grid)
    if buses != loaded_buses(grid) and len(buses) == len(loaded_buses(grid)):
        raise InputError(
            f"{grid.name} lists its loads in another order than its buses, so {path} needs titles "
            f"such as load_{buses[0]} and gen_{grid.listing.gen_rows[0]}"
        )
    gens = {len(choice): choice.tolist() for choice in (*choices, np.arange(grid.n_gen))}
    if width - len(buses) not in gens:
        then = "and may then have" if 0 in gens else "and then"
        raise InputError(
            f"{path} has {width} columns, and needs one for each of the {len(buses)} loads "
            f"{then} one for each of the {grid.n_gen} generators"
        )
    return (
        {bus: k for k, bus in enumerate(buses)},
        {gen: len(buses) + k for k, gen in enumerate(gens[width - len(buses)])},
    )


def _from_csv(path: Path, grid: Grid) -> ExamplesFile:
    sheet = read_sheet(path)
    titled = _without_further_columns(sheet.titled_rows(), path, grid)
    table = sheet.numbers(titled.rows)
    titles = titled.titles
    if titles and len(titles) != table.shape[1]:
        raise InputError(f"{path} has {table.shape[1]} values under {len(titles)} titles")
    places = [f"line {line}" for line, _ in titled.rows]

    def examples(grid: Grid, predicted: np.ndarray) -> Examples:
        columns = _by_titles(titles, grid) or by_places(table.shape[1], path, grid, predicted)
        missing = sorted(set(predicted.tolist()) - {grid.slack, *columns[1]})
        if missing:
            raise InputError(f"{path} has no column gen_{grid.listing.gen_rows[missing[0]]}")
        loads, dispatch = ({key: table[:, k] for key, k in kind.items()} for kind in columns)
        return Examples.of(path, places, grid, loads, dispatch)

    return examples


def from_instances(path: Path, pd: np.ndarray, pg: np.ndarray | None, grid: Grid) -> Examples:
    """From PGLearn's arrays, which are in per unit."""
    buses = listed_buses(grid)
    gens = [] if pg is None else list(grid.base_mva * pg.T)
    listed = grid.listing.gen_table
    if len(gens) == len(listed) > grid.n_gen:  # with those that are out of service
        gens = [mw for row, mw in zip(listed, gens, strict=True) if row in grid.listing.gen_rows]
    if pd.shape[1] != len(buses) or len(gens) not in (0, grid.n_gen):
        raise InputError(
            f"{path} has {pd.shape[1]} loads and {len(gens)} generators, and {grid.name} has "
            f"{len(buses)} and {grid.n_gen}; give the case.json that goes with it"
        )
    places = [f"example {k + 1}" for k in range(len(pd))]
    loads = dict(zip(buses, grid.base_mva * pd.T, strict=True))
    return Examples.of(path, places, grid, loads, dict(enumerate(gens)))


def _from_hdf5(path: Path) -> ExamplesFile:
    pd, pg = read_instances(path)
    doubt = ", and that pg holds your model's predictions, not the optima"
    return lambda grid, _: from_instances(path, pd, pg, grid)._replace(doubt=doubt)


def read_examples(path: Path, grid: Grid) -> ExamplesFile:
    return _from_hdf5(path) if path.suffix.lower() in (".h5", ".hdf5") else _from_csv(path, grid)
