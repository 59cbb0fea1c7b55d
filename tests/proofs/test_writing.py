"""Every proof that `certify` writes is accepted, and proves what brute force finds."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import field
import opfcert
import routes
import tiny
from brute_force import brute_force
from marks import slow
from opfcert.search.lp import dives
from proof_files import (
    HOLDS,
    assert_proves,
    bounds_of,
    onnx_model,
    outcome,
    status,
    with_bounds,
    written,
)

pytestmark = [pytest.mark.heavy]

GRIDS = (*tiny.KINDS, "zero cost", "negative cost", "tiny costs", "fixed generator")
ROWS = np.array([[1, 1, 1], [-1, -1, -1], [1, -0.7, 0.3]])
ROOMS = {"polytope": [3, 9, 3], "equality": [0, 0, 3], "thin": [1e-5, 0, 3]}
KINDS = (*GRIDS, *ROOMS, "rescaled neurons", "mirrors")


@functools.cache
def problem(seed, kind):
    case, grid, domain, _ = tiny.random_problem(seed, kind)
    network = replace(tiny.random_network(seed, [3, 4, 3, 2]), output_generators="others")
    if kind in ROOMS:
        limits = ROWS @ domain.centre + ROOMS[kind]
        domain = opfcert.Domain.polytope(grid, ROWS, limits, domain.lower, domain.upper)
    if kind == "mirrors":  # a leaky ReLU, and a pair that only passes its value on
        first, second, _ = network.weights
        first[:, 2:], network.biases[0][2:] = -first[:, :2], -network.biases[0][:2]
        second[2], second[3] = -0.1 * second[0], -second[1]
    expected = brute_force(case, network, domain)
    del expected["dist"]
    return grid, domain, tiny.rescaled(network, seed) if "neurons" in kind else network, expected


@pytest.mark.parametrize("solver", ["auto", *slow("lp", "lifted")])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1, *slow(2, 3, 5)])
def test_each_proof_is_accepted_and_agrees_with_brute_force(seed, kind, solver):
    grid, domain, network, expected = problem(seed, kind)
    found, members = written(grid, network, domain=domain, metrics=[*expected], solver=solver)
    assert_proves(found, members, expected)


# The thresholds and the solver of each route, and a member that shows that it was taken.
ROUTES = {
    "splits": ({}, "lp", "nodes"),
    "products": ({}, "lifted", "opt.products"),
    "products of a border": ({"plain_inputs": 0}, "lifted", "opt.products"),
    "a hull": ({"dived_pairs": 0, "goals_before_hull": 1}, "auto", "hulls.products"),
    "no LP for the ends": ({"tightening_work": 0}, "auto", "nodes"),
    "after a MILP solver": ({}, "highs", "nodes"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", [1, *slow(2, 3, 5)])
def test_each_route_against_brute_force(seed, route):
    grid, domain, network, expected = problem(seed, "polytope")
    changes, solver, member = ROUTES[route]
    options = {"metrics": [*expected], "solver": solver, "domain": domain}
    thresholds = replace(routes.SHORT_STEPS, **changes)
    found, members = written(grid, network, thresholds=thresholds, **options)
    assert_proves(found, members, expected)
    assert any(member in name for name in members)


def test_a_gate_gets_a_proof_of_its_limit_and_a_violated_one_of_its_upper_end():
    grid, domain, network, expected = problem(1, "plain")
    limits = {metric: value + 1e-3 for metric, value in expected.items()}
    found, members = written(grid, network, domain=domain, require=limits)
    assert {g.verdict for g in found.guarantees.values()} == {"proven"}
    assert (status(members), bounds_of(members)) == (HOLDS, limits)
    found, members = written(grid, network, domain=domain, require={"gen": expected["gen"] - 1e-3})
    assert (found["gen"].verdict, status(members)) == ("violated", HOLDS)
    assert expected["gen"] <= bounds_of(members)["gen"] == found["gen"].upper


@pytest.mark.parametrize(
    "ending", [{"time_limit": 1e-6}, {"gap": 0.5}, {"gap": 1e-3}, {"threads": 2}]
)
def test_a_bracket_has_a_proof_however_the_search_ends(ending):
    grid, domain, network, expected = problem(1, "plain")
    found, members = written(grid, network, domain=domain, **ending)
    assert status(members) == HOLDS
    for metric, value in expected.items():
        assert value <= bounds_of(members)[metric] == found[metric].upper
    assert ("time_limit" in ending) <= (found["gen"].status == "bounded")
    for g in found.guarantees.values():
        assert g.upper - g.lower <= ending.get("gap", np.inf) * max(abs(g.lower), 1)


def test_a_gate_whose_proof_is_cut_short_is_undecided():
    grid, domain, network, expected = problem(1, "plain")
    options = {"domain": domain, "require": {"opt": expected["opt"] + 1e-3}, "solver": "highs"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("opfcert.proofs.parts.Part.fits", False)
        found, members = written(grid, network, **options)
    assert (found["opt"].verdict, status(members)) == ("undecided", HOLDS)
    assert "The search alone had proven" in found.warnings[-1]


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3)])
def test_balance_outages_and_noise_against_a_scan(seed, noise):
    case = tiny.two_load_case(seed, "linear")
    network = replace(tiny.random_network(seed, [2, 4, 3, 3]), outputs="range")
    grid = opfcert.load_case(case, slack=1)
    if noise is None:
        shares = np.stack(np.meshgrid(*[np.linspace(0.6, 1, 41)] * 2), axis=-1).reshape(-1, 2)
        loads = shares * grid.load_mw
    else:
        loads = field.noisy_loads(grid.load_mw, 0.6, 1.0, noise, 21)
    metrics = ["gen", "line", "balance", "outage", "opt"]
    in_slices = replace(routes.SHORT_STEPS, pairs_before_parts=0, slices=2)
    found, members = written(grid, network, thresholds=in_slices, metrics=metrics, load_noise=noise)

    loads = np.vstack([loads, *(found[metric].witness_mw for metric in metrics)])
    shares = network.forward((loads / grid.load_mw - 0.6) / 0.4)
    low, high = case["gen"][:, [9, 8]].T
    scanned = field.metrics(case, low + (high - low) * shares, loads)
    assert_proves(found, members, {metric: np.nanmax(scanned[metric]) for metric in metrics})
    assert ("cuts" in members) == (noise is not None)


def test_the_statement_has_the_flows_of_pypower(tmp_path):
    """With a tap, a phase shift, a shunt, and inputs in another order."""
    case = tiny.random_case(0)
    case["branch"][0, 8:10] = 0.95, 4.0
    case["bus"][2, 4] = 7.0
    case["branch"][:, 5] /= 4
    network = replace(tiny.random_network(0, [3, 4, 2]), input_buses=(4, 2, 3))
    _, members = written(case, network, metrics="gen,line,outage", slack=1)
    load_mw = 0.9 * case["bus"][1:, 2]
    np.savetxt(tmp_path / "loads.csv", [load_mw], delimiter=",")
    _, printed = outcome(members, "--load", tmp_path / "loads.csv")
    shown = {line.split()[0]: line.split(": ")[1] for line in printed.splitlines()[1:]}

    others = network.forward(np.full(3, 0.75)) * case["gen"][1:, 8]
    dispatch = np.append(load_mw.sum() + 7 - others.sum(), others)
    assert np.array(shown["dispatch"].split(), float) == pytest.approx(dispatch)
    for metric, lost_lines in (("line", [None]), ("outage", range(5))):
        flows = [field.pypower_flows(case, dispatch, load_mw, lost) for lost in lost_lines]
        overload = (np.abs(flows) - case["branch"][:, 5]).max()
        assert float(shown[metric]) == pytest.approx(overload) and overload > 0


def test_a_float32_gate_has_its_rounding_in_the_statement(tmp_path):
    given = tiny.two_bus(), onnx_model(tmp_path / "net.onnx", np.float32)
    options = {"inputs": "mw", "outputs": "mw", "require": {"line": 5.01}}
    found, members = written(*given, **options)
    assert (found["line"].verdict, status(members)) == ("proven", HOLDS)
    assert members["rounding_mw"][1] == pytest.approx(found["line"].rounding) != 0
    assert status(with_bounds(members, line=5 + found["line"].rounding / 2)) != HOLDS
    assert "rounding_mw" not in written(*given, float64=True, **options)[1]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_clamp_at_the_very_limits_gets_a_proof_of_its_gate_at_0(kind, tmp_path):
    def clamped(do, output):
        return do("Clip", do("Mul", output, 7.3), 0.0, 50.0)

    model = onnx_model(tmp_path / "net.onnx", kind, clamped)
    found, members = written(tiny.two_bus(), model, inputs="mw", outputs="mw", require={"gen": 0})
    assert (found["gen"].verdict, status(members)) == ("proven", HOLDS)
    assert bounds_of(members)["gen"] <= 1e-6


@pytest.mark.parametrize("metric", ["gen", "line", "opt"])
def test_a_search_whose_bounds_are_too_low_writes_no_proof(metric, monkeypatch):
    """Its dives close every node at once. So it takes a bad load for the worst one."""
    grid, domain, network, expected = problem(1, "plain")
    explore = dives.Dives.explore

    def too_low(self, node, target, budget, clock):
        step = explore(self, node, target, budget._replace(nodes=1), clock)
        return replace(step, closed=target.floor, open=[], value=-np.inf, point=None)

    monkeypatch.setattr(dives.Dives, "explore", too_low)
    options = {"domain": domain, "metrics": metric, "solver": "lp"}
    thresholds = replace(routes.NO_ASCENT, walked_regions=0)
    fooled = routes.certify(thresholds, grid, network, **options)[metric]
    assert fooled.upper < expected[metric] - 0.01
    found, members = written(grid, network, thresholds=thresholds, **options)
    assert found[metric].upper >= expected[metric] and "search alone" in found.warnings[-1]
    assert status(members) == HOLDS != status(with_bounds(members, **{metric: fooled.upper}))


def test_a_second_search_that_meets_a_worse_load_is_an_error(monkeypatch):
    grid, domain, network, _ = problem(1, "plain")
    monkeypatch.setattr("opfcert.verify.metrics.gen.GeneratorViolation.goals", lambda *_: [])
    with pytest.raises(opfcert.SolverError, match="its proof has met a load"):
        written(grid, network, domain=domain, metrics="gen")
