"""A pandapower network as MATPOWER's tables, through pandapower's own converter."""

import copy
import json
from collections import Counter
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.extras import not_installed
from opfcert.formats.advice import GRID_KINDS
from opfcert.formats.files import reading
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.converted import Converted
from opfcert.formats.grids.costs import PIECEWISE, POLYNOMIAL
from opfcert.formats.grids.pandapower_fields import in_service, require_understood
from opfcert.formats.grids.pandapower_limits import current_limits, ratings, voltage_limits
from opfcert.power.grid import is_fixed

_NET = ("pandapower.auxiliary", "pandapowerNet")
_TABLES = {("pandas", "DataFrame"), ("pandas.core.frame", "DataFrame")}
_VALUES = {("numpy", kind) for kind in ("bool", "bool_", "int32", "int64", "float64", "array")} | {
    ("builtins", kind) for kind in ("tuple", "set", "frozenset")
}
_DISPATCHED = ("ext_grid", "gen", "sgen", "load", "storage")
# For each kind, the converter's name for its map from elements to generators.
_LOOKUPS = {
    kind: kind + "_controllable" * (kind not in ("ext_grid", "gen")) for kind in _DISPATCHED
}
_MAX_INDEX = 10**8  # such a map has an entry for every index up to the highest
_NO_LIMIT_MW = 0.999e9  # the converter writes ±1e9 for a limit that is not given


def is_net(case: object) -> bool:
    return (type(case).__module__, type(case).__name__) == _NET


def _library(module: str) -> ModuleType:
    try:
        import_module("pandapower")
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"it is a pandapower network, but {not_installed('pandapower')}"
        ) from error


def _classes(text: str) -> Iterator[tuple[str, str]]:
    """Each class that pandapower would build from this JSON, the outermost last."""
    found: list[tuple[str, str]] = []

    def note(pairs: list[tuple[str, Any]]) -> None:
        fields = dict(pairs)
        if "_module" in fields or "_class" in fields:
            if len(fields) < len(pairs):
                raise ValueError("an object has the same key twice")
            kind = str(fields.get("_module")), str(fields.get("_class"))
            if kind in (_NET, *_TABLES) and isinstance(fields.get("_object"), str):
                found.extend(_classes(fields["_object"]))  # a table is JSON inside a string
            found.append(kind)

    json.loads(text, object_pairs_hook=note)
    yield from found


def net_from(text: str, path: Path) -> Any:
    with reading(path, "JSON"):
        classes = list(_classes(text))
    if classes[-1:] != [_NET]:
        raise InputError(
            f"{path} holds no case that we know, and no pandapower network; {GRID_KINDS}"
        )
    unsafe = sorted(set(classes) - {_NET} - _TABLES - _VALUES)
    if unsafe:
        module, name = unsafe[0]
        raise InputError(
            f"{path} holds a {module}.{name}, and loading that would run its code. Remove it, or "
            "load the file yourself and pass the network in Python"
        )
    load = _library("pandapower.file_io").from_json_string
    with reading(path, "a pandapower network"):
        return load(text, convert=True)


