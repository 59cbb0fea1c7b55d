"""Labels and recipes on the AC grid, held against PYPOWER."""

import os
import signal
import sys
import threading
from unittest import mock

import numpy as np
import pytest
from pypower.api import ppoption, runopf
from scipy.io import savemat

import ac_grids
import opfcert
import tiny
from independent import in_float32
from marks import slow
from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.formats.grids.cases import read_tables
from opfcert.learning.hard_loads import kink_loads
from opfcert.learning.tuning import ROUNDS
from opfcert.networks.network import Scale
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import all_sides
from opfcert.power.ac.loads import usual_mvar
from opfcert.power.ac.opf import Starts, optimal_setpoints
from opfcert.search.engine import Engine

pytestmark = [pytest.mark.heavy]

SMALL = ["--model", "ac", "--threads", "1", "--hidden", "8", "--sparsity", "0", "--samples", "200"]


def lossy(load_mw=100):
    """The cheap slack fills a line of 80 MVA, and the generator at the load makes the rest."""
    case = ac_grids.with_ac_data(tiny.two_bus(), [0, 30], (0.95, 1.05), (-15, 30))
    case["branch"][0, 2], case["bus"][1, 1:3] = 0.03, (2, load_mw)
    return case


@pytest.mark.parametrize("costs", ["quadratic", "piecewise"])
def test_the_optimum_against_pypower(costs):
    case = read_tables("case9")
    if costs == "piecewise":
        case["gencost"] = np.array(
            [[1.0, 0, 0, 3, 0, 0, 90, 900 * k, 300, 9000] for k in (1, 1.5, 2)]
        )
        case["gencost"][2] = 2, 0, 0, 3, 0.1, 5, 0, 0, 0, 0  # PYPOWER fails without a polynomial
    grid = opfcert.load_case(case, model="ac")
    (found,) = optimal_setpoints(Equations(grid), grid.load_mw[None])
    expected = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert grid.curves.each(found[:3]).sum() == pytest.approx(expected["f"], rel=1e-5)
    assert found[3:] == pytest.approx(expected["gen"][:, 5], abs=2e-3)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("case14_ieee", 2178.08),
        *slow(("case30", 8208.51), ("case39", 138415.56), ("case57", 37589.34)),
        *slow(("case118", 97213.61), ("case300", 565219.97)),
    ],
)
def test_the_costs_of_pglibs_cases(name, cost):
    grid = opfcert.load_case(name, model="ac")
    (found,) = optimal_setpoints(Equations(grid), grid.load_mw[None])
    assert found[: grid.n_gen] @ grid.cost == pytest.approx(cost, rel=3e-6)


def test_a_reserve_is_kept_where_it_can_be_and_gives_way_where_it_must():
    equations = Equations(grid := opfcert.load_case(lossy(), model="ac"))
    sides, loads = all_sides(equations), np.array([[100.0], [122.0], [140.0]])
    labels = optimal_setpoints(equations, loads, 10.0 * sides.is_norm)
    solution = newton.solve(equations, np.hstack([loads, usual_mvar(grid, loads), labels]))
    room = -sides.excess(solution.values)[:, sides.is_norm].max(axis=1)
    assert 7 < room[0] <= 10.001 and 0 < room[1] < 7 and np.isnan(labels[2]).all()


def test_a_start_at_the_last_solution_gives_the_same_labels():
    """The reserves grow, then other limits get them, and one load never has a solution."""
    equations = Equations(opfcert.load_case(lossy(), model="ac"))
    sides, loads, starts = all_sides(equations), np.array([[90.0], [140.0], [122.0]]), Starts()
    for reserves in (2.0 * sides.is_norm, 10.0 * sides.is_norm, 3.0 * (sides.metric == "reactive")):
        found = optimal_setpoints(equations, loads, reserves, starts=starts)
        expected = optimal_setpoints(equations, loads, reserves)
        assert found == pytest.approx(expected, abs=1e-3, nan_ok=True)
        assert sorted(map(bool, starts.by_load.values())) == [False, True, True]


