"""The upper bounds against brute force, with nothing to hide a bound that is too low."""

import functools
from unittest import mock

import numpy as np
import pytest

import opfcert
import routes
import tiny
from brute_force import brute_force
from marks import slow
from opfcert.encoding.known import KnownBounds
from opfcert.search.frontier import Frontier

pytestmark = [pytest.mark.heavy]

GRIDS = ("equal costs", "zero cost", "negative cost", "tiny costs", "fixed generator")
DOMAINS = ("equality", "hidden equality", "thin", "rescaled rows")
KINDS = ("plain", "partly infeasible", "rescaled neurons", *GRIDS, *DOMAINS)


certify = functools.partial(routes.certify, routes.SHORT_STEPS)


def inequalities(kind, centre):
    rows = np.array([[1, 1, 1], [-1, -1, -1], [1, -0.7, 0.3]])
    if kind == "hidden equality":  # no two of them are opposite, but they add up to 0
        rows = np.array([[1, -1, 0], [0, 0.5, -0.5], [-1, 0, 1]])
    room = {"equality": [0, 0, 3], "thin": [1e-5, 0, 3], "rescaled rows": [3, 9, 3]}.get(kind, 0)
    return rows, rows @ centre + room


@functools.cache
def problem(seed, kind):
    case, grid, domain, _ = tiny.random_problem(seed, kind)
    network = opfcert.load_network(
        tiny.random_network(seed, [3, 4, 3, 2]), output_generators="others"
    )
    if kind in DOMAINS:
        rows, limits = inequalities(kind, domain.centre)
        domain = opfcert.Domain.polytope(grid, rows, limits, domain.lower, domain.upper)
    expected = brute_force(case, network, domain)
    if kind == "rescaled rows":
        units = np.array([1e-9, 1e7, 1e-4])
        rows, limits = rows * units[:, None], limits * units
        domain = opfcert.Domain.polytope(grid, rows, limits, domain.lower, domain.upper)
    return grid, domain, tiny.rescaled(network, seed) if "neurons" in kind else network, expected


@pytest.mark.parametrize("solver", ["auto", "lp", "lifted", "highs", "cbc", "gurobi"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1, *slow(2, 3, 5)])
def test_no_bound_is_ever_below_brute_force(seed, kind, solver, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    grid, domain, network, expected = problem(seed, kind)
    found = certify(grid, network, domain=domain, metrics=expected, solver=solver)
    for metric, value in expected.items():
        guarantee = found[metric]
        assert min(upper for _, _, upper in guarantee.history) >= value - 1e-5, metric
        if (kind, solver, guarantee.status) == ("thin", "cbc", "bounded") and seed > 1:
            # CBC prints eight digits, which can leave its point outside so thin a domain.
            assert guarantee.lower <= value and "open bracket" in repr(found)
            continue
        assert guarantee.sound and guarantee.status == "exact", metric
        assert guarantee.lower == pytest.approx(value, rel=1e-4, abs=1e-4), metric
    assert opfcert.check(found, grid, network).ok


@pytest.mark.parametrize("solver", ["lp", "lifted", "highs"])
@pytest.mark.parametrize("kind", ["plain", "equality", "rescaled neurons"])
def test_a_gate_just_below_the_worst_case_is_never_proven(kind, solver):
    grid, domain, network, expected = problem(1, kind)
    for metric, value in expected.items():
        for step, verdict in ((-1e-3, "violated"), (1e-3, "proven")):
            options = {"require": {metric: value + step}, "solver": solver, "slack": 1}
            assert certify(grid, network, domain=domain, **options)[metric].verdict == verdict


def test_the_search_does_restart_with_tighter_bounds():
    grid, domain, network, _ = problem(1, "plain")
    rounds = []
    tighten = KnownBounds.tighten
    with mock.patch.object(KnownBounds, "tighten", lambda *given: rounds.append(tighten(*given))):
        certify(grid, network, domain=domain, solver="lp")
    assert len(rounds) >= 2


def test_open_nodes_are_never_searched_in_a_tighter_program(monkeypatch):
    """The search loses sight of the goals that it has begun, so it does not start them anew."""
    monkeypatch.setattr(Frontier, "started", [])
    grid, domain, network, _ = problem(1, "plain")
    with pytest.raises(opfcert.SolverError, match="a program has changed"):
        certify(grid, network, domain=domain, solver="lp")


@pytest.mark.parametrize("turn", range(3))
def test_with_tied_costs_every_optimum_is_searched(turn):
    """Any split of the load is optimal. At 90 MW one generator gets 12 MW and could have all,
    which is 78 of its 200 MW. No output is at its least or most there, so no cheap goal finds it.
    """
    case = tiny.make_case([0, 100], [(1, 0, 200, 10)] * 3, [(1, 2, 0.1, 500)])
    at_60_to_100 = [[20, 20, 20], [50, 10, 10], [15, 15, 50], [40, 12, 38], [30, 40, 30]]
    outputs = np.roll(at_60_to_100, turn, axis=1)[:, 1:]
    bends = np.diff(np.diff(outputs, axis=0) / 10, axis=0, prepend=0)
    biases = [[-60, -70, -80, -90], outputs[0]]
    network = opfcert.Network([np.ones((1, 4)), bends], biases, "mw", "mw")
    found = certify(case, network, metrics="dist")["dist"]
    assert (found.lower, found.upper) == pytest.approx((39, 39), rel=1e-4)
