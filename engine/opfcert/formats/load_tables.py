"""A user's table of loads, with or without times and dispatches: `--load-history` and `--data`.

No network confirms how such a table is read, as it does for examples. So each column must be
understood.
"""

import re
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.columns import Columns, by_places, loaded_buses, meaning_of, the_layout
from opfcert.formats.csv_files import Row, Sheet, Titled, is_number, plain_title, read_sheet
from opfcert.formats.examples import Examples, from_instances
from opfcert.formats.load_limits import OTHER_UNIT
from opfcert.formats.pglearn_data import read_instances
from opfcert.networks import setpoints
from opfcert.power.ac.loads import Loads
from opfcert.power.dc.samples import OwnData
from opfcert.power.grid import Grid

MIN_ROWS = 10
PLAUSIBLE = (0.05, 20.0)  # the usual total load, over that of the case
MAX_IMBALANCE = 0.25  # of the demand, which the losses of an AC grid stay far below
ROUNDING_MVAR = 0.02  # of a table with two decimals
_OWN_UNITS = {"reactive": "mvar", "voltages": "pu"}
_TIME_TITLE = re.compile(
    r"(utc|local)?(date|time|datetime|timestamp|timestep|step|snapshots?|period|interval|hour"
    r"|hourofyear|hourending|minute|day|week|month|year|t|h|index|sample|scenario|id)(utc|local)?"
)
_TIME = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}:\d\d.*")


def _whole(number: str) -> str:
    """A bus's number may have passed through a column of floats."""
    return re.sub(r"[.,]0*$", "", number)


def _has_bus_titles(cells: list[str], grid: Grid) -> bool:
    """Bare numbers are titles if they are different buses, and most of those have a load."""
    numbers = [_whole(cell) for cell in cells if is_number(cell)]
    words = [plain_title(cell) for cell in cells if not is_number(cell)]
    if not all(map(str.isdecimal, numbers)) or any(map(_TIME.fullmatch, cells)):
        return False
    buses = set(map(int, numbers))
    loaded = set(loaded_buses(grid))
    counted = [int(number) for number in numbers] == list(range(1, len(numbers) + 1))
    named = len(buses) == len(numbers) and 2 * len(buses & loaded) > max(len(loaded), len(buses))
    return bool(numbers) and (named or any(words) or (counted and len(numbers) > 2))


def _titled(sheet: Sheet, grid: Grid) -> Titled:
    """With each bare bus number among the titles spelt out."""
    rows = sheet.rows
    at = next((k for k, row in enumerate(rows) if any(map(is_number, row.cells))), None)
    if at is not None and _has_bus_titles(rows[at].cells, grid):
        cells = rows[at].cells
        titles = [f"load_{_whole(cell)}" if is_number(cell) else cell for cell in cells]
        rows = [*rows[:at], Row.of(rows[at].line, titles), *rows[at + 1 :]]
    return Sheet(sheet.path, rows, sheet.delimiter, sheet.comments).titled_rows()


def _is_time(column: int, title: str, rows: list[Row]) -> bool:
    cells = (row.cells[column] for row in rows if column < row.width)
    return bool(_TIME_TITLE.fullmatch(plain_title(title))) or all(map(_TIME.fullmatch, cells))


def _without_times(titled: Titled, path: Path) -> Titled:
    if not titled.rows:
        raise InputError(f"{path} holds no numbers")
    titles = titled.titles or [""] * titled.rows[0].width
    kept = [k for k, title in enumerate(titles) if not _is_time(k, title, titled.rows)]
    if not kept:
        raise InputError(f"{path} holds no column of loads")
    named = titled._replace(titles=[title or "-" for title in titles]).only(kept, path)
    return named if titled.titles else named._replace(titles=[])


def _by_titles(titles: list[str], grid: Grid, path: Path) -> Columns:
    columns = Columns({}, {}, {}, {})
    for column, title in enumerate(titles):
        meaning = meaning_of(title, grid)
        if meaning is None or (meaning[0] in ("loads", "gens") and OTHER_UNIT.search(title)):
            on_ac = ", or it has one such as qd_5 or vm_1" * grid.physics.has_voltages
            raise InputError(
                f"{path}: the title {title[:40]!r} is not understood; a column holds times, or MW "
                f"under a title such as load_{loaded_buses(grid)[0]} or gen_1{on_ac}"
            )
        kind, number = meaning
        if getattr(columns, kind).setdefault(number, column) != column:
            raise InputError(f"{path} has two columns for {title[:40]!r}")
    missing = [bus for bus in loaded_buses(grid) if bus not in columns.loads]
    if missing:
        raise InputError(f"{path} has no column for the load at bus {missing[0]}")
    unknown = [f"generator {row}" for row in columns.gens if row not in grid.listing.gen_table]
    unknown += [f"bus {bus}" for bus in columns.voltages if bus not in grid.listing.all_buses]
    if unknown:
        raise InputError(f"{path} names {unknown[0]}, which {grid.name} does not have")
    return columns


def _counts(column: np.ndarray) -> bool:
    """Whether these are whole numbers that mostly rise by one step, as hours do."""
    steps = np.diff(column)
    usual = np.median(steps) if len(steps) else 0.0
    return bool(usual > 0 and (steps == usual).mean() > 0.5 and (column == column.round()).all())


