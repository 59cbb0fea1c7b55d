import functools
import json
from types import SimpleNamespace

import numpy as np
import pytest

import opfcert
import routes
import tiny
from brute_force import brute_force
from marks import slow
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.optimal_range import optimal_range
from opfcert.power.dc.regions import Regions
from opfcert.tuning import Thresholds
from opfcert.verify import prove

ONE_REGION = Thresholds(listed_regions=1)
WAYS = {
    "search": {},
    "lifted": {"solver": "lifted"},
    "lifted kkt": {"solver": "lifted", "method": "kkt"},
    "lp kkt": {"solver": "lp", "method": "kkt"},
    "highs": {"solver": "highs"},
    "kkt": {"solver": "highs", "method": "kkt"},
}


def assert_exact(certificate, expected):
    for metric, value in expected.items():
        found = certificate[metric]
        assert (found.status, found.sound) == ("exact", True), metric
        assert found.lower == pytest.approx(value, rel=1e-4, abs=1e-4), metric
        assert found.lower - 1e-5 <= value <= found.upper + 1e-6, metric
        assert found.sampled <= found.upper + 1e-6


@functools.cache
def solved_by_brute_force(seed, kind):
    case, grid, domain, network = tiny.random_problem(seed, kind)
    return grid, domain, network, brute_force(case, network, domain)


@pytest.mark.parametrize("method", ["regions", "kkt"])
@pytest.mark.parametrize("solver", ["auto", "lp", "lifted", "highs", "cbc", "gurobi"])
def test_the_case_worked_by_hand(solver, method, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    certificate = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), solver=solver, method=method)
    assert_exact(certificate, tiny.BY_HAND)
    assert certificate["gen"].element == "generator at bus 2, lower limit"
    witnesses = [certificate[metric].witness_mw[0] for metric in ("gen", "line", "opt")]
    assert witnesses == pytest.approx([60, 100, 80], abs=0.01)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", tiny.KINDS)
@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_guarantees_equal_brute_force(seed, kind, way):
    grid, domain, network, expected = solved_by_brute_force(seed, kind)
    assert_exact(opfcert.certify(grid, network, domain=domain, **WAYS[way]), expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_polytope_equals_brute_force(seed):
    case, grid, box, network = tiny.random_problem(seed)
    rows = np.array([[1, 1, 1], [1, -1, 0.3]])
    domain = opfcert.Domain.polytope(grid, rows, rows @ box.centre + 3, box.lower, box.upper)
    certificate = opfcert.certify(grid, network, domain=domain)
    assert_exact(certificate, brute_force(case, network, domain))
    assert all(domain.contains(np.array(g.witness_mw)) for g in certificate.guarantees.values())


@pytest.mark.parametrize("sizes", [[3, 2], [3, 5, 2], [3, 2, 2, 2, 2]])
def test_any_depth_equals_brute_force(sizes):
    case, grid, domain, _ = tiny.random_problem(4)
    network = tiny.random_network(4, sizes)
    assert_exact(opfcert.certify(grid, network, domain=domain), brute_force(case, network, domain))


def test_shunts_shifts_and_fixed_generators_agree_between_methods():
    case = tiny.random_case(3)
    case["bus"][3, 4], case["branch"][1, 9], case["gen"][1, [8, 9]] = 6, 2.0, 45
    network = opfcert.load_network(tiny.random_network(1, [3, 6, 6, 2]), output_generators="others")
    other = opfcert.certify(case, network, **WAYS["kkt"])
    assert_exact(opfcert.certify(case, network), {m: g.lower for m, g in other.guarantees.items()})


def test_a_single_point_is_a_forward_pass():
    found = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), delta=0.2)
    assert_exact(found, {"gen": 0, "line": 0, "dist": 10, "opt": 100 / 14})
    assert found["gen"].upper == 0 and found["gen"].element == "none"


def test_violations_cover_infeasible_loads_and_the_others_do_not():
    grid = opfcert.load_case(tiny.two_bus())
    found = opfcert.certify(grid, tiny.two_neurons(), domain=opfcert.Domain.scaled(grid, 0.6, 1.5))
    assert_exact(found, {"line": 30, "dist": 40})  # at 150 MW, and at the last feasible 130 MW
    assert found["line"].witness_feasible is False
    with pytest.raises(opfcert.InputError, match="no load in the domain has a feasible dispatch"):
        opfcert.certify(grid, tiny.two_neurons(), domain=opfcert.Domain.scaled(grid, 1.4, 1.5))


