"""The case.json of a PGLearn dataset, as MATPOWER's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.converted import (
    Converted,
    add_at_buses,
    number,
    split_charging,
    table_of,
)
from opfcert.formats.grids.costs import POLYNOMIAL
from opfcert.formats.grids.fields import Fields

# The fields of PGLearn's struct OPFData. Those without effect only repeat others, or bound reserves
# that are not required.
FIELDS = Fields(
    used="base_mva ref_bus gs bus_loads bus_gens pd pgmin pgmax gen_status c0 c1 c2 "
    "bus_fr bus_to g b gft bft smax dvamin dvamax branch_status",
    used_on_ac="bs vmin vmax qd qgmin qgmax gff bff gtt btt",
    without_effect="case N E G L A Ag vnom bus_arcs_fr bus_arcs_to gtf btf rmin rmax "
    "clique_decomposition",
    refused={"reserve_requirement": "a reserve requirement"},
)


def _owners(lists: list[list[int]], count: int) -> list[int]:
    """Turn the list of elements at each bus into the bus of each element. Both count from 1."""
    pairs = sorted((element, bus) for bus, there in enumerate(lists, 1) for element in there)
    if len(pairs) != count or [element for element, _ in pairs] != list(range(1, count + 1)):
        raise ValueError("a load or a generator is not at exactly one bus")
    return [bus for _, bus in pairs]


def _array(data: Mapping[str, Any], name: str) -> np.ndarray:
    """What only the AC model uses may be missing, and is then NaN."""
    if name not in data and name in FIELDS.used_on_ac.split():
        return np.array(np.nan)
    return np.array([number(x, f"entry {k} of {name}") for k, x in enumerate(data[name], 1)])


def _branches(data: Mapping[str, Any], base: float) -> tuple[np.ndarray, np.ndarray]:
    """The table, and each line's further admittances to earth.

    PGLearn holds each line's admittances, from which its tap and its charging follow.
    """

    def admittance(ends: str) -> np.ndarray:
        return _array(data, f"g{ends}") + 1j * _array(data, f"b{ends}")

    series = admittance("")
    with np.errstate(divide="ignore", invalid="ignore"):  # what is not finite is refused later
        impedance = 1 / series
        ratio = -np.conj(series / admittance("ft"))
    at_start = admittance("ff") * np.abs(ratio) ** 2 - series
    charging, to_earth = split_charging(np.array([at_start, admittance("tt") - series]))
    columns = {
        mp.F_BUS: _array(data, "bus_fr"),
        mp.T_BUS: _array(data, "bus_to"),
        mp.BR_R: impedance.real,
        mp.BR_X: impedance.imag,
        mp.BR_B: charging,
        mp.RATE_A: base * _array(data, "smax"),
        mp.TAP: np.abs(ratio).round(12),
        mp.SHIFT: np.angle(ratio, deg=True).round(10),
        mp.BR_STATUS: _array(data, "branch_status"),
        mp.ANGMIN: np.rad2deg(_array(data, "dvamin")),
        mp.ANGMAX: np.rad2deg(_array(data, "dvamax")),
    }
    return table_of(13, columns), to_earth


def from_pglearn(data: Mapping[str, Any], ac: bool) -> Converted:
    FIELDS.require_understood(data, "it", ac)
    base = number(data["base_mva"], "base_mva")
    loads = _owners(data["bus_loads"], len(data["pd"]))
    gen_buses = _owners(data["bus_gens"], len(data["pgmax"]))
    numbers = 1 + np.arange(len(data["gs"]))
    kinds = np.where(np.isin(numbers, gen_buses), mp.PV, mp.PQ)
    bus_columns = {
        mp.BUS_I: numbers,
        mp.BUS_TYPE: np.where(numbers == number(data["ref_bus"], "ref_bus"), mp.REFERENCE, kinds),
        mp.GS: base * _array(data, "gs"),
        mp.BS: base * _array(data, "bs"),
        mp.VMIN: _array(data, "vmin"),
        mp.VMAX: _array(data, "vmax"),
    }
    bus = table_of(13, bus_columns)
    add_at_buses(bus, mp.PD, loads, base * _array(data, "pd"))
    add_at_buses(bus, mp.QD, loads, base * _array(data, "qd") * np.ones(len(loads)))
    limits = {mp.PMAX: "pgmax", mp.PMIN: "pgmin", mp.QMAX: "qgmax", mp.QMIN: "qgmin"}
    gen = {column: base * _array(data, name) for column, name in limits.items()}
    gen |= {mp.GEN_BUS: np.array(gen_buses), mp.GEN_STATUS: _array(data, "gen_status")}
    costs = {0: np.full(len(gen_buses), POLYNOMIAL), 3: 3}
    costs |= {6 - power: _array(data, f"c{power}") / base**power for power in range(3)}
    branch, to_earth = _branches(data, base)
    tables = {
        "version": "2",
        "baseMVA": base,
        "bus": bus,
        "gen": table_of(21, gen),
        "branch": branch,
        "gencost": table_of(7, costs),
    }
    notes = ("The case comes from PGLearn.",)
    return Converted(
        tables, notes, "dc-powermodels", linear_on_dc=True, loads=tuple(loads), to_earth=to_earth
    )