def test_loads_whose_own_starts_all_fail_get_the_same_labels():
    equations = Equations(opfcert.load_case(lossy(), model="ac"))
    loads, starts = np.linspace(80, 110, 10)[:, None], Starts()
    expected = optimal_setpoints(equations, loads, starts=starts)
    for start in starts.by_load.values():
        start["x0"] = np.full_like(start["x0"], np.nan)
    assert optimal_setpoints(equations, loads, starts=starts) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_labels_do_not_depend_on_the_number_of_jobs():
    equations = Equations(grid := opfcert.load_case("case9", model="ac"))
    loads = opfcert.Domain.scaled(grid).sample(120, np.random.default_rng(0))
    assert (
        optimal_setpoints(equations, loads) == optimal_setpoints(equations, loads, jobs=2)
    ).all()


@pytest.mark.slow
def test_ctrl_c_within_ipopt_ends_the_labelling():
    equations = Equations(grid := opfcert.load_case("case30", model="ac"))
    loads = opfcert.Domain.scaled(grid).sample(2000, np.random.default_rng(0))
    optimal_setpoints(equations, loads[:1])  # builds the problem
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for delay in (0.1, 0.2, 0.3):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                optimal_setpoints(equations, loads)
    finally:
        signal.signal(signal.SIGINT, usual)


def test_without_casadi_training_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(opfcert.InputError, match=r"install the extra \[ac\]"):
        optimal_setpoints(Equations(opfcert.load_case(lossy(), model="ac")), np.ones((1, 1)))


@pytest.mark.parametrize("by_second_tries", [False, True])
@pytest.mark.parametrize("height", [0, 25])
def test_a_round_finds_a_narrow_peak_that_no_climb_can(height, by_second_tries, monkeypatch):
    """The dear generator makes 30 MW, but `height` less within 0.001 MW of a load of 95.5 MW."""
    grid = opfcert.load_case(lossy(), model="ac")
    lesson = FeasibleAc(grid, domain := opfcert.Domain.scaled(grid), 10)
    weights = [np.ones((1, 3)), np.outer([-1, 2, -1], [1000 * height, 0, 0])]
    biases = [-95.5 + np.array([1e-3, 0, -1e-3]), [30, 1.016, 0.99]]
    plain = Scale(np.zeros(1), np.ones(1)), Scale(np.zeros(3), np.ones(3))
    network = lesson.network((weights, biases), *plain)
    lesson._climbed = lambda *_: (np.zeros(0, int), [], np.zeros(0))
    if by_second_tries:  # every limit has held before, and no first try gets any work
        lesson._work, lesson._cleared = 0.0, set(lesson.places)
        tuning = ROUNDS._replace(sizing_work=0.0, nearly_proven_mw=np.inf)
        monkeypatch.setattr("opfcert.feasible.proofs.ROUNDS", tuning)
    # Such a peak is too steep for float32.
    with mock.patch("opfcert.networks.float32.FLOAT32_ROUNDING", 1e-15):
        last = lesson.examined(network, grid, domain, Engine(), np.random.default_rng(0))
    peaks = {round(breach.load_mw[0], 2) for breach in last.breaches if breach.broken}
    assert peaks == ({95.5} if height else set())
    assert (last.brackets["line"] == [0, 0]) == (not height)


def test_the_climbs_find_a_corner_that_no_sample_meets():
    """There one neuron lifts the voltage at bus 8, whose generator then makes too many Mvar."""
    case, rng = read_tables("case14_ieee"), np.random.default_rng(0)
    grid = opfcert.load_case("case14_ieee", model="ac")
    lesson = FeasibleAc(grid, domain := opfcert.Domain.scaled(grid), 10)
    signs = rng.choice([-1.0, 1.0], grid.n_load)
    corner, weight = np.where(signs > 0, domain.upper, domain.lower), signs / domain.width
    weights = [weight[:, None], 0.1 * np.eye(6)[[5]]]
    biases = [np.array([0.5 - corner @ weight]), np.array([30.0, 1, 1, 1, 1, 1])]
    plain = (Scale(np.zeros(n), np.ones(n)) for n in (grid.n_load, 6))
    network = lesson.network((weights, biases), *plain)
    assert (network.forward(domain.sample(20_000, rng))[:, 5] == 1).all()

    rows, summits, heights = lesson._climbed(network, domain, rng)
    sides = lesson.sides.only(rows)
    (k,) = np.flatnonzero((sides.metric == "reactive") & (sides.element == 4) & ~sides.second)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    setpoints = np.array([[0, 30.0, 0, 0, 0]]), np.array([[1, 1, 1, 1, 1.05]])
    flow = ac_grids.pypower_flow(case, corner[None], usual_mvar(grid, corner[None]), *setpoints)
    assert summits[k] == pytest.approx(corner)
    assert heights[k] == pytest.approx(flow.reactive[0, 7] - case["gen"][4, 3], abs=1e-3)


