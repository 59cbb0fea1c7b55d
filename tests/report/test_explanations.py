"""What the verdict and the notebooks give as the cause of a result, held to the stored results."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import opfcert
from marks import slow
from opfcert.power.dc.samples import draw_dataset
from opfcert.study.study import Study

pytestmark = [pytest.mark.heavy]


@cache
def case118():
    study, grid = Study.open("quick"), opfcert.load_case("case118")
    study.profile = replace(study.profile, reduced_cases=("case118",))
    return grid, draw_dataset(grid, opfcert.Domain.scaled(grid), 5000), study.runs("reduction")


def affine_fit(slack_mw):
    """The slope in each load, and the share of the variance that the fit explains."""
    loads = case118()[1].load_mw
    loads, slack_mw = loads - loads.mean(axis=0), slack_mw - slack_mw.mean()
    slopes = np.linalg.lstsq(loads, slack_mw)[0]
    return slopes, np.var(loads @ slopes) / np.var(slack_mw)


def fit_of(network):
    grid, data, _ = case118()
    return affine_fit(opfcert.predict(grid, network, data.load_mw)[:, grid.slack])


def test_the_slack_of_case118_is_nearly_affine_and_its_swing_is_the_worst_case():
    grid, data, runs = case118()
    assert len(runs) == 5 and affine_fit(data.dispatch[:, grid.slack])[1] < 0.6
    for run in runs:
        slopes, explained = fit_of(run.network)
        nu_g = {key[1]: found["gen"].upper for key, found in run.certificates.items()}
        assert explained > 0.85
        assert grid.gen_name(grid.slack) in run.certificates["proven", 0]["gen"].element
        assert np.abs(slopes) @ (0.2 * grid.load_mw) == pytest.approx(nu_g[0], rel=0.15)
        assert all(abs(nu_g[delta] / nu_g[0] - (1 - 5 * delta)) < 0.12 for delta in nu_g)


def test_the_pruning_has_cut_loads_off_and_the_slack_alone_answers_them():
    grid, data, runs = case118()
    loads = data.load_mw[:200]
    for run in runs:
        before = opfcert.predict(grid, run.network, loads)
        steps = (opfcert.predict(grid, run.network, loads + 0.1 * e) - before for e in np.eye(99))
        assert sum(np.allclose(step, 0.1 * np.eye(grid.n_gen)[grid.slack]) for step in steps) >= 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_without_pruning_the_slope_is_that_of_the_optimum(seed):
    grid, data, _ = case118()
    optimal = affine_fit(data.dispatch[:, grid.slack])[0].mean()
    pruned, dense = (opfcert.train(grid, sparsity=s, epochs=10, seed=seed) for s in (0.8, 0))
    assert fit_of(dense)[0].mean() == pytest.approx(optimal, abs=0.05)
    assert fit_of(pruned)[0].mean() > 3 * optimal
