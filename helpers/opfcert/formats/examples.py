"""Examples from the user's own code: a CSV file of loads, and the dispatch that goes with them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import Titled, plain_title, read_sheet
from opfcert.formats.files import require_size
from opfcert.power.grid import Grid

_TITLE = re.compile(r"(?:(load|pd|demand|bus)(?:bus)?|gen|generator|pg|dispatch)(\d{1,18})(?:mw)?")


class Examples(NamedTuple):
    path: Path
    lines: list[int]
    load_mw: np.ndarray
    dispatch: np.ndarray  # NaN for a generator that the file leaves out


def _by_titles(titles: list[str], grid: Grid) -> tuple[list[int], dict[int, int]] | None:
    """The column of each load and of each generator, if the titles name buses and rows."""
    loads: dict[int, int] = {}
    gens: dict[int, int] = {}
    for column, title in enumerate(titles):
        if not (match := _TITLE.fullmatch(plain_title(title))):
            return None
        (loads if match.group(1) else gens)[int(match.group(2))] = column
    known = set(loads) == set(grid.load_bus_numbers) and set(gens) <= set(grid.gen_rows)
    if not known or len(loads) + len(gens) < len(titles):
        return None
    return [loads[bus] for bus in grid.load_bus_numbers], {
        grid.gen_in_row(row): column for row, column in gens.items()
    }


def _without_further_columns(titled: Titled, path: Path, grid: Grid, predicted: int) -> Titled:
    """If the titles name all loads and enough generators, those with other titles are left out."""
    matches = [_TITLE.fullmatch(plain_title(title)) for title in titled.titles]
    known = [column for column, match in enumerate(matches) if match]
    loads = sum(bool(match and match.group(1)) for match in matches)
    enough = loads == grid.n_load and len(known) - loads >= max(predicted - 1, 1)
    return titled.only(known, path) if enough and len(known) < len(matches) else titled


def read_examples(path: Path, grid: Grid, predicted: np.ndarray) -> Examples:
    """Without titles such as load_5 and gen_2, the loads come first, in the order of the case.
    Then follow all generators, or the `predicted` ones."""
    sheet = read_sheet(path)
    titled = _without_further_columns(sheet.titled_rows(), path, grid, len(predicted))
    table, n = sheet.numbers(titled.rows), grid.n_load
    if not np.isfinite(table).all():
        raise InputError(f"{path} holds a value that is not a finite number")
    if titled.titles and len(titled.titles) != table.shape[1]:
        raise InputError(f"{path} has {table.shape[1]} values under {len(titled.titles)} titles")
    if (columns := _by_titles(titled.titles, grid)) is None:
        gens = {len(predicted): predicted.tolist(), grid.n_gen: list(range(grid.n_gen))}
        if table.shape[1] - n not in gens:
            raise InputError(
                f"{path} has {table.shape[1]} columns, and needs one for each of the {n} loads "
                f"and then one for each of the {grid.n_gen} generators"
            )
        columns = list(range(n)), {gen: n + k for k, gen in enumerate(gens[table.shape[1] - n])}
    load_columns, gen_columns = columns
    for gen in sorted(set(predicted.tolist()) - {grid.slack, *gen_columns}):
        raise InputError(f"{path} has no column gen_{grid.gen_rows[gen]}")
    require_size(8 * len(table) * grid.n_gen, f"{path}, with a column for each generator,")
    dispatch = np.full((len(table), grid.n_gen), np.nan)
    dispatch[:, list(gen_columns)] = table[:, list(gen_columns.values())]
    return Examples(path, [line for line, _ in titled.rows], table[:, load_columns], dispatch)