def test_kink_loads_lie_on_the_edges_of_the_box_where_a_clamp_begins_or_ends():
    """The output is the total load less 200 MW, clamped between 0 and 30 MW."""
    domain = opfcert.Domain.scaled(grid := opfcert.load_case("case14_ieee", model="ac"))
    weights = [np.ones((grid.n_load, 1)), -np.eye(1), -np.eye(1)]
    core = opfcert.Network(weights, [[-200.0], [30.0], [30.0]], "mw", "mw")
    loads = kink_loads(core, domain, 200, np.random.default_rng(0))
    inside = ~np.isclose(loads, domain.lower) & ~np.isclose(loads, domain.upper)
    assert all(map(domain.contains, loads)) and inside.sum(axis=1).max() == 1
    near = np.abs(loads.sum(axis=1)[:, None] - [200, 230]) < 0.02 * domain.width.max()
    assert near.any(axis=1).all() and near.sum(axis=0).min() > 70
    assert len(np.unique(loads, axis=0)) > 150


def test_a_grid_whose_only_limits_are_on_its_set_points():
    case = lossy()
    case["branch"][0, 5], case["gen"][:, 3:5] = 0, (np.inf, -np.inf)
    case["gen"][0, 8:10] = np.inf, -np.inf
    grid = opfcert.load_case(case, model="ac")
    lesson = FeasibleAc(grid, domain := opfcert.Domain.scaled(grid), 10)
    plain = Scale(np.zeros(1), np.ones(1)), Scale(np.zeros(3), np.ones(3))
    network = lesson.network(([np.zeros((1, 3))], [np.array([30, 1.0, 1.0])]), *plain)
    assert not lesson.examined(network, grid, domain, Engine(), np.random.default_rng(0)).breaches


def train(cli, case, path, *options):
    savemat(grid := path.with_name("grid.mat"), {"mpc": case})
    return cli("train", grid, *SMALL, "--out", path, *options)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["paper", "robust"])
def test_a_trained_network_needs_no_further_options(cli, tmp_path, recipe):
    path = tmp_path / "net.npz"
    status, out, _ = train(
        cli, lossy(), path, "--recipe", recipe, "--epochs", "20", "--load-range", "0.6", "1.4"
    )
    record = opfcert.load_network(path).record
    assert status == 0 and f"{record['infeasible_samples']} infeasible samples left out" in out
    assert 25 < record["infeasible_samples"] < 40  # the grid serves up to about 127 MW
    found = opfcert.certify(
        lossy(),
        path,
        model="ac",
        gap=0.1,
        domain=opfcert.Domain.scaled(opfcert.load_case(lossy()), 0.6, 1.4),
    )
    assert all(record["dataset_worst"][m] <= g.upper + 1e-3 for m, g in found.guarantees.items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_proven_network_keeps_every_limit_in_pypower_and_in_float32(cli, tmp_path):
    path = tmp_path / "net.onnx"
    status, out, _ = train(cli, lossy(), path, "--recipe", "feasible", "--epochs", "30")
    assert status == 0 and "Every limit holds, also in float32" in out
    certificate = opfcert.load_certificate(path.with_suffix(".json"))
    assert [claim.verdict for claim in certificate.guarantees.values()] == ["proven"] * 5
    assert opfcert.check(certificate, lossy(), path, solver="lp").ok
    mw = np.linspace(60, 100, 401)[:, None]
    outputs = in_float32(path, mw)
    flow = ac_grids.pypower_flow(lossy(), mw, 0.3 * mw, outputs[:, [0, 0]], outputs[:, 1:])
    assert all(excess.max() == 0 for excess in ac_grids.excesses(lossy(), flow).values())
    assert np.abs(flow.ends).max() > 70  # so the line does bind


@pytest.mark.slow
def test_a_load_that_cannot_be_served_is_named_with_a_delta(cli, tmp_path):
    path = tmp_path / "net.npz"
    status, out, _ = train(cli, lossy(140), path, "--recipe", "feasible", "--epochs", "10")
    record = opfcert.load_network(path).record
    assert status == 1 and record["unservable_mw"] == pytest.approx([140], abs=10)
    assert 0.08 < record["delta"] < 0.11 and f"δ = {record['delta']:g}" in out
    assert record["remaining"][0]["name"] in out and "IPOPT finds no set-points" in out