def _converted(net: Any) -> dict[str, Any]:
    for name in _DISPATCHED:  # the converter wants these columns, even if they state no limit
        for column in {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"} - set(net[name]):
            net[name][column] = np.nan
    for name in ("bus", *_DISPATCHED):
        if len(net[name]) and (index := net[name].index.max()) > _MAX_INDEX:
            raise InputError(f"{name} has the index {index}; the limit is {_MAX_INDEX}")
    convert = _library("pandapower.converter.pypower.to_ppc").to_ppc
    try:
        return convert(net, calculate_voltage_angles=True, init="flat", mode="opf")
    except Exception as error:
        raise InputError(f"pandapower cannot convert it ({error})") from error


def _drop_idle_costs(net: Any) -> int:
    """Keep the costs of the elements that became generators, and count the others. The converter
    would give those to the last generator."""
    costs = {name: net[name] for name in ("poly_cost", "pwl_cost")}
    dropped = 0
    _converted_without_costs(net)
    for name, table in costs.items():
        owners = zip(table["et"], table["element"], strict=True)
        dispatched = [_place_among_generators(net, *owner) >= 0 for owner in owners]
        net[name] = table[np.array(dispatched, bool)]
        dropped = dropped + dispatched.count(False)
    active = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    counts = Counter(
        owner for t in (net.poly_cost, active) for owner in zip(t["et"], t["element"], strict=True)
    )
    repeated = [owner for owner, count in counts.items() if count > 1]
    if repeated:
        kind, element = repeated[0]
        raise InputError(f"{kind} {element} has more than one cost")
    return dropped


def _converted_without_costs(net: Any) -> dict[str, Any]:
    net.poly_cost, net.pwl_cost = net.poly_cost.iloc[:0].copy(), net.pwl_cost.iloc[:0].copy()
    # Or else the converter says that it has made costs up.
    _library("pandapower.create").create_poly_cost(net, 0, "ext_grid", 0.0)
    return _converted(net)


def _bus_numbers(net: Any, count: int) -> np.ndarray:
    """The lowest index of the buses that each converted bus stands for. The converter's own
    buses, such as a transformer's star point, follow the highest index."""
    index = net.bus.index[net.bus["in_service"]].to_numpy()
    place = net._pd2ppc_lookups["bus"][index]
    numbers = np.full(count, np.inf)
    np.minimum.at(numbers, place[place < count], index[place < count])
    added = np.isinf(numbers)
    numbers[added] = net.bus.index.max() + 1 + np.arange(added.sum())
    return numbers


def _further_column(case: dict[str, Any], name: str) -> np.ndarray:
    """The converter gives such a column of the branches only if it is not all 0."""
    return np.zeros(len(case["branch"])) + np.real(case.get(f"branch_{name}", 0.0))


def _to_earth(case: dict[str, Any]) -> np.ndarray:
    """What each branch has besides its charging, as pandapower's `makeYbus` takes it."""
    conductance, more, unequal = (_further_column(case, n) for n in ("g", "g_asym", "b_asym"))
    return np.array([conductance, conductance + more + 1j * unequal]) / 2


def _require_plain_circuit(net: Any) -> None:
    """Refuse what a `Circuit` cannot hold."""
    links = in_service(net.impedance)
    one_way = links.index[(links.rft_pu != links.rtf_pu) | (links.xft_pu != links.xtf_pu)]
    if len(one_way):
        raise InputError(
            f"impedance {one_way[0]} differs between its two directions, which cannot be modelled"
        )
    sgen = in_service(net.sgen)
    outside = sgen.index[(sgen.q_mvar < sgen.min_q_mvar) | (sgen.q_mvar > sgen.max_q_mvar)]
    if len(outside):  # runpp takes the value, and runopp the limit
        raise InputError(f"the q_mvar of sgen {outside[0]} lies outside its own limits")


def _place_among_generators(net: Any, kind: str, index: int) -> int:
    """An element's place among the generators, from 0, or -1 if it has not become one."""
    places = net._pd2ppc_lookups.get(_LOOKUPS.get(kind))
    return int(places[int(index)]) if places is not None and 0 <= index < len(places) else -1


def _gen_table(net: Any, n_gen: int) -> tuple[int, ...]:
    """The external grids and generators in their own order, with those that are left out."""
    elements = [(kind, index) for kind in ("ext_grid", "gen") for index in net[kind].index]
    rows = [1 + _place_among_generators(net, *element) for element in elements]
    return (*rows, *range(max(rows) + 1, n_gen + 1))


def _listed_loads(net: Any, numbers: np.ndarray) -> tuple[tuple[int, ...], bool]:
    """The bus of each load that is supplied and not dispatched, and whether any row of the table
    is something else than the whole load of its bus."""

    def places_of(kind: str) -> np.ndarray:
        table = net[kind] if kind == "load" else in_service(net[kind])
        fixed = [_place_among_generators(net, kind, index) < 0 for index in table.index]
        return net._pd2ppc_lookups["bus"][table["bus"].to_numpy(int)[np.array(fixed, bool)]]

    places = places_of("load")
    others = np.concatenate([*map(places_of, ("sgen", "storage", "motor", "ward", "xward"))])
    supplied = (places >= 0) & (places < len(numbers))
    as_listed = net.load["in_service"].all() and (net.load["scaling"] == 1).all()
    buses = tuple(numbers[places[supplied]].astype(int).tolist())
    return buses, bool(np.isin(places, others).any() or not as_listed)


def _costs(rows: np.ndarray) -> np.ndarray:
    """Beside piecewise costs, the linear cost of a fixed generator comes as one point, twice."""
    if rows[0, 0] == PIECEWISE:
        for row in np.flatnonzero((rows[:, 3] == 2) & is_fixed(rows[:, 4], rows[:, 6])):
            rows[row, :5] = POLYNOMIAL, 0, 0, 1, rows[row, 5]
    return rows


def _notes(net: Any, n_bus: int, idle_costs: int) -> list[str]:
    notes = ["The case is what pandapower's converter makes of the network for an OPF."]
    live = net.bus.index[net.bus["in_service"]]
    cut_off = int((net._pd2ppc_lookups["bus"][live] >= n_bus).sum())
    if cut_off:
        notes.append(f"Left out with all that is on them, as not supplied: {cut_off} bus(es).")
    if idle_costs:
        notes.append(f"Left out, as their elements are not dispatched: {idle_costs} cost(s).")
    if len(net.get("controller", ())):
        notes.append("Controllers are not run.")
    return notes


def from_pandapower(net: Any, ac: bool) -> Converted:
    require_understood(net, ac)
    net = copy.deepcopy(net)  # the converter writes to it
    idle_costs = _drop_idle_costs(net)
    priced = len(net.poly_cost) or len(net.pwl_cost)
    case = _converted(net) if priced else _converted_without_costs(net)
    if ac:
        _require_plain_circuit(net)
    bus = case["bus"][:, :13]
    gen = case["gen"][:, :21]
    branch = case["branch"][:, :13].real
    if not len(bus):
        raise InputError("no bus is supplied; it needs an ext_grid, or a gen with slack=True")
    currents = current_limits(net, case) if ac else None
    branch[:, mp.RATE_A] = ratings(net, case)
    branch[:, [mp.RATE_B, mp.RATE_C]] = 0.0
    if ac:
        bus[:, mp.VMIN], bus[:, mp.VMAX] = voltage_limits(net, len(bus))
    columns = [mp.PMAX, mp.PMIN, mp.QMAX, mp.QMIN]
    limits = gen[:, columns].round(9)  # the converter widens each by 1e-10
    unlimited = np.abs(limits) >= _NO_LIMIT_MW
    gen[:, columns] = np.where(unlimited, np.copysign(np.inf, limits), limits)
    # The converter keeps one reference bus and demotes the others. We refuse them.
    bus[gen[case["internal"]["ref_gens"], mp.GEN_BUS].astype(int), mp.BUS_TYPE] = mp.REFERENCE
    numbers = _bus_numbers(net, len(bus))
    for table, columns in ((bus, [mp.BUS_I]), (gen, [mp.GEN_BUS]), (branch, [mp.F_BUS, mp.T_BUS])):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    tables = {"version": "2", "baseMVA": case["baseMVA"], "bus": bus, "gen": gen, "branch": branch}
    if priced:
        tables["gencost"] = _costs(case["gencost"])
    loads, shared_buses = _listed_loads(net, numbers)
    return Converted(
        tables,
        tuple(_notes(net, len(bus), idle_costs)),
        loads=loads,
        shared_buses=shared_buses,
        gen_table=_gen_table(net, len(gen)),
        current_limit=currents,
        to_earth=_to_earth(case),
    )
