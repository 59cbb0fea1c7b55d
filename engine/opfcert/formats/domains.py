"""Load domains from CSV files: limits for each bus, or the inequalities of (11)."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import is_number, plain_title, read_sheet
from opfcert.formats.files import PathLike, name_as_text, require_size
from opfcert.formats.load_limits import read_limits_table
from opfcert.power.domain import PAPER_RANGE, Domain
from opfcert.power.grid import Grid
from opfcert.power.noise import Noise, noise_text

_LIMIT = r"(limit|rhs|bd?)(mw)?"


def _loads_at(buses: np.ndarray, grid: Grid, path: Path) -> list[int]:
    place: dict[float, int] = {bus: k for k, bus in enumerate(grid.load_bus_numbers)}
    for bus, count in zip(*np.unique(buses, return_counts=True), strict=True):
        if bus not in place:
            raise InputError(
                f"{path} names bus {bus:g}, which has no load in {grid.name}; "
                "to let one vary there, give it a row in --load-limits"
            )
        if count > 1:
            raise InputError(f"{path} names bus {bus:g} twice")
    return [place[bus] for bus in buses]


def read_load_limits(path: Path, grid: Grid) -> tuple[Grid, np.ndarray]:
    """The grid with a load at each listed bus, and rows of lower and upper limits in MW. They hold
    NaN for a load that is not listed."""
    table = read_limits_table(path)
    idle = ~table[:, 1:].any(axis=1) & np.isin(table[:, 0], grid.listing.all_buses)
    table = table[~idle | np.isin(table[:, 0], grid.load_bus_numbers)]
    unknown = np.setdiff1d(table[:, 0], grid.bus_number)
    if len(unknown):
        bus = unknown[0]
        raise InputError(f"{path} names bus {bus:g}, which {grid.name} does not have in service")
    grid = grid.with_loads_at(table[:, 0].astype(int).tolist())
    limits = np.full((2, grid.n_load), np.nan)
    limits[:, _loads_at(table[:, 0], grid, path)] = table[:, 1:].T
    return grid, limits


def read_polytope(path: Path, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A_d and b_d. Bus numbers title the columns of A_d, and `limit` that of b_d."""
    sheet = read_sheet(path)
    for at, (_, cells) in enumerate(sheet.rows):
        titles = [
            cell if is_number(cell) else plain_title(cell).removeprefix("bus") for cell in cells
        ]
        limit = [k for k, title in enumerate(titles) if re.fullmatch(_LIMIT, title)]
        others = [title for k, title in enumerate(titles) if k not in limit]
        if len(limit) == 1 and others and all(map(is_number, others)):
            table = sheet.numbers(
                [(sheet.rows[at][0], ["0"] * len(cells)), *sheet.rows[at + 1 :]], 0.0
            )
            break
    else:
        raise InputError(f"{path} needs a title row of bus numbers and the word limit")
    for line, cells in sheet.rows[at + 1 :]:
        if not cells[limit[0]]:
            raise InputError(f"{path}, line {line}: the limit is missing")
    if len(table) == 1:
        raise InputError(f"{path} holds no inequality")
    require_size(8 * len(table) * grid.n_load, f"{path}, with a column for each load,")
    matrix = np.zeros((len(table) - 1, grid.n_load))
    buses = np.array([float(title.replace(",", ".")) for title in others])
    matrix[:, _loads_at(buses, grid, path)] = np.delete(table[1:], limit[0], axis=1)
    return matrix, table[1:, limit[0]]


def load_domain(
    grid: Grid,
    *,
    load_range: tuple[float, float] | None = None,
    load_limits: PathLike | None = None,
    polytope: PathLike | None = None,
    max_total_load: float | None = None,
    load_noise: float | None = None,
) -> Domain:
    """The domain that the command line's options of the same names describe.

    With neither a range nor a file it is the paper's, 60 % to 100 % of each load. A file alone is
    the whole domain, so that no range which the user did not ask for makes it smaller.

    With `load_noise`, the range is that of one factor for all loads that no limits are given for.
    """
    files = load_limits is not None or polytope is not None
    if load_noise is not None and files and load_range is None:
        raise InputError("--load-noise needs the --load-range of the common factor")
    low, high = load_range or PAPER_RANGE
    limits = np.full((2, grid.n_load), np.nan)
    if load_limits is not None:
        grid, limits = read_load_limits(Path(load_limits), grid)
    listed = ~np.isnan(limits[0])
    everything = np.full(grid.n_load, np.inf)
    box = None if files and load_range is None else Domain.scaled(grid, low, high)
    noise = None if load_noise is None else Noise(grid.load_mw * ~listed, low, high, load_noise)
    if box is not None and noise is not None:
        box = replace(box, description=noise_text(low, high, noise.share)).with_noise(noise)
    if box is not None and not files and max_total_load is None:
        return box
    lower, upper = np.where(
        listed, limits, [box.lower, box.upper] if box else [-everything, everything]
    )
    matrix = np.zeros((0, grid.n_load))
    limit = np.zeros(0)
    parts = [box.description] if box else []
    if load_limits is not None:
        if box is None and polytope is None and not listed.all():
            raise InputError(
                f"{load_limits} has no row for bus {grid.load_bus_numbers[listed.argmin()]}; "
                "add one, or give the loads that it leaves out a --load-range"
            )
        name = name_as_text(Path(load_limits).name)
        parts = [f"the limits in {name}", *(f"else {part}" for part in parts)]
    if polytope is not None:
        matrix, limit = read_polytope(Path(polytope), grid)
        parts.append(f"the inequalities in {name_as_text(Path(polytope).name)}")
    if max_total_load is not None:
        matrix = np.vstack([matrix, np.ones(grid.n_load)])
        limit = np.append(limit, max_total_load)
        parts.append(f"at most {max_total_load:g} MW in all")
    domain = Domain.polytope(grid, matrix, limit, lower, upper, "; ".join(parts))
    added = grid.bus_number[grid.load_bus[grid.load_mw == 0]]
    domain = replace(domain, added_buses=tuple(added.tolist()))
    return domain if noise is None else domain.with_noise(noise)
