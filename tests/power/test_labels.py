"""Labels on a large grid take only the lines that they need."""

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.learning.recipes import default_samples
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.labels import labelled


def assert_optimal(grid, loads, dispatch):
    """HiGHS solves the sparse form, with every line."""
    for load, ours in zip(loads, dispatch, strict=True):
        theirs = solve_dcopf(grid, load)
        assert np.isnan(ours).all() == (theirs is None)
        if theirs is not None:
            assert grid.costs.total(ours) == pytest.approx(grid.costs.total(theirs.dispatch))
            assert ours.sum() == pytest.approx(grid.demand(load))
            assert (np.abs(grid.flows(ours, load)) <= grid.rating + 1e-5).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["plain", "equal costs", "parallel lines", "partly infeasible"])
def test_few_lines_give_the_optimum_under_all(seed, kind):
    _, grid, domain, _ = tiny.random_problem(seed, kind)
    loads = domain.sample(30, np.random.default_rng(seed))
    assert_optimal(grid, loads, labelled(grid, domain, loads, small=0).dispatch)


@pytest.mark.parametrize("costs", ["quadratic", "piecewise", "mixed", "unlimited"])
def test_the_same_with_curved_costs(costs):
    grid = opfcert.load_case(tiny.two_load_case(0, costs))
    domain = opfcert.Domain.scaled(grid, 0.4, 1.8)
    loads = domain.sample(30, np.random.default_rng(0))
    assert_optimal(grid, loads, labelled(grid, domain, loads, small=0).dispatch)


def test_the_bases_of_two_buses():
    """The line is full from 80 MW on, and nothing serves more than 130 MW."""
    grid = opfcert.load_case(tiny.two_bus())
    loads = np.array([[60.0], [70.0], [90.0], [120.0], [140.0]])
    dispatch, bases = labelled(grid, opfcert.Domain.scaled(grid, 0.5, 1.5), loads, small=0)
    assert dispatch[:, 1] == pytest.approx([0, 0, 10, 40, np.nan], nan_ok=True)
    assert bases == 2


def test_a_real_large_grid():
    grid = opfcert.load_case("case1354_pegase")
    domain = opfcert.Domain.scaled(grid)
    loads = np.vstack([domain.sample(1000, np.random.default_rng(0)), domain.upper])
    assert_optimal(grid, loads[::250], labelled(grid, domain, loads).dispatch[::250])


def test_only_a_grid_with_very_many_loads_gets_fewer_samples():
    assert default_samples(opfcert.load_case("case300")) == 100_000
    large = opfcert.load_case("case9241_pegase")
    assert 10_000 < default_samples(large) < 2e9 / (8 * large.n_load)
