"""The verdict's explanation of each of the paper's claims, held to the stored results."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import opfcert
from marks import slow
from opfcert.certificates.making import certify_network
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.networks.predictor import bind
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.samples import draw_dataset
from opfcert.report import explanations
from opfcert.report.frames import position, select
from opfcert.report.published import published
from opfcert.search.engine import Engine
from opfcert.verify.settings import Settings
from published import frames, grid_and_domain, proven, runs_of

pytestmark = [pytest.mark.heavy, pytest.mark.slow]


def witnesses(*metrics, cases=PAPER_CASES):
    """Each network of the paper's recipe, with the worst load of each metric that is not 0."""
    for run in (run for case in cases for run in runs_of(case, part="guarantees")):
        for found in (proven(run)[metric] for metric in metrics):
            if found.upper > 1e-3:
                yield run, *grid_and_domain(run.training.case), np.array(found.witness_mw), found


def test_the_verdict_has_seven_claims_and_each_has_its_explanation():
    verdict = (Path(__file__).parents[2] / "results" / "README.md").read_text()
    texts = [text for name, text in vars(explanations).items() if name.isupper()]
    assert [text in verdict for text in texts] == [True] * verdict.count("*Rule:") == [True] * 7


@pytest.mark.parametrize("case", PAPER_CASES)
def test_1_the_error_differs_from_the_papers_only_where_the_seeds_differ(case):
    mae = select(frames("guarantees")[0], case=case).mae
    factor = np.exp(abs(np.log(mae.mean() / published("test_mean", case, "mae"))))
    if case in PAPER_CASES[:4]:
        assert mae.max() / mae.min() > max(factor, 2)
    else:
        assert max(mae.max() / mae.min(), factor) < 1.5


@pytest.mark.parametrize("case", PAPER_CASES)
def test_2_no_sample_comes_near_a_witness_unless_there_are_few_loads(case):
    grid, domain = grid_and_domain(case)
    samples = position(domain, domain.sample(100_000, np.random.default_rng(0))).astype("f4")
    for *_, load, _ in witnesses("gen", "line", "dist", "opt", cases=[case]):
        nearest = np.abs(samples - position(domain, load).astype("f4")).max(axis=1).min()
        if case == "case9":
            assert grid.n_load == 3 and nearest < 0.03
            found = select(frames("guarantees")[1], case=case, variant="proven")
            assert (found.upper < 1.25 * found.sampled).all()
        else:
            assert grid.n_load >= 21 and nearest > 0.4


def test_3_the_optimum_of_case57_leaves_room_on_every_line():
    grid, domain = grid_and_domain("case57")
    # Each flow is largest at the corner that its slopes point to, if the optimum is affine.
    middle = solve_dcopf(grid, domain.centre).flows
    slopes = np.array([solve_dcopf(grid, domain.centre + e).flows - middle for e in np.eye(42)]).T
    corners = np.where(np.vstack([slopes, -slopes]) > 0, domain.upper, domain.lower)
    flows = np.array([solve_dcopf(grid, corner).flows for corner in corners])
    assert flows == pytest.approx(middle + (corners - domain.centre) @ slopes.T, abs=1e-4)
    assert (grid.rating - np.abs(flows)).min() >= 9


@pytest.mark.parametrize("case", ["case39", "case118"])
def test_3_the_optimum_of_other_grids_fills_some_line(case):
    grid, data = dataset(case)
    room = grid.rating - np.abs(grid.flows(data.dispatch, data.load_mw))
    assert np.mean(room.min(axis=1) < 1e-6) > 0.95


def test_4_the_slack_takes_the_sum_of_the_errors():
    larger = []
    for run, grid, _, load, found in witnesses("gen"):
        if found.element.startswith(f"{grid.gen_name(grid.slack)},"):
            error = opfcert.predict(grid, run.network, load) - solve_dcopf(grid, load).dispatch
            others = np.delete(error, grid.slack)
            assert error[grid.slack] == pytest.approx(-others.sum())
            larger.append(abs(others.sum()) > 1.01 * np.abs(others).max())
    assert len(larger) > 15 and np.mean(larger) > 0.5


def test_4_a_line_at_the_slacks_bus_carries_most_of_that_sum():
    shares = []
    for run, grid, _, load, _ in witnesses("line"):
        predicted, bus = opfcert.predict(grid, run.network, load), grid.gen_bus[grid.slack]
        flows, at_slack = (
            grid.flows(predicted, load),
            (grid.line_from == bus) | (grid.line_to == bus),
        )
        if at_slack[worst := np.argmax(np.abs(flows) - grid.rating)]:
            optimum = solve_dcopf(grid, load)
            assert at_slack.sum() <= 2
            shares.append(
                (flows - optimum.flows)[worst] / (predicted - optimum.dispatch)[grid.slack]
            )
    assert len(shares) > 15 and np.abs(shares).min() > 0.5


