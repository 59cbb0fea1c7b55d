"""Small AC grids with two loads, and PYPOWER's power flow on them."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pypower.api import ppoption, runpf

import opfcert
import tiny
from opfcert.networks.network import Tail

LINES = [(1, 2), (2, 1), (2, 3), (3, 1), (3, 4), (4, 1), (4, 5), (5, 2)]


def with_ac_data(case, mvar, voltage=(0.9, 1.1), reactive=(-np.inf, np.inf)):
    case["bus"][:, 3], case["bus"][:, [7, 12, 11]] = mvar, (1.0, *voltage)
    case["gen"][:, [4, 3]], case["gen"][:, 5] = reactive, 1.0
    return case


def two_bus(load_mw):
    """A slack at 1 p.u. feeds a load with no reactive part through x = 0.5 p.u. So
    |V|⁴ - |V|² + (P / 200 MW)² = 0, and the nose lies at 100 MW."""
    case = tiny.make_case([0, load_mw], [(1, 0, 70, 10)], [(1, 2, 0.5, 80)])
    return with_ac_data(case, 0.0, (0.95, 1.05), (-10, 10))


def holding(voltage=1.0):
    """For `two_bus`."""
    return replace(tiny.constant_network([voltage]), voltage_outputs="all", input_buses="loads")


def random_case(seed):
    """With 2 + seed % 4 buses. It has taps, phase shifts, charging, shunts, parallel lines, and two
    generators at the slack's bus or at the next. Its limits are so tight that all of them break."""
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    loads = np.append(np.zeros(n - 2), rng.uniform(50, 90, 2))
    buses = [1, 1, 1] if n == 2 else [1, 2, 1 + seed // 4 % 2]
    lines = [
        (*ends, rng.uniform(0.1, 0.25), rng.uniform(8, 20)) for ends in LINES if max(ends) <= n
    ]
    case = tiny.make_case(loads, [(bus, 15, 40, 10) for bus in buses], lines)
    with_ac_data(case, loads * rng.uniform(-0.1, 0.5, n), (0.995, 1.005), (-1, 1))
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    bus[:, 1], bus[:, 4], bus[:, 5] = 1, rng.uniform(0, 3, n), rng.uniform(-5, 10, n)
    bus[np.array(buses) - 1, 1], bus[0, 1], gen[:, 5] = 2, 3, rng.uniform(0.99, 1.03, 3)
    branch[:, 2], branch[:, 4] = (
        rng.uniform(0.01, 0.06, len(branch)),
        rng.uniform(0, 0.1, len(branch)),
    )
    branch[1::2, 8] = rng.uniform(0.96, 1.04, len(branch) // 2)
    branch[1::3, 9] = rng.uniform(-3, 3, len(branch[1::3]))
    branch[:, 11:13] = np.resize([(-0.5, 1), (-0.2, 360), (-360, 0.3), (0, 0)], (len(branch), 2))
    return case


def random_network(seed, inputs=2, sigmoid=False):
    """From unit inputs to two dispatches in MW and three voltages."""
    plain = tiny.random_network(seed, [inputs, 4, 3, 5])
    factor, offset = np.array([60, 60, 0.06, 0.06, 0.06]), np.array([0, 0, 0.98, 0.98, 0.98])
    tail = Tail(np.array([sigmoid, False, sigmoid, sigmoid, False]), np.diag(factor), offset)
    weights = [*plain.weights[:-1], (3 if sigmoid else 1) * plain.weights[-1]]
    return replace(plain, weights=weights, outputs="mw", tail=tail, voltage_outputs="all")


class Flow(NamedTuple):
    """A row for each load."""

    dispatch: np.ndarray
    reactive: np.ndarray  # at each bus
    voltage: np.ndarray
    ends: np.ndarray  # in MVA: into each line's start, and then into each line's end
    angles: np.ndarray  # across each line, in degrees


def pypower_flow(case, mw, mvar, dispatch, voltage):
    """Each row becomes an island of one large case, since a call takes far longer than a solve."""
    count, n, top = len(mw), len(case["bus"]), case["bus"][:, 0].max()
    tables = {name: np.tile(case[name], (count, 1, 1)) for name in ("bus", "gen", "branch")}
    for name, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        tables[name][:, :, columns] += top * np.arange(count)[:, None, None]
    loaded = case["bus"][:, 2:4].any(axis=1)
    tables["bus"][:, loaded, 2], tables["bus"][:, loaded, 3] = mw, mvar
    places = {number: k for k, number in enumerate(case["bus"][:, 0])}
    at = np.eye(n)[[places[number] for number in case["gen"][:, 0]]]
    last = [np.flatnonzero(at @ row)[-1] for row in at]  # PYPOWER sorts the generators, unstably
    slack = np.argmax(at @ (case["bus"][:, 1] == 3))
    dispatch = np.where(np.arange(len(at)) == slack, 0.0, dispatch)
    tables["gen"][:, :, 1], tables["gen"][:, :, 5] = dispatch, voltage[:, last]
    tables["gen"][:, :, 3:5] = 1e3, -1e3
    flat = {name: table.reshape(-1, table.shape[2]) for name, table in tables.items()}
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11, PF_MAX_IT=30)
    solved, success = runpf(
        {"version": "2", "baseMVA": np.squeeze(case["baseMVA"]).item(), **flat}, options
    )
    assert success
    bus, gen, branch = (solved[name].reshape(count, len(case[name]), -1) for name in tables)
    dispatch[:, slack] = (gen[:, :, 1] - dispatch) @ at @ at[slack]
    ends = np.hstack(
        [branch[:, :, 13] + 1j * branch[:, :, 14], branch[:, :, 15] + 1j * branch[:, :, 16]]
    )
    start, end = ([places[number] for number in case["branch"][:, side]] for side in (0, 1))
    angles = (bus[:, start, 8] - bus[:, end, 8] + 180) % 360 - 180
    return Flow(dispatch, gen[:, :, 2] @ at, bus[:, :, 7], ends, angles)


def excesses(case, flow):
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    at = gen[:, [0]] == bus[:, 0]

    def outside(values, low, high):
        return np.maximum(values - high, low - values).max(axis=1, initial=0.0)

    ratings = np.tile(np.where(branch[:, 5] > 0, branch[:, 5], np.inf), 2)
    stated = branch[:, 11:13].any(axis=1)
    return {
        "gen": outside(flow.dispatch, gen[:, 9], gen[:, 8]),
        "reactive": outside(flow.reactive, gen[:, 4] @ at, gen[:, 3] @ at),
        "voltage": 100 * outside(flow.voltage, bus[:, 12], bus[:, 11]),
        "line": outside(np.abs(flow.ends), 0.0, ratings),
        "angle": outside(flow.angles[:, stated], *branch[stated, 11:13].T),
    }


def replayed(case, network, mw, mvar):
    """The metrics of a `random_network`, by PYPOWER."""
    full = case["bus"][case["bus"][:, 2:4].any(axis=1)][:, 2:4].T.ravel()
    shares = (np.hstack([mw, mvar]) / full)[:, : network.sizes[0]]
    outputs = network.forward((shares - 0.6) / 0.4)
    return excesses(
        case, pypower_flow(case, mw, mvar, np.insert(outputs[:, :2], 0, 0, 1), outputs[:, 2:])
    )


class Problem(NamedTuple):
    case: dict
    network: opfcert.Network
    scanned: dict  # the most of each metric


@functools.cache
def problem(seed, inputs=2, sigmoid=False, top=1.0):
    case, network = random_case(seed), random_network(seed, inputs, sigmoid)
    steps = np.linspace(0.6, top, 21 if inputs == 2 else 5)
    shares = np.stack(np.meshgrid(*[steps] * inputs), axis=-1).reshape(-1, inputs)
    mw, mvar = case["bus"][-2:, 2] * shares[:, :2], case["bus"][-2:, 3] * shares[:, -2:]
    return Problem(
        case, network, {m: v.max() for m, v in replayed(case, network, mw, mvar).items()}
    )


def assert_around_the_scan(found, case, network, scanned, exact=True):
    claims = found.guarantees
    mw, mvar = (
        np.array([getattr(g, f"witness_{unit}") for g in claims.values()])
        for unit in ("mw", "mvar")
    )
    values = replayed(case, network, mw, mvar)
    for k, (metric, claim) in enumerate(claims.items()):
        assert abs(claim.lower - values[metric][k]) < 1e-6, metric
        assert min(upper for *_, upper in claim.history) >= scanned[metric] - 1e-7, metric
        assert claim.sound and claim.upper < np.inf and (claim.status == "exact" or not exact), (
            metric
        )