@pytest.mark.parametrize("solver", ["search", "highs"])
def test_out_of_time_is_a_true_bracket(solver):
    grid, domain, network, expected = solved_by_brute_force(0, "plain")
    found = opfcert.certify(grid, network, domain=domain, time_limit=1e-6, solver=solver)
    assert found.sound and "bounded" in {g.status for g in found.guarantees.values()}
    assert all(
        found[m].lower - 1e-6 <= value <= found[m].upper + 1e-6 for m, value in expected.items()
    )
    assert opfcert.check(found, grid, network).ok


def test_without_all_regions_the_bound_is_looser_and_still_true():
    found = routes.certify(
        ONE_REGION, tiny.two_bus(), tiny.two_neurons(), metrics="dist", solver="lp"
    )
    assert found["dist"].lower <= 10 + 1e-6 < found["dist"].upper and found.sound
    assert any("Not all critical regions" in note for note in found.assumptions)


def test_a_guessed_m_is_unsound_and_can_hide_the_worst_case():
    grid, network = opfcert.load_case(tiny.two_bus()), tiny.two_neurons()
    found = opfcert.certify(grid, network, method="kkt", big_m=1e5, solver="highs")
    assert [g.sound for g in found.guarantees.values()] == [True, True, False, False]
    assert found["dist"].upper == pytest.approx(10, rel=1e-4) and not found.sound
    assert any("does not bind" in note for note in found.assumptions)
    small = opfcert.certify(grid, network, metrics="opt", method="kkt", big_m=15, solver="highs")
    assert any("BINDS" in note for note in small.assumptions)


def test_the_shortcut_misses_a_neuron_that_only_fires_in_a_corner():
    grid = opfcert.load_case("case39", paper_conventions=True)
    weights = [np.ones((21, 1)), 10 * np.eye(1, 9)]
    network = opfcert.Network(weights, [[-20], np.full(9, 0.7)])  # fires above 20 of 21
    options = {"metrics": "gen", "per_element": True}
    proven = opfcert.certify(grid, network, **options)["gen"]
    claimed = opfcert.certify(grid, network, fix_sampled_relus=True, **options)["gen"]
    assert proven.lower == pytest.approx(9.7 * grid.gen_max[1])
    assert claimed.shortcut[1] < proven.lower / 2 and not claimed.sound


def test_each_element_gets_its_own_bracket():
    found = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), per_element=True)
    values = {m: [e["upper"] for e in g.elements] for m, g in found.guarantees.items()}
    expected = {"gen": [0, 5], "line": [5], "dist": [10 / 3, 10], "opt": []}
    assert values == {m: pytest.approx(v, abs=1e-3) for m, v in expected.items()}


def test_a_wrong_scaling_draws_a_warning():
    network = tiny.two_neurons()
    assert not opfcert.certify(tiny.two_bus(), network, metrics="gen").warnings
    wrong = opfcert.Network(network.weights, network.biases, "mw", "pu")
    assert "scaling" in opfcert.certify(tiny.two_bus(), wrong, metrics="gen").warnings[0]


def test_a_network_too_large_to_encode_gets_linear_bounds():
    found = routes.certify(Thresholds(network_entries=0), tiny.two_bus(), tiny.two_neurons())
    assert all(
        found[m].lower - 1e-6 <= value <= found[m].upper for m, value in tiny.BY_HAND.items()
    )
    assert any("too many unstable" in note for note in found.assumptions)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_weights_that_overflow_are_refused():
    network = opfcert.Network([[[1e200]], [[1e200]]], [[0], [0]], "mw", "mw")
    with pytest.raises(opfcert.InputError, match="layer 0 may exceed"):
        opfcert.certify(tiny.two_bus(), network)


def test_a_bound_below_a_replayed_value_is_an_error(monkeypatch):
    monkeypatch.setattr("opfcert.encoding.known.linear_bound", lambda *_: -1000.0)
    with pytest.raises(opfcert.SolverError, match="a real load gives 5"):
        opfcert.certify(tiny.two_bus(), tiny.two_neurons(), metrics="gen")


def test_a_witness_of_one_element_can_refute_the_overall_bound(monkeypatch):
    honest = prove.search_worst

    def wrong_at_first(question, elements, starts, *rest, **options):
        if len(elements) == 1:
            return honest(question, elements, starts, *rest, **options)
        harmless = question.replay(question.cache.predictor, elements, np.array([80.0]))
        return SimpleNamespace(witness=harmless, upper=0.0, history=[])

    monkeypatch.setattr(prove, "search_worst", wrong_at_first)
    with pytest.raises(opfcert.SolverError, match="a real load gives 5"):
        opfcert.certify(tiny.two_bus(), tiny.two_neurons(), metrics="gen", per_element=True)


