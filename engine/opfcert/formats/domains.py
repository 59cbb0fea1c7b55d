"""Load domains from CSV files: limits for each bus, the inequalities of (11), or past loads."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import Row, is_number, plain_title, read_sheet
from opfcert.formats.files import PathLike, name_as_text, require_size
from opfcert.formats.load_limits import read_limits_table
from opfcert.formats.load_tables import read_load_table
from opfcert.power.domain import PAPER_RANGE, Domain
from opfcert.power.grid import Grid
from opfcert.power.history import Enclosure, enclosure, held_out_share, history_text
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
    for at, row in enumerate(sheet.rows):
        cells = row.cells
        titles = [
            cell if is_number(cell) else plain_title(cell).removeprefix("bus") for cell in cells
        ]
        limit = [k for k, title in enumerate(titles) if re.fullmatch(_LIMIT, title)]
        others = [title for k, title in enumerate(titles) if k not in limit]
        if len(limit) == 1 and others and all(map(is_number, others)):
            zeros = Row.of(row.line, ["0"] * len(cells))  # every row must be as wide as the titles
            table = sheet.numbers([zeros, *sheet.rows[at + 1 :]], 0.0)
            break
    else:
        raise InputError(f"{path} needs a title row of bus numbers and the word limit")
    for row in sheet.rows[at + 1 :]:
        if not row.cells[limit[0]]:
            raise InputError(f"{path}, line {row.line}: the limit is missing")
    if len(table) == 1:
        raise InputError(f"{path} holds no inequality")
    require_size(8 * len(table) * grid.n_load, f"{path}, with a column for each load,")
    matrix = np.zeros((len(table) - 1, grid.n_load))
    buses = np.array([float(title.replace(",", ".")) for title in others])
    matrix[:, _loads_at(buses, grid, path)] = np.delete(table[1:], limit[0], axis=1)
    return matrix, table[1:, limit[0]]


def _around(path: Path, grid: Grid, margin: float) -> tuple[Grid, Enclosure, str]:
    """The grid with a load at each bus of the history, its enclosure, and that in words."""
    if not 0 <= margin < np.inf:
        raise InputError("--history-margin must be a finite share, 0 or more")
    table = read_load_table(path, grid)
    load_mw = table.load_mw
    require_size(16 * table.grid.n_load**2, f"the domain of {path}")
    share = held_out_share(load_mw, margin)
    text = history_text(len(load_mw), name_as_text(path.name), margin, share)
    return table.grid, enclosure(load_mw, margin), text


def _cut(
    grid: Grid, whole: Enclosure, texts: list[str], polytope: PathLike | None, cap: float | None
) -> Domain:
    """What a file of inequalities and a cap on the total load leave of the whole."""
    matrix, limit, lower, upper = whole
    if polytope is not None:
        rows, ends = read_polytope(Path(polytope), grid)
        matrix = np.vstack([matrix, rows])
        limit = np.append(limit, ends)
        texts = [*texts, f"the inequalities in {name_as_text(Path(polytope).name)}"]
    if cap is not None:
        matrix = np.vstack([matrix, np.ones(grid.n_load)])
        limit = np.append(limit, cap)
        texts = [*texts, f"at most {cap:g} MW in all"]
    domain = Domain.polytope(grid, matrix, limit, lower, upper, "; ".join(texts))
    added = grid.bus_number[grid.load_bus[grid.load_mw == 0]]
    return replace(domain, added_buses=tuple(added.tolist()))


def load_domain(
    grid: Grid,
    *,
    load_range: tuple[float, float] | None = None,
    load_limits: PathLike | None = None,
    polytope: PathLike | None = None,
    max_total_load: float | None = None,
    load_noise: float | None = None,
    load_history: PathLike | None = None,
    history_margin: float | None = None,
) -> Domain:
    """The domain that the command line's options of the same names describe.

    With neither a range nor a file it is the paper's, 60 % to 100 % of each load. A file alone is
    the whole domain, so that no range which the user did not ask for makes it smaller.

    With `load_noise`, the range is that of one factor for all loads that no limits are given for.

    `load_history` is a table of past loads. The domain holds each of its rows and little else, and
    `history_margin` moves each of its faces out by that share of its range.
    """
    if load_history is not None:
        if (load_range, load_limits, load_noise) != (None, None, None):
            raise InputError(
                "--load-history gives each load its range; leave out --load-range, --load-limits "
                "and --load-noise"
            )
        grid, enclosed, text = _around(Path(load_history), grid, history_margin or 0.0)
        return _cut(grid, enclosed, [text], polytope, max_total_load)
    if history_margin is not None:
        raise InputError("--history-margin widens a --load-history, and there is none")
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
    parts = [box.description] if box else []
    if load_limits is not None:
        if box is None and polytope is None and not listed.all():
            raise InputError(
                f"{load_limits} has no row for bus {grid.load_bus_numbers[listed.argmin()]}; "
                "add one, or give the loads that it leaves out a --load-range"
            )
        name = name_as_text(Path(load_limits).name)
        parts = [f"the limits in {name}", *(f"else {part}" for part in parts)]
    boxed = Enclosure(np.zeros((0, grid.n_load)), np.zeros(0), lower, upper)
    domain = _cut(grid, boxed, parts, polytope, max_total_load)
    return domain if noise is None else domain.with_noise(noise)