def _by_places(table: np.ndarray, grid: Grid, path: Path) -> Columns:
    """A first column that counts the rows is left out, unless it may be a load as well."""
    every = np.arange(grid.n_gen)
    gens = [every, np.delete(every, grid.slack), every[:0]]
    reactive = [False, True] if grid.physics.has_voltages else [False]
    width = table.shape[1]
    layouts = by_places(grid, gens, reactive)
    widths = [layout.width for layout in layouts]
    if not _counts(table[:, 0]) or width - 1 not in widths:
        return the_layout(layouts, width, path, grid)
    if width in widths:
        raise InputError(
            f"{path}: its first column may count the rows or hold a load; give the columns titles "
            f"such as hour, load_{loaded_buses(grid)[0]} and gen_{grid.listing.gen_rows[0]}"
        )
    return the_layout(by_places(grid, gens, reactive, first=1), width - 1, path, grid)


def _require_usual_units(titled: Titled, grid: Grid, path: Path) -> None:
    """The text above the numbers may name Mvar and p.u. only if some column has those."""
    if any("mw" in plain_title(title) for title in titled.titles):
        return
    meanings = filter(None, (meaning_of(title, grid) for title in titled.titles))
    own = {_OWN_UNITS.get(kind) for kind, _ in meanings}
    for unit in OTHER_UNIT.finditer(titled.preamble):
        if plain_title(unit.group()) not in own:
            raise InputError(f"{path} speaks of {unit.group()!r}, and the loads must be in MW")


def _from_csv(path: Path, grid: Grid) -> Examples:
    sheet = read_sheet(path)
    titled = _without_times(_titled(sheet, grid), path)
    _require_usual_units(titled, grid, path)
    is_titled = titled.titles != [str(k) for k in range(len(titled.titles))]
    by_titles = _by_titles(titled.titles, grid, path) if is_titled else None
    table = sheet.numbers(titled.rows)
    columns = by_titles or _by_places(table, grid, path)
    return Examples.of(path, [f"line {row.line}" for row in titled.rows], grid, table, columns)


def _require_mw(table: Examples) -> None:
    """A table in kW or per unit would pass for one of other loads."""
    path, places, grid, load_mw, dispatch, _, voltage, _ = table
    usual = float(np.median(np.abs(load_mw).sum(axis=1)))
    in_case = float(np.abs(grid.load_mw).sum())
    if not PLAUSIBLE[0] * in_case <= usual <= PLAUSIBLE[1] * in_case:
        raise InputError(
            f"{path}: its loads add up to about {usual:.4g}, and those of {grid.name} to "
            f"{in_case:.4g} MW; they must be in MW"
        )
    beyond = np.fmax(dispatch - grid.gen_max, grid.gen_min - dispatch)
    missed = np.abs(dispatch.sum(axis=1) - grid.demand(load_mw))
    wrong = np.fmax(np.fmax.reduce(beyond, axis=1), missed) > MAX_IMBALANCE * usual
    if wrong.any():
        raise InputError(
            f"{path}, {places[wrong.argmax()]}: the dispatch is far from any that serves these "
            "loads; it must be in MW, in the order of the case"
        )
    low, high = setpoints.PLAUSIBLE
    wrong = ((voltage < low) | (voltage > high)).any(axis=1)
    if wrong.any():
        raise InputError(f"{path}, {places[wrong.argmax()]}: the voltages must be in p.u.")


def _require_reactive_kept(table: Examples, independent: bool) -> None:
    """A domain or a training that follows the power factors would lose any other reactive load."""
    if table.load_mvar is None:
        return
    loads = Loads(table.grid, independent)
    kept = loads.split(loads.joined(table.load_mw, table.load_mvar if independent else None))[1]
    lost = np.argwhere(np.abs(kept - table.load_mvar) > ROUNDING_MVAR)
    if len(lost):
        row, load = lost[0]
        raise InputError(
            f"{table.path}, {table.places[row]}: bus {table.grid.load_bus_numbers[load]} has "
            f"{table.load_mvar[row, load]:.6g} Mvar, and here it can only have the "
            f"{kept[row, load]:.6g} Mvar that follow from the case; leave the reactive loads out"
        )


def read_load_table(path: Path, grid: Grid, independent: bool = False) -> Examples:
    """Its grid has a load at each bus at which some row has one.

    `independent` says whether the reactive loads may vary by themselves.
    """
    if path.suffix.lower() in (".h5", ".hdf5"):
        table = from_instances(path, read_instances(path, grid.physics), grid)
    else:
        table = _from_csv(path, grid)
    if len(table.places) < MIN_ROWS:
        raise InputError(f"{path} has {len(table.places)} rows of loads, and needs {MIN_ROWS}")
    _require_mw(table)
    _require_reactive_kept(table, independent)
    return table


def read_own_data(path: Path, grid: Grid, independent: bool = False) -> OwnData:
    table = read_load_table(path, grid, independent)
    added = sorted(set(table.grid.load_bus_numbers) - set(grid.load_bus_numbers))
    if added:
        raise InputError(f"{path} has a load at bus {added[0]}, and the domain has none there")
    return OwnData(table.load_mw, table.dispatch, table.load_mvar, table.voltage)