def test_a_fixed_total_load_closes_exactly():
    """Generator 2 makes 150 - d₁ + d₂, which is 30 MW too much at the loads (60, 90)."""
    grid = opfcert.load_case(tiny.three_bus(100, 150))
    network = opfcert.Network([[[-1.0], [1.0]]], [[150.0]], "mw", "mw")
    domain = opfcert.Domain.polytope(grid, [[1, 1], [-1, -1]], [150, -150], 60, 100)
    found = opfcert.certify(grid, network, domain=domain, metrics="gen", per_element=True)
    assert_exact(found, {"gen": 30})
    assert found["gen"].witness_mw == pytest.approx([60, 90], abs=1e-6)
    assert opfcert.check(found, grid, network, solver="highs").ok


@pytest.mark.parametrize("unit", [1, 1e-2, 1e-9, 1e9])
def test_a_row_means_the_same_in_any_unit(unit):
    """The limit of 0 is just met at 150 MW, where the slack moves 100 MW for each MW of load."""
    grid = opfcert.load_case(tiny.three_bus(100, 1e4))
    network = opfcert.Network(
        [np.ones((2, 2)), [[1.0], [-100.0]]], [[-100, -149.6], [40]], "mw", "mw"
    )
    domain = opfcert.Domain.polytope(grid, [[unit, unit]], [150 * unit], 60, 100)
    found = opfcert.certify(grid, network, domain=domain, require={"gen": 0}, slack=1)["gen"]
    assert found.verdict == "proven" and sum(found.witness_mw) <= 150 + 1e-9


def test_tied_costs_at_the_edge_of_feasibility():
    """Generators 2 and 3 cost the same, and the lines cap the load at bus 3."""
    gens = [(2, 0, 130, 30), (2, 0, 110, 10), (1, 0, 80, 10)]
    case = tiny.make_case([0, 90, 80], gens, [(1, 2, 0.1, 11), (2, 3, 0.2, 17), (3, 1, 0.03, 40)])
    grid = opfcert.load_case(case)
    low, high = 40.0, 80.0
    for _ in range(60):
        middle = (low + high) / 2
        feasible = solve_dcopf(grid, np.array([70, middle])) is not None
        low, high = (middle, high) if feasible else (low, middle)
    for inward in (0, 1e-9, 1e-8, 5e-8, 1e-7, 1e-6):
        ends = optimal_range(grid, np.array([70, low - inward]))
        assert ends is not None and (ends[0] <= ends[1] + 1e-6).all()


def test_out_of_time_each_element_gets_a_true_bracket_without_a_search(monkeypatch):
    grid, domain, network, _ = solved_by_brute_force(0, "plain")
    exact = opfcert.certify(grid, network, domain=domain, per_element=True)
    searches, search = [], prove.search_worst
    monkeypatch.setattr(
        prove, "search_worst", lambda *a, **k: searches.append(1) or search(*a, **k)
    )
    found = opfcert.certify(grid, network, domain=domain, per_element=True, time_limit=1e-9)
    assert len(searches) == 4 and opfcert.check(found, grid, network).ok
    for metric in ("gen", "line", "dist"):
        for rough, true in zip(found[metric].elements, exact[metric].elements, strict=True):
            assert rough["lower"] <= true["upper"] + 1e-6 and true["lower"] <= rough["upper"] + 1e-6


def test_an_empty_list_of_regions_can_be_written(monkeypatch):
    monkeypatch.setattr(Regions, "begin", lambda limits, domain: Regions(limits, domain, []))
    found = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), metrics="dist")
    assert json.loads(found.to_json())["statistics"]["regions"] == {"listed": 0, "complete": False}


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e-12])
@pytest.mark.parametrize(("difference", "distance"), [(1e-8, 0), (1e-10, 100)])
def test_a_tie_is_a_share_of_the_largest_cost(unit, difference, distance):
    """The network leaves generator 2 off, which is the only optimum unless its cost is a tie."""
    gens = [(1, 0, 150, unit), (2, 0, 50, unit * (1 + difference))]
    case = tiny.make_case([0, 100], gens, [(1, 2, 0.1, 0)])
    network = tiny.constant_network([0])
    assert_exact(opfcert.certify(case, network, metrics="dist"), {"dist": distance})


def test_twin_neurons_are_no_mirrors():
    case, grid, domain, network = tiny.random_problem(4)
    network.weights[0][:, 1], network.biases[0][1] = network.weights[0][:, 0], network.biases[0][0]
    assert_exact(opfcert.certify(grid, network, domain=domain), brute_force(case, network, domain))
