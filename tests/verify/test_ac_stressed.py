"""AC guarantees with heavy exports and near collapse, against dense scans with PYPOWER."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import ac_grids
import opfcert
import routes
import whole_state
from marks import slow

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]

BARE = replace(routes.NO_ASCENT, samples_of_ranges=0)
LOW = {"exports": 0.6, "collapse": 0.9}  # each load's least share
NEAR = 0.93  # of the load at the nose


def plain(case, seed, _):
    """The network, and its set-points at some loads."""
    network = replace(ac_grids.random_network(seed), input_buses="loads")

    def setpoints(mw, _):
        outputs = network.forward((mw / case["bus"][-2:, 2] - 0.6) / 0.4)
        return np.insert(outputs[:, :2], 0, 0, 1), outputs[:, 2:]

    return network, setpoints


def a_whole_state(case, seed, folder):
    run = whole_state.saved(folder / "net.onnx", case, seed)

    def setpoints(mw, mvar):
        return whole_state.setpoints(case, np.array([*map(run, mw, mvar)]))

    return opfcert.load_network(folder / "net.onnx", **whole_state.TIE), setpoints


def to_earth(case, seed):
    """Each end of each line gets an admittance of its own."""
    conductance, susceptance = np.random.default_rng(seed).random((2, 2 * len(case["branch"])))
    return 0.03 * conductance + 0.1j * (susceptance - 0.5)


def by_pypower(case, earth, setpoints, mw, mvar):
    """PYPOWER's lines have no such admittances. So they go to the buses as shunts, and what they
    draw is added to the lines' flows."""
    bus, branch = case["bus"].copy(), case["branch"]
    ends = branch[:, :2].T.ravel().astype(int) - 1
    taps = np.append(np.where(branch[:, 8], branch[:, 8], 1), np.ones(len(branch)))
    shunts = 100 * earth / taps**2
    np.add.at(bus[:, 4:6], ends, np.column_stack([shunts.real, shunts.imag]))
    flow = ac_grids.pypower_flow(case | {"bus": bus}, mw, mvar, *setpoints(mw, mvar))
    flow = flow._replace(ends=flow.ends + shunts.conj() * flow.voltage[:, ends] ** 2)
    return ac_grids.excesses(case, flow), flow


def scale_to_the_nose(case, earth, setpoints):
    """Raise the loads for as long as PYPOWER solves the heaviest, and then step back."""
    loads = case["bus"][-2:, 2:4]
    for factor in 1.5, 1.1, 1.02:
        try:
            while True:
                loads *= factor
                by_pypower(case, earth, setpoints, *loads.T[:, None])
        except AssertionError:
            loads /= factor
    loads *= NEAR


KINDS = {"plain": plain, "to earth": plain, "a whole state": a_whole_state}
FIRST = [(1, "exports", "a whole state"), (2, "collapse", "to earth")]
MORE = [each for each in itertools.product(range(1, 6), LOW, KINDS) if each not in FIRST]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "stress", "kind"), [*FIRST, *slow(*MORE)])
def test_each_bracket_lies_around_a_dense_scan(seed, stress, kind, tmp_path):
    case = ac_grids.random_case(seed)
    earth = to_earth(case, seed) * (kind == "to earth")
    network, setpoints = KINDS[kind](case, seed, tmp_path)
    if stress == "exports":
        case["bus"][:, 2:4] *= -3
    else:
        scale_to_the_nose(case, earth, setpoints)
    grid = opfcert.load_case(case, model="ac", slack=1)
    grid = replace(grid, circuit=replace(grid.circuit, to_earth=earth))
    domain = opfcert.Domain.scaled(grid, LOW[stress], 1.0)
    found = routes.certify(BARE, grid, network, domain=domain, gap=0.02)

    inputs = network.sizes[0]
    steps = np.linspace(LOW[stress], 1.0, 21 if inputs == 2 else 4)
    shares = np.array([*itertools.product(steps, repeat=inputs)])
    claims = found.guarantees.values()
    mw = np.vstack([[g.witness_mw for g in claims], grid.load_mw * shares[:, :2]])
    mvar = np.vstack([[g.witness_mvar for g in claims], grid.load_mvar * shares[:, -2:]])
    values, flow = by_pypower(case, earth, setpoints, mw, mvar)
    for k, (metric, claim) in enumerate(found.guarantees.items()):
        rounding = 1e-2 if network.float32 else 1e-6
        assert claim.lower == pytest.approx(values[metric][k], abs=rounding), metric
        assert min(upper for *_, upper in claim.history) >= values[metric].max() - rounding, metric
        assert claim.upper <= claim.lower + 0.02 * max(claim.lower, 1), metric
    assert found.power_flow["lowest_voltage"] <= flow.voltage.min() and found["angle"].lower > 5
    assert stress == "collapse" or flow.dispatch[:, 0].min() < -300
