import copy
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf, rundcpf

import opfcert
import tiny
from independent import in_paper_conventions
from opfcert.formats.datasets import make_dataset
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.power.dc.bases import label
from opfcert.power.dc.dcopf import kkt_residuals, solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.optimal_range import optimal_range
from opfcert.power.dc.sensitivity import optimal_dispatch

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-10)


@pytest.mark.parametrize("name", PAPER_CASES)
def test_the_papers_grids_agree_with_pypower(name):
    grid, case = opfcert.load_case(name), in_paper_conventions(name)
    domain = opfcert.Domain.scaled(grid)
    loads = np.vstack([grid.load_mw, domain.sample(2, np.random.default_rng(0))])
    labels = label(Limits.of(grid, domain), loads)[0]
    for load, labelled in zip(loads, labels, strict=True):
        case["bus"][grid.load_bus, 2] = load
        theirs, ours = rundcopf(copy.deepcopy(case), QUIET), solve_dcopf(grid, load)
        assert theirs["success"]
        assert ours.cost == pytest.approx(theirs["f"], rel=1e-7)
        for dispatch in (ours.dispatch, labelled):
            assert dispatch == pytest.approx(theirs["gen"][:, 1], abs=1e-2)
        for flows in (ours.flows, grid.flows(labelled, load)):
            assert flows == pytest.approx(theirs["branch"][:, 13], abs=1e-2)
        assert max(kkt_residuals(grid, load, ours).values()) < 1e-6


def _set(table, index, value):
    def change(case):
        case[table][index] = value

    return change


def _second_generator(case):
    case["gen"] = np.vstack([case["gen"], case["gen"][0]])
    case["gencost"] = np.vstack([case["gencost"], [2, 0, 0, 2, 5, 0]])


def _gaps(case):
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = 100 - 7 * case[table][:, columns]


def _isolated_bus(case):
    case["bus"] = np.vstack([case["bus"], case["bus"][1]])
    case["bus"][-1, :2] = 9, 4


def _generator_off(case):
    _second_generator(case)
    case["gen"][0, 7] = 0


def _longer_costs(case):
    case["gencost"] = np.insert(case["gencost"], 4, 0, axis=1)
    case["gencost"][:, 3] = 3
    case["gencost"][0, 3:] = 1, 7, 0, 0
    case["gencost"][1, 3:] = 2, 12, 5, 0


FEATURES = {
    "p_min": _set("gen", (slice(None), 9), 35),
    "reference bus": _set("bus", ([0, 2], 1), [2, 3]),
    "shunt": _set("bus", (3, 4), 12),
    "phase shift": _set("branch", (1, 9), 2.5),
    "tap": _set("branch", (0, 8), 0.9),
    "angle limit": _set("branch", (0, [11, 12]), [-1.0, 1.0]),
    "branch off": _set("branch", (4, 10), 0),
    "fixed generator": _set("gen", (1, [8, 9]), 45),
    "rating 0": _set("branch", (slice(None), 5), 0),
    "two at a bus": _second_generator,
    "generator off": _generator_off,
    "gaps": _gaps,
    "isolated bus": _isolated_bus,
    "ncost": _longer_costs,
}


@pytest.mark.parametrize("feature", FEATURES)
def test_cases_as_written_agree_with_pypower(feature):
    case = tiny.random_case(3)
    plain = opfcert.load_case(case)
    FEATURES[feature](case)
    grid, theirs = opfcert.load_case(case), rundcopf(copy.deepcopy(case), QUIET)
    assert theirs["success"]
    assert grid.fingerprint != plain.fingerprint or grid.assumptions != plain.assumptions
    gens, lines = case["gen"][:, 7] > 0, case["branch"][:, 10] > 0
    limits = Limits.of(grid, opfcert.Domain.scaled(grid))
    ours = solve_dcopf(grid, grid.load_mw)
    others = (f(limits, grid.load_mw[None])[0][0] for f in (label, optimal_dispatch))
    for dispatch in (ours.dispatch, *others):
        assert dispatch == pytest.approx(theirs["gen"][gens, 1], abs=1e-3)
    assert ours.flows == pytest.approx(theirs["branch"][lines, 13], abs=1e-3)
    assert max(kkt_residuals(grid, grid.load_mw, ours).values()) < 1e-7

    # A prediction is a power flow, with the slack at the reference bus.
    network = tiny.random_network(0, [3, 4, grid.n_gen - 1])
    network = opfcert.load_network(network, output_generators="others")
    predicted = opfcert.predict(grid.with_slack(grid.slack_row), network, grid.load_mw)
    case["gen"][gens, 1] = np.where(np.arange(grid.n_gen) == grid.slack, 0, predicted)
    flow = rundcpf(case, QUIET)[0]
    assert predicted == pytest.approx(flow["gen"][gens, 1], abs=1e-6)
    for count in (1, 20):  # many loads go by the PTDFs
        flows = grid.flows(np.tile(predicted, (count, 1)), grid.load_mw)
        assert flows[-1] == pytest.approx(flow["branch"][lines, 13], abs=1e-6)


def test_duals_by_hand_and_a_kkt_check_that_can_fail():
    grid, load = opfcert.load_case(tiny.two_bus()), np.array([100.0])
    solution = solve_dcopf(grid, load)
    assert [*solution.dispatch, *solution.lam, *solution.mu_line_max] == pytest.approx(
        [80, 20, -10, -30, 20]
    )
    wrong = kkt_residuals(grid, load, replace(solution, mu_line_max=np.zeros(1)))
    assert wrong["(6) stationarity in θ"] > 1
    assert solve_dcopf(grid, np.array([131.0])) is None


def test_equal_costs_give_a_range_of_optima():
    case = tiny.two_bus()
    case["gencost"][:, 4] = 10
    assert np.array(optimal_range(opfcert.load_case(case), np.array([100.0]))) == pytest.approx(
        np.array([[50, 20], [80, 50]])
    )


def test_a_dataset_counts_its_infeasible_samples_and_survives_a_damaged_cache(tmp_path):
    grid = opfcert.load_case(tiny.two_bus())
    domain = opfcert.Domain.scaled(grid, 0.5, 1.5)
    data = make_dataset(grid, domain, 100, cache=tmp_path)
    assert (data.infeasible, data.bases, data.train.stop) == (20, 2, 64)  # one sample for each MW
    assert data.dispatch[:, 1] == pytest.approx(np.maximum(data.load_mw[:, 0] - 80, 0))
    (stored,) = tmp_path.iterdir()
    for content in (stored.read_bytes(), stored.read_bytes()[:100]):
        stored.write_bytes(content)
        assert np.array_equal(
            make_dataset(grid, domain, 100, cache=tmp_path).dispatch, data.dispatch
        )
    assert not np.array_equal(make_dataset(grid, domain, 100, 1, tmp_path).dispatch, data.dispatch)


def test_the_slope_of_the_optimum_matches_finite_differences():
    grid = opfcert.load_case("case118")
    domain, rng = opfcert.Domain.scaled(grid), np.random.default_rng(1)
    limits, loads = Limits.of(grid, domain), domain.sample(20, rng)
    weights, step = rng.normal(size=(20, grid.n_gen)), 1e-4 * rng.normal(size=loads.shape)
    change = ((label(limits, loads + step)[0] - label(limits, loads)[0]) * weights).sum(axis=1)
    assert (optimal_dispatch(limits, loads, weights)[1] * step).sum(axis=1) == pytest.approx(
        change, abs=1e-8
    )
