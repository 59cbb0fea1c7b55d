"""The JSON cases of PowerModels and of PGLearn, as MATPOWER's tables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import require_count
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.costs import PIECEWISE, POLYNOMIAL

_NOT_MODELLED = {"dcline": "br_status", "storage": "status", "switch": "status"}


class JsonCase(NamedTuple):
    tables: dict[str, Any]
    origin: str
    loads: tuple[int, ...]  # the bus of each load that the file lists, with those of 0 MW


def _table(width: int, columns: Mapping[int, Any]) -> np.ndarray:
    arrays = {place: np.array(column, dtype=float) for place, column in columns.items()}
    table = np.zeros((len(arrays[0]), width))
    for place, array in arrays.items():
        if array.shape not in ((), (len(table),)):
            raise ValueError("the lists of one kind of element differ in length")
        table[:, place] = array
    return table


def _add_at_buses(bus: np.ndarray, column: int, numbers: Any, mw: Any) -> None:
    rows = {number: row for row, number in enumerate(bus[:, mp.BUS_I])}
    for number, value in zip(numbers, mw, strict=True):
        if number not in rows:
            raise InputError(f"a load or a shunt is at bus {number}, which does not exist")
        bus[rows[number], column] += value


def _owners(lists: list[list[int]], count: int) -> list[int]:
    """From the elements at each bus to the bus of each element. Both count from 1."""
    pairs = sorted((element, bus) for bus, there in enumerate(lists, 1) for element in there)
    if len(pairs) != count or [element for element, _ in pairs] != list(range(1, count + 1)):
        raise ValueError("a load or a generator is not at exactly one bus")
    return [bus for _, bus in pairs]


def _charging(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """From each line's two admittances to earth. NaN unless both are the same susceptance."""
    plain = np.abs([start.real, end.real, start.imag - end.imag]).max(axis=0) < 1e-9
    return np.where(plain, (start + end).imag.round(12), np.nan)


def _from_pglearn(data: Mapping[str, Any]) -> JsonCase:
    def array(name: str) -> np.ndarray:
        return np.array(data[name], dtype=float)

    def for_ac(name: str) -> np.ndarray:
        return np.array(data.get(name, np.nan), dtype=float)

    if data.get("reserve_requirement"):
        raise InputError("it has a reserve requirement, which cannot be modelled")
    base, numbers = float(data["base_mva"]), 1 + np.arange(len(data["gs"]))
    kinds = np.where(numbers == data["ref_bus"], mp.REFERENCE, mp.PQ)
    bus = _table(13, {mp.BUS_I: numbers, mp.BUS_TYPE: kinds, mp.GS: base * array("gs")})
    loads = _owners(data["bus_loads"], len(data["pd"]))
    _add_at_buses(bus, mp.PD, loads, base * array("pd"))
    gen = {mp.GEN_BUS: _owners(data["bus_gens"], len(data["pgmax"]))}
    bus[np.isin(numbers, gen[mp.GEN_BUS]) & (kinds == mp.PQ), mp.BUS_TYPE] = mp.PV
    bus[:, mp.BS], bus[:, mp.VMIN], bus[:, mp.VMAX] = (
        base * for_ac("bs"),
        for_ac("vmin"),
        for_ac("vmax"),
    )
    _add_at_buses(bus, mp.QD, loads, base * for_ac("qd") * np.ones(len(loads)))
    limits = {mp.PMAX: base * array("pgmax"), mp.PMIN: base * array("pgmin")}
    limits |= {
        mp.QMAX: base * for_ac("qgmax"),
        mp.QMIN: base * for_ac("qgmin"),
    }
    terms = {4: array("c2") / base**2, 5: array("c1") / base, 6: array("c0")}
    with np.errstate(divide="ignore", invalid="ignore"):  # what is not finite is refused later
        series = array("g") + 1j * array("b")
        impedance, ratio = 1 / series, -np.conj(series / (array("gft") + 1j * array("bft")))
    branch = {mp.F_BUS: data["bus_fr"], mp.T_BUS: data["bus_to"], mp.RATE_A: base * array("smax")}
    branch |= {
        mp.BR_R: impedance.real,
        mp.BR_X: impedance.imag,
        mp.BR_STATUS: data["branch_status"],
    }
    branch |= {mp.TAP: np.abs(ratio).round(12), mp.SHIFT: np.angle(ratio, deg=True).round(10)}
    own = [for_ac(f"g{end}") + 1j * for_ac(f"b{end}") for end in ("ff", "tt")]
    branch |= {mp.BR_B: _charging(own[0] * np.abs(ratio) ** 2 - series, own[1] - series)}
    branch |= {mp.ANGMIN: np.rad2deg(array("dvamin")), mp.ANGMAX: np.rad2deg(array("dvamax"))}
    tables = {"version": "2", "baseMVA": base, "bus": bus, "branch": _table(13, branch)}
    tables["gen"] = _table(21, {**gen, **limits, mp.GEN_STATUS: data["gen_status"]})
    tables["gencost"] = _table(7, {0: np.full(len(terms[6]), POLYNOMIAL), 3: 3, **terms})
    return JsonCase(tables, "PGLearn", tuple(loads))


