"""The JSON case of PowerModels, as MATPOWER's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import require_count
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.converted import (
    Converted,
    add_at_buses,
    number,
    split_charging,
    table_of,
)
from opfcert.formats.grids.costs import PIECEWISE
from opfcert.formats.grids.fields import Fields

# The names are those of PowerModels' "Network Data Format", and of its reader for MATPOWER's files.
CASE = Fields(
    used="baseMVA per_unit bus load shunt gen branch dcline storage switch multinetwork conductors",
    without_effect="name version source_type source_version description basic_network areas "
    "ne_branch time_elapsed",
    refused={"reserve_requirement": "a reserve requirement"},
)
_NAMES = "source_id name "
ELEMENTS = {
    "bus": Fields(
        used="index bus_type",
        used_on_ac="vmin vmax",
        without_effect=_NAMES + "bus_i bus_name area zone base_kv vm va lam_p lam_q lam_kcl_r "
        "lam_kcl_i mu_vmax mu_vmin",
        refused={"pd qd gs bs": "a load or a shunt of its own, as before PowerModels 0.6"},
    ),
    "load": Fields(used="index load_bus status pd", used_on_ac="qd", without_effect=_NAMES),
    "shunt": Fields(used="index shunt_bus status gs", used_on_ac="bs", without_effect=_NAMES),
    "gen": Fields(
        used="index gen_bus gen_status pmin pmax model cost",
        used_on_ac="qmin qmax vg",
        without_effect=_NAMES + "pg qg pg_cost mbase ncost startup shutdown ramp_agc ramp_10 "
        "ramp_30 ramp_q apf rmin rmax mu_pmax mu_pmin mu_qmax mu_qmin",
        refused_on_ac={"pc1 pc2 qc1min qc1max qc2min qc2max": "a PQ capability curve"},
    ),
    "branch": Fields(
        used="index f_bus t_bus br_status br_r br_x tap shift rate_a rate_b rate_c angmin angmax",
        used_on_ac="g_fr b_fr g_to b_to",
        without_effect=_NAMES + "transformer pf qf pt qt mu_sf mu_st mu_angmin mu_angmax",
        refused={"c_rating_a c_rating_b c_rating_c": "a limit on its current"},
    ),
}
_STATUS = {"gen": "gen_status", "branch": "br_status", "dcline": "br_status"}
_NOT_MODELLED = ("dcline", "storage", "switch")


class _Elements:
    """The elements of one kind, in the order of their indices."""

    def __init__(self, data: Mapping[str, Any], kind: str):
        self.kind = kind
        by_key = data.get(kind, {})
        indices = {key: number(e["index"], f"index of {kind} {key}") for key, e in by_key.items()}
        self.each = [by_key[key] for key in sorted(by_key, key=indices.__getitem__)]

    def column(self, name: str, absent: float | None = None) -> np.ndarray:
        """`absent` stands in where the field is left out. Without it, the field is needed."""
        values = []
        for element in self.each:
            owner = f"{self.kind} {element['index']}"
            if name not in element and absent is None:
                raise InputError(f"{owner} has no {name}")
            values.append(number(element.get(name, absent), f"{name} of {owner}"))
        return np.array(values, float)

    @property
    def in_service(self) -> np.ndarray:
        if self.kind == "bus":
            return self.column("bus_type") != mp.ISOLATED
        return self.column(_STATUS.get(self.kind, "status")) != 0


def _require_understood(data: Mapping[str, Any], ac: bool) -> None:
    CASE.require_understood(data, "it", ac)
    for kind in _NOT_MODELLED:
        elements = _Elements(data, kind)
        live = elements.column("index")[elements.in_service]
        if len(live):
            raise InputError(f"{kind} {live[0]:g} cannot be modelled; set it out of service")
    for kind, fields in ELEMENTS.items():
        elements = _Elements(data, kind)
        for element, in_service in zip(elements.each, elements.in_service, strict=True):
            if in_service:
                fields.require_understood(element, f"{kind} {element['index']}", ac)
    if not isinstance(data["per_unit"], bool):
        raise ValueError("per_unit must be true or false")


def _costs(gens: _Elements, unit: float) -> np.ndarray | None:
    if not any("cost" in gen for gen in gens.each):
        return None
    most = max(len(gen.get("cost") or ()) for gen in gens.each)
    require_count(most, 1000, "a cost", "numbers")
    table = np.zeros((len(gens.each), 4 + most))
    for row, gen, model in zip(table, gens.each, gens.column("model"), strict=True):
        given = gen["cost"] if isinstance(gen["cost"], list) else [None]
        terms = np.array([number(term, f"a cost of gen {gen['index']}") for term in given])
        if model == PIECEWISE:
            terms[::2] *= unit
        else:
            terms /= unit ** np.arange(len(terms))[::-1]
        count = len(terms) / 2 if model == PIECEWISE else len(terms)
        row[: 4 + len(terms)] = model, 0, 0, count, *terms
    return table


def _bus_table(data: Mapping[str, Any], mw: float) -> np.ndarray:
    buses = _Elements(data, "bus")
    columns = {
        mp.BUS_I: buses.column("index"),
        mp.BUS_TYPE: buses.column("bus_type"),
        mp.VMIN: buses.column("vmin", np.nan),
        mp.VMAX: buses.column("vmax", np.nan),
    }
    table = table_of(13, columns)
    for kind, column, name, absent in (
        ("load", mp.PD, "pd", None),
        ("load", mp.QD, "qd", np.nan),
        ("shunt", mp.GS, "gs", None),
        ("shunt", mp.BS, "bs", np.nan),
    ):
        elements = _Elements(data, kind)
        on = elements.in_service
        at = elements.column(f"{kind}_bus")
        values = elements.column(name, absent)
        add_at_buses(table, column, at[on], mw * values[on])
    return table


def _gen_table(gens: _Elements, mw: float) -> np.ndarray:
    columns = {
        mp.GEN_BUS: gens.column("gen_bus"),
        mp.GEN_STATUS: gens.column("gen_status"),
        mp.PMAX: mw * gens.column("pmax"),
        mp.PMIN: mw * gens.column("pmin"),
        mp.QMAX: mw * gens.column("qmax", np.nan),
        mp.QMIN: mw * gens.column("qmin", np.nan),
        mp.VG: gens.column("vg", np.nan),
    }
    return table_of(21, columns)


def _to_earth(lines: _Elements, end: str) -> np.ndarray:
    return lines.column(f"g_{end}", 0.0) + 1j * lines.column(f"b_{end}", np.nan)


def _branch_table(lines: _Elements, charging: np.ndarray, mw: float, degrees: float) -> np.ndarray:
    columns = {
        mp.F_BUS: lines.column("f_bus"),
        mp.T_BUS: lines.column("t_bus"),
        mp.BR_STATUS: lines.column("br_status"),
        mp.BR_R: lines.column("br_r"),
        mp.BR_X: lines.column("br_x"),
        mp.BR_B: charging,
        mp.TAP: lines.column("tap", 1.0),
    }
    for column, name in {mp.RATE_A: "rate_a", mp.RATE_B: "rate_b", mp.RATE_C: "rate_c"}.items():
        columns[column] = mw * lines.column(name, 0.0)
    for column, name in {mp.SHIFT: "shift", mp.ANGMIN: "angmin", mp.ANGMAX: "angmax"}.items():
        columns[column] = degrees * lines.column(name, 0.0)
    return table_of(13, columns)


def from_powermodels(data: Mapping[str, Any], ac: bool) -> Converted:
    _require_understood(data, ac)
    base = number(data["baseMVA"], "baseMVA")
    mw, degrees = (base, 180 / np.pi) if data["per_unit"] else (1.0, 1.0)
    gens = _Elements(data, "gen")
    lines = _Elements(data, "branch")
    charging, to_earth = split_charging(np.array([_to_earth(lines, end) for end in ("fr", "to")]))
    tables = {
        "version": "2",
        "baseMVA": base,
        "bus": _bus_table(data, mw),
        "gen": _gen_table(gens, mw),
        "branch": _branch_table(lines, charging, mw, degrees),
        "gencost": _costs(gens, mw),
    }
    loads = tuple(_Elements(data, "load").column("load_bus").astype(int).tolist())
    notes = ("The case comes from PowerModels.",)
    return Converted(tables, notes, "dc-powermodels", loads=loads, to_earth=to_earth)
