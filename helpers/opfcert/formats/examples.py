"""Examples from the user's own code: loads, and the dispatch that goes with them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import Titled, plain_title, read_sheet
from opfcert.formats.files import require_size
from opfcert.formats.pglearn_data import read_instances
from opfcert.power.grid import Grid

_TITLE = re.compile(r"(?:(load|pd|demand|bus)(?:bus)?|gen|generator|pg|dispatch)(\d{1,18})(?:mw)?")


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
        """From a column for each of some buses, and of some of the grid's generators."""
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


def _loaded(grid: Grid) -> list[int]:
    """The buses that have a load in the case."""
    return grid.bus_number[grid.load_bus[grid.load_mw != 0]].tolist()


def _by_titles(titles: list[str], grid: Grid) -> tuple[dict[int, int], dict[int, int]] | None:
    """The column of each load and of each generator, if the titles name buses and rows."""
    loads: dict[int, int] = {}
    gens: dict[int, int] = {}
    for column, title in enumerate(titles):
        if not (match := _TITLE.fullmatch(plain_title(title))):
            return None
        (loads if match.group(1) else gens)[int(match.group(2))] = column
    known = set(_loaded(grid)) <= set(loads) <= set(grid.all_buses) and set(gens) <= set(
        grid.gen_rows
    )
    if not known or len(loads) + len(gens) < len(titles):
        return None
    return loads, {grid.gen_in_row(row): column for row, column in gens.items()}


def _without_further_columns(titled: Titled, path: Path, grid: Grid, predicted: int) -> Titled:
    """If the titles name all loads and enough generators, those with other titles are left out."""
    matches = [_TITLE.fullmatch(plain_title(title)) for title in titled.titles]
    known = [column for column, match in enumerate(matches) if match]
    loads = sum(bool(match and match.group(1)) for match in matches)
    enough = loads >= len(_loaded(grid)) and len(known) - loads >= max(predicted - 1, 1)
    return titled.only(known, path) if enough and len(known) < len(matches) else titled


def _from_csv(path: Path, grid: Grid, predicted: np.ndarray) -> Examples:
    """Without titles such as load_5 and gen_2, the loads come first, in the order of the case.
    Then follow all generators, or the `predicted` ones."""
    sheet = read_sheet(path)
    titled = _without_further_columns(sheet.titled_rows(), path, grid, len(predicted))
    table, n = sheet.numbers(titled.rows), len(buses := grid.listed_loads or _loaded(grid))
    if titled.titles and len(titled.titles) != table.shape[1]:
        raise InputError(f"{path} has {table.shape[1]} values under {len(titled.titles)} titles")
    if (columns := _by_titles(titled.titles, grid)) is None:
        gens = {len(predicted): predicted.tolist(), grid.n_gen: list(range(grid.n_gen))}
        if table.shape[1] - n not in gens:
            raise InputError(
                f"{path} has {table.shape[1]} columns, and needs one for each of the {n} loads "
                f"and then one for each of the {grid.n_gen} generators"
            )
        columns = (
            {bus: k for k, bus in enumerate(buses)},
            {gen: n + k for k, gen in enumerate(gens[table.shape[1] - n])},
        )
    for gen in sorted(set(predicted.tolist()) - {grid.slack, *columns[1]}):
        raise InputError(f"{path} has no column gen_{grid.gen_rows[gen]}")
    loads, dispatch = ({key: table[:, k] for key, k in kind.items()} for kind in columns)
    return Examples.of(path, [f"line {line}" for line, _ in titled.rows], grid, loads, dispatch)


def _from_hdf5(path: Path, grid: Grid) -> Examples:
    pd, pg = (grid.base_mva * array.T for array in read_instances(path))
    buses = grid.listed_loads or _loaded(grid)
    if len(pd) != len(buses) or len(pg) != grid.n_gen:
        raise InputError(
            f"{path} has {len(pd)} loads and {len(pg)} generators, and {grid.name} has "
            f"{len(buses)} and {grid.n_gen}; give the case.json that goes with it"
        )
    places = [f"example {k + 1}" for k in range(pd.shape[1])]
    examples = Examples.of(
        path, places, grid, dict(zip(buses, pd, strict=True)), dict(enumerate(pg))
    )
    return examples._replace(doubt=", and that pg holds your model's predictions, not the optima")


def read_examples(path: Path, grid: Grid, predicted: np.ndarray) -> Examples:
    if path.suffix.lower() in (".h5", ".hdf5"):
        return _from_hdf5(path, grid)
    return _from_csv(path, grid, predicted)
