"""ν_angle, against PYPOWER's power flows and on two buses worked by hand."""

import itertools

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf

import ac_grids
import opfcert
import routes
import tiny
from marks import slow


def with_angle_limits(seed):
    """It has phase shifters, and lines with one limit, with two and with none."""
    case, _, _, network = tiny.random_problem(seed)
    case["branch"][:2, 9] = 5.0, -5.0
    case["branch"][:, 11:13] = (-1, 0.5), (-360, 1), (-0.5, 360), (0, 0), (-2, 2)
    return case, network


def by_pypower(case, network, load_mw):
    """Each line's excess in degrees."""
    solved = {name: np.array(table, float) for name, table in case.items() if name != "version"}
    outputs = network.forward((load_mw / case["bus"][1:, 2] - 0.6) / 0.4)
    solved["bus"][1:, 2] = load_mw
    solved["gen"][1:, 1] = outputs * case["gen"][1:, 8]
    solved, _ = rundcpf(
        {**solved, "baseMVA": 100.0, "version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0)
    )
    start, end = case["branch"][:, :2].astype(int).T - 1
    angles = solved["bus"][start, 8] - solved["bus"][end, 8]
    low, high = case["branch"][:, 11:13].T
    return np.where(low < high, np.maximum(angles - high, low - angles), 0.0).clip(0)


@pytest.mark.parametrize("seed", [0, *slow(*range(1, 8))])
def test_each_line_of_the_dc_grid_lies_around_a_scan(seed):
    case, network = with_angle_limits(seed)
    found = routes.certify(routes.NO_ASCENT, case, network, metrics="angle", per_element=True)
    shares = np.array(list(itertools.product([0.6, 0.8, 1.0], repeat=3)))
    scanned = np.max([by_pypower(case, network, s * case["bus"][1:, 2]) for s in shares], axis=0)
    entries = found["angle"].elements
    for line, entry in zip([0, 1, 2, 4], entries, strict=True):
        witness = np.array(entry["witness_mw"] or case["bus"][1:, 2])
        at_witness = by_pypower(case, network, witness)[line]
        assert entry["lower"] == pytest.approx(at_witness, abs=1e-9)
        assert scanned[line] - 1e-9 <= entry["upper"] <= entry["lower"] + 1e-3
    assert found["angle"].lower > 0 and opfcert.check(found, case, network, solver="highs").ok
    case["branch"][0, 12] = 300  # the rating is tighter, so the fingerprint may stay as it is
    assert "angle_limits" in repr(opfcert.check(found, case, network))


@pytest.mark.parametrize(
    ("model", "degrees"), [("dc", np.rad2deg(0.48)), ("ac", np.rad2deg(np.arcsin(0.6)))]
)
def test_two_buses_worked_by_hand(model, degrees):
    """96 MW cross x = 0.5 p.u. On the AC grid the far end has 0.8 p.u., so sin θ = 0.48 / 0.8."""
    case = ac_grids.two_bus(96)
    case["branch"][0, 11:13] = -20, 20
    network = ac_grids.holding()
    if model == "dc":
        network = tiny.constant_network([0.0])
    found = opfcert.certify(case, network, model=model, require={"angle": 30}, metrics="angle")
    exact = opfcert.certify(case, network, model=model, metrics="angle")["angle"]
    assert (exact.lower, exact.status) == (pytest.approx(degrees - 20), "exact")
    assert exact.element == "line from bus 1 to bus 2, upper limit" and exact.unit == "°"
    assert found.gate == "proven" and found.to_dict()["format"] == 4
    assert opfcert.plot(found, case, network).axes


@pytest.mark.filterwarnings("ignore")
def test_a_gate_counts_float32():
    """At 100 MW the angle lies just on its limit. A large bias costs float32 its digits."""
    case = tiny.two_bus()
    case["branch"][0, 11:13] = -360, np.rad2deg((1 - 308 / 1024) * case["branch"][0, 3])
    numbers = {
        "0.weight": [[308]],
        "0.bias": [1e6],
        "1.weight": [[1 / 1024]],
        "1.bias": [-1e6 / 1024],
    }
    state = {key: np.float32(array) for key, array in numbers.items()}
    asked = {"activations": "none,none", "inputs": "mw", "outputs": "mw", "require": {"angle": 0}}
    assert opfcert.certify(case, state, float64=True, **asked).gate == "proven"
    assert opfcert.certify(case, state, **asked).gate == "undecided"