def test_5_few_neurons_are_at_a_kink_and_about_as_few_loads_are_inside():
    for run, grid, domain, load, _ in witnesses("gen", "line"):
        loads = np.vstack([load, domain.sample(200, np.random.default_rng(0))])
        z_hat = np.hstack(bind(run.network, grid).core.pre_activations(loads)[:-1])
        spread, where = z_hat[1:].std(axis=0), position(domain, load)
        kinks = np.sum((np.abs(z_hat[0]) < 1e-5 * np.maximum(spread, 1e-3)) & (spread > 1e-9))
        inside = np.sum(np.minimum(where, 1 - where) > 1e-6)
        assert len(spread) == 150 and kinks <= 12
        assert inside <= kinks + 2  # a witness need not be the corner itself, if that is no worse


@cache
def dataset(case):
    grid, domain = grid_and_domain(case)
    return grid, draw_dataset(grid, domain, 5000)


def case118():
    return *dataset("case118"), runs_of("case118", part="reduction")


def affine_fit(slack_mw):
    """The slope in each load, and the share of the variance that the fit explains."""
    loads = case118()[1].load_mw
    loads, slack_mw = loads - loads.mean(axis=0), slack_mw - slack_mw.mean()
    slopes = np.linalg.lstsq(loads, slack_mw)[0]
    return slopes, np.var(loads @ slopes) / np.var(slack_mw)


def fit_of(network):
    grid, data, _ = case118()
    return affine_fit(opfcert.predict(grid, network, data.load_mw)[:, grid.slack])


def test_6_the_slack_of_case118_is_nearly_affine_and_its_swing_is_the_worst_case():
    grid, data, runs = case118()
    assert len(runs) == 5 and affine_fit(data.dispatch[:, grid.slack])[1] < 0.6
    for run in runs:
        slopes, explained = fit_of(run.network)
        nu_g = {key[1]: found["gen"].upper for key, found in run.certificates.items()}
        assert explained > 0.85
        assert grid.gen_name(grid.slack) in run.certificates["proven", 0]["gen"].element
        assert np.abs(slopes) @ (0.2 * grid.load_mw) == pytest.approx(nu_g[0], rel=0.15)
        assert all(abs(nu_g[delta] / nu_g[0] - (1 - 5 * delta)) < 0.12 for delta in nu_g)


def cut_off(network):
    """The number of loads that only the slack answers."""
    grid, data = dataset("case118")
    loads = data.load_mw[:200]
    before = opfcert.predict(grid, network, loads)
    steps = (opfcert.predict(grid, network, loads + 0.1 * e) - before for e in np.eye(99))
    return sum(np.allclose(step, 0.1 * np.eye(grid.n_gen)[grid.slack]) for step in steps)


def test_6_the_pruning_has_cut_loads_off_and_the_slack_alone_answers_them():
    assert min(cut_off(run.network) for run in runs_of("case118")) >= 20


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_6_without_pruning_the_slope_is_that_of_the_optimum(seed):
    grid, data, _ = case118()
    optimal = affine_fit(data.dispatch[:, grid.slack])[0].mean()
    pruned, dense = (opfcert.train(grid, sparsity=s, epochs=10, seed=seed) for s in (0.8, 0))
    assert fit_of(dense)[0].mean() == pytest.approx(optimal, abs=0.05)
    assert fit_of(pruned)[0].mean() > 3 * optimal


@pytest.mark.parametrize("case", PAPER_CASES[2:])
def test_7_the_worst_errors_move_out_with_the_edge(case):
    grid, _ = grid_and_domain(case)
    plain, wide = runs_of(case), runs_of(case, "wide")
    before = np.mean([proven(run)["gen"].upper for run in plain])
    domain = opfcert.load_domain(grid, load_range=(0.52, 1.08))
    brief = Settings(metrics=("gen",), work_limits={"gen": 0.5})
    found = [certify_network(grid, run.network, domain, brief, Engine())["gen"] for run in wide]
    assert np.mean([each.lower for each in found]) > 0.9 * before
    unstable = [[proven(run).statistics["unstable_relus"] for run in r] for r in (wide, plain)]
    assert max(unstable[0]) < min(unstable[1])


def test_7_the_slack_of_case118_keeps_most_of_its_slope():
    grid, _ = dataset("case118")
    plain = np.mean([fit_of(run.network)[0] @ grid.load_mw for run in runs_of("case118")])
    for run in runs_of("case118", "wide"):
        assert cut_off(run.network) >= 10 and fit_of(run.network)[0] @ grid.load_mw > plain / 2
