"""Repairs, outages and the noise domain at given loads, by brute force and without opfcert."""

import copy

import numpy as np
from pypower.api import ppoption, rundcpf

from scan import Scan


def repaired(kind, p, demand, low, high):
    """By bisection on η or on s. The demand is a column."""
    if kind is None:
        return p
    way = np.where(p.sum(axis=1, keepdims=True) < demand, high, low) - p
    way *= np.sign(way.sum(axis=1, keepdims=True))

    def moved(step):
        return p + step * way if kind == "proportional" else np.clip(p + step, low, high)

    least, most = -1e4 + 0 * demand, 1e4 + 0 * demand
    for _ in range(80):
        short = moved(step := (least + most) / 2).sum(axis=1, keepdims=True) < demand
        least, most = np.where(short, step, least), np.where(short, most, step)
    return moved(step)


def without_line(case, row):
    return case | {"branch": np.delete(case["branch"], row, axis=0)}


def metrics(case, p, loads, repair=None):
    """`p` is a network's own dispatch of all generators, and the first is the slack."""
    scan, demand = Scan(case), loads.sum(axis=1, keepdims=True)
    made = repaired(repair, p, demand, scan.low, scan.high)
    found = scan.metrics(made[:, 1:], loads)
    rest = demand[:, 0] - made.sum(axis=1)
    dispatch = made + np.outer(rest, np.arange(p.shape[1]) == 0)
    each = (Scan(without_line(case, row)) for row in range(len(case["branch"])))
    overloads = [after.excesses(dispatch, loads)[1] for after in each]
    found |= {"balance": np.abs(rest), "outage": np.max(overloads, axis=0, initial=0.0)}
    branch = case["branch"]
    angles = np.rad2deg((dispatch @ scan.on_gens.T - loads @ scan.on_loads.T) * branch[:, 3] / 100)
    beyond = np.maximum(angles - branch[:, 12], branch[:, 11] - angles)
    return found | {"angle": beyond[:, branch[:, 11:13].any(axis=1)].max(axis=1, initial=0.0)}


def noisy_loads(base, low, high, noise, count):
    """A grid on the common factor and on each of two loads' own."""
    own = np.linspace(1 - noise, 1 + noise, count // 3)
    common, *each = np.meshgrid(np.linspace(low, high, count), own, own)
    return np.stack([common * factor for factor in each], axis=-1).reshape(-1, 2) * base


def pypower_flows(case, dispatch, load_mw, lost=None):
    at = copy.deepcopy(case)
    at["gen"], at["bus"] = at["gen"].astype(float), at["bus"].astype(float)
    at["bus"][at["bus"][:, 2] != 0, 2], at["gen"][:, 1] = load_mw, dispatch
    if lost is not None:
        at["branch"][lost, 10] = 0
    solved, success = rundcpf(at, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return solved["branch"][:, 13]
