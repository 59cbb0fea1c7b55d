"""The rough bounds of a large grid's lines, and their batches, on tiny grids against PYPOWER."""

import functools
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

import field
import opfcert
import routes
import tiny
from opfcert.clock import Clock
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

IN_BATCHES = replace(routes.NO_ASCENT, batch_entries=0)


def with_series_capacitor(seed):
    """A line with a negative reactance lies beside another, so power runs round between the two."""
    case, _, _, network = tiny.random_problem(seed)
    twin = case["branch"][:1].copy()
    twin[0, 3] *= -1.05
    case["branch"] = np.vstack([case["branch"], twin])
    case["branch"][:, 11:13] = -0.5, 0.5
    return case, network


def test_rows_of_ptdfs_against_pypower_and_after_pickling():
    case, _ = with_series_capacitor(0)
    grid = opfcert.load_case(case, slack=1)
    idle = field.pypower_flows(case, np.zeros(3), np.zeros(3))
    each = [field.pypower_flows(case, *np.split(unit, 2)) - idle for unit in np.eye(6)]
    lines = np.array([5, 0, 2, 0])
    for _ in range(2):
        on_gens, on_loads = grid.matrices.ptdf_rows(lines)
        assert np.hstack([on_gens, -on_loads]) == pytest.approx(np.transpose(each)[lines])
        grid = pickle.loads(pickle.dumps(grid))


@pytest.mark.parametrize("seed", range(6))
def test_no_flow_changes_by_more_than_the_rough_bound(seed):
    case, _ = with_series_capacitor(seed)
    grid = opfcert.load_case(case, slack=1)
    gen_mw, load_mw = np.random.default_rng(seed).random((2, 3))
    most = np.abs(grid.ptdf_gen) @ gen_mw + np.abs(grid.ptdf_load) @ load_mw
    assert most.max() <= grid.matrices.most_change(gen_mw, load_mw)


@functools.cache
def problem(seed, metric):
    """With each line's worst excess on a scan."""
    case, network = with_series_capacitor(seed)
    grid = opfcert.load_case(case, slack=1)
    loads = np.array([*itertools.product([0.6, 1.0], repeat=3)]) * grid.load_mw
    pairs = [*zip(opfcert.predict(grid, network, loads), loads, strict=True)]
    lost = range(grid.n_line) if metric == "outage" else [None]
    flows = np.abs([field.pypower_flows(case, *pair, line) for pair in pairs for line in lost])
    angles = np.rad2deg(flows / np.abs(grid.susceptance)) - 0.5
    scanned = angles if metric == "angle" else flows - grid.rating
    return grid, network, scanned.max(axis=0)


@pytest.mark.parametrize("metric", ["line", "angle", "outage"])
@pytest.mark.parametrize("seed", [0, 1])
def test_each_bound_is_true_before_its_batch_is_taken(seed, metric):
    grid, network, scanned = problem(seed, metric)
    domain = opfcert.Domain.scaled(grid)
    for thresholds in (IN_BATCHES, routes.NO_ASCENT):
        cache = ProofCache(bind(network, grid), domain, Engine(thresholds=thresholds))
        question = METRICS[metric](cache)
        assert (question.cheap_bounds(question.elements) >= scanned[question.elements]).all()
        for seconds in (0.0, -9.0):  # the time has just run out, or long ago
            goals = question.goals(question.elements, Clock(seconds))
            assert scanned.max() <= max((goal.bound for goal in goals), default=0.0) < np.inf


@pytest.mark.parametrize("metric", ["line", "angle", "outage"])
def test_the_batches_end_at_the_same_worst_case(metric):
    grid, network, scanned = problem(1, metric)
    found = routes.certify(IN_BATCHES, grid, network, metrics=metric)[metric]
    at_once = opfcert.certify(grid, network, metrics=metric)[metric]
    assert found.status == "exact" and found.upper >= scanned.max() > 0
    assert found.lower == pytest.approx(at_once.lower, rel=1e-4)


def test_goals_that_are_to_share_a_hull_are_not_formed_once_the_time_is_up():
    grid, network, scanned = problem(1, "outage")
    cache = ProofCache(bind(network, grid), opfcert.Domain.scaled(grid), Engine())
    question = METRICS["outage"](cache)
    first, *others = (goal.handle for goal in question.goals(question.elements, Clock()))
    clock = Clock()

    def last_in_time():
        clock.stop()
        return first()

    late = [lambda: pytest.fail("formed too late")] * len(others)
    bounds = cache.formulation.bound_together([last_in_time, *late], 0.0, clock)
    assert len(bounds) == 1 + len(others) > 1 and bounds.min() >= scanned.max()
