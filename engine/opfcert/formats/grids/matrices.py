"""A case's matrices bus, gen, branch and gencost, checked and reduced to what is in service."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from opfcert.errors import InputError
from opfcert.formats.files import require_count, require_size
from opfcert.formats.grids.matpower_fields import require_understood_case, require_understood_table
from opfcert.power.grid import is_fixed

MAX_ROWS = {"buses": 10_000, "generators": 10_000, "branches": 40_000}

# Columns of the MATPOWER case format, version 2. Those of the buses:
BUS_I = 0
BUS_TYPE = 1
PD = 2
GS = 4
# Of the generators:
GEN_BUS = 0
GEN_STATUS = 7
PMAX = 8
PMIN = 9
# Of the branches:
F_BUS = 0
T_BUS = 1
BR_X = 3
RATE_A = 5
TAP = 8
SHIFT = 9
BR_STATUS = 10
ANGMIN = 11
ANGMAX = 12
# Columns that only some options use:
BR_R = 2
RATE_B = 6
RATE_C = 7
# Columns that only the AC model uses:
QD = 3
BS = 5
VMAX = 11
VMIN = 12
QMAX = 3
QMIN = 4
VG = 5
BR_B = 4
# The types of a bus:
PQ = 1
PV = 2
REFERENCE = 3
ISOLATED = 4

_USED = {
    "bus": [BUS_I, BUS_TYPE, PD, GS],
    "gen": [GEN_BUS, GEN_STATUS, PMAX, PMIN],
    "branch": [F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS],
    "gencost": [0, 3],
    "dcline": [0, 1, 2],
}


@dataclass(frozen=True)
class Matrices:
    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    gencost: np.ndarray | None
    gen_rows: np.ndarray  # of each generator in the case's own table, from 1
    notes: tuple[str, ...]
    all_buses: tuple[int, ...]  # the numbers in the case's own table
    line_rows: tuple[int, ...]
    n_gen_rows: int  # in the case's own table
    prices_mvar: bool  # whether gencost has costs for reactive power too

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        return _positions(self.bus, numbers)


def _positions(bus: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    order = np.argsort(bus[:, BUS_I])
    return order[np.searchsorted(bus[order, BUS_I], numbers)]


def _table(case: Mapping[str, Any], name: str) -> np.ndarray:
    """A table whose used columns hold numbers; one without rows if the case lacks it."""
    used = _USED[name]
    require_size(8 * getattr(case.get(name), "size", 0), f"the {name} table")
    try:
        table = np.atleast_2d(np.array(case.get(name, []), dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} table is not a rectangle of numbers") from error
    if case.get(name) is None or table.size == 0:
        return np.zeros((0, max(used) + 1))
    if table.ndim != 2 or table.shape[1] <= max(used):
        raise InputError(f"the {name} table needs at least {max(used) + 1} columns")
    bad = ~np.isfinite(table)
    if name == "branch":
        bad[:, RATE_A] = ~(table[:, RATE_A] >= 0)
        bad[:, BR_STATUS] = ~np.isin(table[:, BR_STATUS], (0, 1))  # MATPOWER multiplies by it
    if name == "gen":  # a generator may have no limit
        bad[:, PMAX] = ~(table[:, PMAX] > -np.inf)
        bad[:, PMIN] = ~(table[:, PMIN] < np.inf)
    bad_cells = np.argwhere(bad[:, used])
    if len(bad_cells):
        row, column = bad_cells[0]
        value = table[row, used[column]]
        raise InputError(f"row {row + 1} of {name} holds {value} in column {used[column] + 1}")
    return table


def _is_version_1(case: Mapping[str, Any], gen: np.ndarray, branch: np.ndarray) -> bool:
    """Version 1 has solved flows in the columns where version 2 has the angle limits."""
    stated = np.ravel(case.get("version", [])).tolist()
    if stated and stated[0] is not None:
        version = (stated[0].decode() if isinstance(stated[0], bytes) else str(stated[0])).strip()
        if len(stated) > 1 or version.removesuffix(".0") not in ("1", "2"):
            raise InputError(f"its format has version {version!r}; versions 1 and 2 are read")
        return version.startswith("1")
    # The widths of each version's tables: unsolved, after a power flow, and after an OPF.
    gen_width = gen.shape[1]
    branch_width = branch.shape[1]
    if gen_width >= 21 or branch_width <= ANGMIN or branch_width in (13, 21):
        return False
    if (gen_width, branch_width) in ((10, 15), (14, 17)):
        return True
    raise InputError(
        "it states no version, so columns 12 and 13 of branch may be angle limits (version 2) "
        "or solved flows (version 1); set its field version"
    )


def _check_references(bus: np.ndarray, gen: np.ndarray, branch: np.ndarray) -> None:
    numbers, counts = np.unique(bus[:, BUS_I], return_counts=True)
    bad_numbers = numbers[(counts > 1) | (numbers % 1 != 0)]
    if len(bad_numbers):
        number = bad_numbers[0]
        raise InputError(f"bus number {number:g} is used twice or is not a whole number")
    unknown = bus[~np.isin(bus[:, BUS_TYPE], (PQ, PV, REFERENCE, ISOLATED))]
    if len(unknown):
        raise InputError(f"bus {unknown[0, BUS_I]:g} has the type {unknown[0, BUS_TYPE]:g}")
    for name, ends in (("gen", gen[:, [GEN_BUS]]), ("branch", branch[:, [F_BUS, T_BUS]])):
        unknown = np.argwhere(~np.isin(ends, numbers))
        if len(unknown):
            row, column = unknown[0]
            raise InputError(
                f"row {row + 1} of {name} names bus {ends[row, column]:g}, which does not exist"
            )


def _energised(bus: np.ndarray, gen: np.ndarray, branch: np.ndarray, ac: bool) -> np.ndarray:
    """The buses of the one island that has generation or demand."""
    start, end = (_positions(bus, branch[:, side]) for side in (F_BUS, T_BUS))
    links = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(len(bus), len(bus)))
    island = connected_components(links, directed=False)[1]
    producing = gen[gen[:, [PMIN, PMAX]].any(axis=1), GEN_BUS]
    active = bus[:, [PD, GS, QD] if ac else [PD, GS]].any(axis=1) | np.isin(
        bus[:, BUS_I], producing
    )
    if not active.any():
        raise InputError("no load and no generator is in service")
    main = island == np.bincount(island[active]).argmax()
    islanded = bus[active & ~main, BUS_I]
    if len(islanded):
        number = islanded[0]
        raise InputError(
            f"bus {number:g} lies on an island with load or generation of its own; "
            "certify each island as a case, or give its buses type 4 to leave them out"
        )
    return main


def _require_one_reference(bus: np.ndarray) -> None:
    """MATPOWER and pandapower fix the angle of each one, so that each takes a part of the load."""
    references = bus[bus[:, BUS_TYPE] == REFERENCE, BUS_I]
    if len(references) > 1:
        raise InputError(
            f"it has {len(references)} reference buses "
            f"({', '.join(f'{number:g}' for number in references[:10])}), and only one angle can "
            "be fixed; give the others type 2, or in pandapower make them a gen"
        )


def in_service(case: Mapping[str, Any], ac: bool = False) -> Matrices:
    bus, gen, branch, gencost, dcline = (_table(case, name) for name in _USED)
    for name, table in (("bus", bus), ("gen", gen)):
        if not len(table):
            raise InputError(f"the {name} table is missing or empty")
    if case.get("branch") is None:
        raise InputError("the branch table is missing")
    for things, table in zip(MAX_ROWS, (bus, gen, branch), strict=True):
        require_count(len(table), MAX_ROWS[things], "it", things)
    try:
        (base_mva,) = np.ravel(np.array(case["baseMVA"], dtype=float))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError("baseMVA is missing or is not one number") from error
    if not 0 < base_mva < np.inf:
        raise InputError(f"baseMVA is {base_mva:g}; it must be positive")
    in_service = dcline[dcline[:, 2] > 0, :2]
    if len(in_service):
        start, end = in_service[0]
        raise InputError(f"the DC line from bus {start:g} to bus {end:g} cannot be modelled")
    require_understood_case(case, ac)
    if len(gencost) not in (0, len(gen), 2 * len(gen)):  # a second half prices reactive power
        raise InputError(f"gencost has {len(gencost)} rows for {len(gen)} generators")
    _check_references(bus, gen, branch)
    notes = []
    if _is_version_1(case, gen, branch):
        branch = branch[:, :ANGMIN]
        notes.append("The case has MATPOWER's version 1, which holds no angle limits.")
    noise = is_fixed(gen[:, PMIN], gen[:, PMAX])
    gen[noise, PMIN], gen[noise, PMAX] = np.sort(gen[noise][:, [PMIN, PMAX]]).T

    def attached(buses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = buses[:, BUS_I]
        return (
            (gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], numbers),
            (branch[:, BR_STATUS] != 0) & np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1),
        )

    live = bus[bus[:, BUS_TYPE] != ISOLATED]
    gen_on, branch_on = attached(live)
    live = live[_energised(live, gen[gen_on], branch[branch_on], ac)]
    gen_on, branch_on = attached(live)
    dropped = {
        "buses": len(bus) - len(live),
        "generators": int((~gen_on).sum()),
        "branches": int((~branch_on).sum()),
        "DC lines": len(dcline),
    }
    left_out = ", ".join(f"{name}: {count}" for name, count in dropped.items() if count)
    if left_out:
        notes.append(f"Left out as isolated or out of service: {left_out}.")
    _require_one_reference(live)
    gen_rows = 1 + np.flatnonzero(gen_on)
    line_rows = 1 + np.flatnonzero(branch_on)
    require_understood_table("bus", bus, 1 + np.arange(len(bus)), ac)
    require_understood_table("gen", gen[gen_on], gen_rows, ac)
    require_understood_table("branch", branch[branch_on], line_rows, ac)
    return Matrices(
        base_mva=float(base_mva),
        bus=live,
        gen=gen[gen_on],
        branch=branch[branch_on],
        gencost=gencost[: len(gen)][gen_on] if len(gencost) else None,
        gen_rows=gen_rows,
        notes=tuple(notes),
        all_buses=tuple(bus[:, BUS_I].astype(int).tolist()),
        line_rows=tuple(line_rows.tolist()),
        n_gen_rows=len(gen),
        prices_mvar=bool(gencost[len(gen) :, 4:].any()),
    )