def _costs(gens: list[Any], unit: float) -> np.ndarray | None:
    if not any("cost" in gen for gen in gens):
        return None
    require_count(most := max(len(gen["cost"]) for gen in gens), 1000, "a cost", "numbers")
    table = np.zeros((len(gens), 4 + most))
    for row, gen in zip(table, gens, strict=True):
        terms, piecewise = np.array(gen["cost"], dtype=float), gen["model"] == PIECEWISE
        if piecewise:
            terms[::2] *= unit
        else:
            terms /= unit ** np.arange(len(terms))[::-1]
        row[: 4 + len(terms)] = gen["model"], 0, 0, len(terms) / (1 + piecewise), *terms
    return table


def _from_powermodels(data: Mapping[str, Any]) -> JsonCase:
    """Each kind of element is in the order of its indices."""

    def elements(kind: str) -> list[Any]:
        return sorted(data.get(kind, {}).values(), key=lambda element: element["index"])

    def columns(kind: str, names: Mapping[int, str], unit: float = 1.0, **absent: float) -> Any:
        each = [absent | element for element in elements(kind)]
        return {k: unit * np.array([e[name] for e in each], float) for k, name in names.items()}

    for kind, status in _NOT_MODELLED.items():
        if any(element[status] for element in elements(kind)):
            raise InputError(f"its {kind} elements cannot be modelled; set them out of service")
    if not isinstance(data["per_unit"], bool):
        raise ValueError("per_unit must be true or false")
    base = float(data["baseMVA"])
    mw, degrees = (base, 180 / np.pi) if data["per_unit"] else (1.0, 1.0)
    names = {mp.BUS_I: "index", mp.BUS_TYPE: "bus_type", mp.VMIN: "vmin", mp.VMAX: "vmax"}
    bus = _table(13, columns("bus", names, vmin=np.nan, vmax=np.nan))
    if any(element.get("pd") or element.get("gs") for element in elements("bus")):
        raise InputError("its buses hold the loads, as before PowerModels 0.6; write it anew")
    for column, name in {mp.PD: "pd", mp.QD: "qd", mp.GS: "gs", mp.BS: "bs"}.items():
        kind = "load" if column in (mp.PD, mp.QD) else "shunt"
        on = [{"qd": np.nan, "bs": np.nan} | e for e in elements(kind) if e["status"]]
        _add_at_buses(bus, column, [e[f"{kind}_bus"] for e in on], [mw * e[name] for e in on])
    gen = columns("gen", {mp.GEN_BUS: "gen_bus", mp.GEN_STATUS: "gen_status"})
    gen |= columns("gen", {mp.PMAX: "pmax", mp.PMIN: "pmin"}, mw)
    gen |= columns("gen", {mp.QMAX: "qmax", mp.QMIN: "qmin"}, mw, qmax=np.nan, qmin=np.nan)
    gen |= columns("gen", {mp.VG: "vg"}, vg=np.nan)
    branch = columns("branch", {mp.F_BUS: "f_bus", mp.T_BUS: "t_bus", mp.BR_STATUS: "br_status"})
    branch |= columns("branch", {mp.BR_R: "br_r", mp.BR_X: "br_x", mp.TAP: "tap"}, tap=1.0)
    shunts = dict(enumerate(("g_fr", "b_fr", "g_to", "b_to")))
    to_earth = columns("branch", shunts, g_fr=0.0, g_to=0.0, b_fr=np.nan, b_to=np.nan)
    branch[mp.BR_B] = _charging(to_earth[0] + 1j * to_earth[1], to_earth[2] + 1j * to_earth[3])
    ratings = {mp.RATE_A: "rate_a", mp.RATE_B: "rate_b", mp.RATE_C: "rate_c"}
    branch |= columns("branch", ratings, mw, **dict.fromkeys(ratings.values(), 0.0))
    angles = {mp.SHIFT: "shift", mp.ANGMIN: "angmin", mp.ANGMAX: "angmax"}
    branch |= columns("branch", angles, degrees, **dict.fromkeys(angles.values(), 0.0))
    tables = {"version": "2", "baseMVA": base, "bus": bus, "gen": _table(21, gen)}
    tables |= {"branch": _table(13, branch), "gencost": _costs(elements("gen"), mw)}
    return JsonCase(tables, "PowerModels", tuple(int(e["load_bus"]) for e in elements("load")))


def json_case(data: Any) -> JsonCase | None:
    """None if it is of neither kind. PGLearn keeps the case under the key "data"."""
    if isinstance(data, dict) and isinstance(data.get("data"), dict):
        data = data["data"]
    if not isinstance(data, dict):
        return None
    if data.get("multinetwork") or data.get("conductors", 1) != 1:
        raise InputError("it holds several networks or conductors; write just one")
    if "bus_loads" in data:
        return _from_pglearn(data)
    return _from_powermodels(data) if "per_unit" in data and "bus" in data else None
