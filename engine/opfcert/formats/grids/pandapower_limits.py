"""The limits of a pandapower network, where its converter loses or changes them.

Each function takes the network after the converter has run on it.
"""

from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.grids import matrices as mp
from opfcert.formats.grids.pandapower_fields import in_service

BASE_KV = 9  # a column of MATPOWER's bus table


def voltage_limits(net: Any, n_bus: int) -> tuple[np.ndarray, np.ndarray]:
    """The limits of each converted bus: the narrowest of all its own buses and generators.

    The converter keeps those of only one of the buses that a switch joins, and puts a generator's
    set-point in their place. A bus that it adds, such as a transformer's star point, has no limits.
    """
    buses = in_service(net.bus)
    gens = in_service(net.gen)
    limits = np.zeros(n_bus), np.full(n_bus, np.inf)
    for column, limit, narrowest in zip(
        ("min_vm_pu", "max_vm_pu"), limits, (np.fmax, np.fmin), strict=True
    ):
        lacking = buses.index[buses.reindex(columns=[column])[column].isna()]
        if len(lacking):
            raise InputError(
                f"bus {lacking[0]} has no voltage limits; give each bus min_vm_pu and max_vm_pu"
            )
        for table, at in ((buses, buses.index), (gens, gens["bus"])):
            places = net._pd2ppc_lookups["bus"][at.to_numpy(int)]
            values = table.reindex(columns=[column])[column].to_numpy(float, na_value=np.nan)
            narrowest.at(limit, places[places < n_bus], values[places < n_bus])
    return limits


def ratings(net: Any, case: dict[str, Any]) -> np.ndarray:
    """Only lines, transformers and impedances have one; the others get a stand-in of 250 MW."""
    converted = case["internal"]["branch_is"]
    rated = np.zeros(len(converted), bool)
    for name, (start, end) in net._pd2ppc_lookups["branch"].items():
        rated[start:end] = name in ("line", "trafo", "trafo3w", "impedance")
    stated = case["branch"][:, mp.RATE_A].real
    return np.where(rated[converted] & ~np.isnan(stated), stated, 0.0)


def _rated_kv(net: Any, count: int) -> np.ndarray:
    """The voltage at which a branch's rating in MVA gives its current, for both of its ends.

    It is NaN where that is the bus's own, and 0 at a star point, where no current is measured.
    """
    kv = np.full((2, count), np.nan)
    three = net.trafo3w
    star = np.zeros(len(three))
    of_kinds = {
        "line": [net.bus["vn_kv"].loc[net.line["from_bus"]]] * 2,
        "trafo": [net.trafo["vn_hv_kv"], net.trafo["vn_lv_kv"]],
        "trafo3w": [
            np.concatenate([three["vn_hv_kv"], star, star]),
            np.concatenate([star, three["vn_mv_kv"], three["vn_lv_kv"]]),
        ],
    }
    for name, (start, end) in net._pd2ppc_lookups["branch"].items():
        kv[:, start:end] = of_kinds.get(name, np.nan)
    return kv


def current_limits(net: Any, case: dict[str, Any]) -> np.ndarray:
    """Each branch's limit in MVA at 1 p.u., with a row for each end.

    At them, `loading_percent` is at its maximum.
    """
    converted = case["internal"]["branch_is"]
    rating = ratings(net, case)
    ends = case["branch"][:, [mp.F_BUS, mp.T_BUS]].real.astype(int).T
    bus_kv = case["bus"][ends, BASE_KV]
    rated_kv = _rated_kv(net, len(converted))[:, converted]
    rated_kv = np.where(np.isnan(rated_kv), bus_kv, rated_kv)
    limited = (rating > 0) & (rated_kv > 0)
    return np.divide(rating * bus_kv, rated_kv, out=np.full(ends.shape, np.inf), where=limited)
