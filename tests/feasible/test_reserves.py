"""The labels with reserves, and how the reserves grow, on two buses worked by hand.

The slack makes up to 100 MW cheaply, and a line of 80 MW takes that to the load. A dear generator
of 50 MW stands at the load.
"""

import numpy as np
import pytest

import opfcert
from opfcert.course.examples import two_bus
from opfcert.feasible.dc_lesson import FeasibleDc
from opfcert.feasible.labels import dispatch_within
from opfcert.feasible.lesson import Round
from opfcert.feasible.proofs import Breach
from opfcert.feasible.reserves import widened
from opfcert.formats.grids.cases import read_tables
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.limits import Limits

LINE = 4  # its row, after the generators' lower and upper limits


@pytest.fixture(scope="module")
def limits():
    case = two_bus()
    case["gen"][:, 8] = 100, 50
    grid = opfcert.load_case(case)
    return Limits.of(grid, opfcert.Domain.scaled(grid, 0.1, 1.4))


def on_line(mw):
    return mw * (np.arange(LINE + 1) == LINE)


def test_a_reserve_is_kept_where_it_can_be_and_gives_way_where_it_must(limits):
    loads = np.array([[60.0], [100.0], [124.0], [130.0], [131.0]])
    expected = [[60, 0], [70, 30], [74, 50], [80, 50], [np.nan, np.nan]]
    found = dispatch_within(limits, on_line(10.0), loads)
    assert found == pytest.approx(np.array(expected), nan_ok=True)


@pytest.mark.parametrize("name", ["case39", "case118"])
def test_without_reserves_the_label_is_the_optimum(name):
    grid = opfcert.load_case(name)
    limits = Limits.of(grid, domain := opfcert.Domain.scaled(grid))
    loads = domain.sample(5, np.random.default_rng(0))
    optimal = np.array([solve_dcopf(grid, load).dispatch for load in loads])
    found = dispatch_within(limits, np.zeros(len(limits.h)), loads)
    assert found == pytest.approx(optimal, abs=1e-4)


def test_with_quadratic_costs_a_load_that_cannot_have_its_reserves_is_still_served():
    grid = opfcert.load_case(read_tables("case9"))
    limits = Limits.of(grid, opfcert.Domain.scaled(grid))
    reserves = 200.0 * (np.arange(len(limits.h)) >= 2 * grid.n_gen)
    (found,) = dispatch_within(limits, reserves, grid.load_mw[None])
    room = limits.room(found, grid.load_mw)
    assert grid.curves is not None and found.sum() == pytest.approx(grid.load_mw.sum())
    assert (room > -1e-6).all() and (room < reserves).any()


def grown(limits, reserve, network, found):
    lesson = FeasibleDc(limits.grid, opfcert.Domain.scaled(limits.grid, 0.1, 1.3), 20)
    lesson.reserves_mw = on_line(reserve)
    return widened(lesson, Round(network, found, np.zeros(3), {}))


@pytest.mark.parametrize(
    ("reserve", "load", "expected"),
    [
        (40.0, 90.0, 52.0),  # by 1.2 times the violation of 10 MW
        (0.0, 90.0, 6.0),  # by half of that at first
        (4.0, 90.0, 8.0),  # at most twice as much
        (40.0, 81.0, 46.0),  # at least 15 % more
        (10.0, 128.0, 10.0),  # this load can keep only 2 MW, so more reserve would not help
    ],
)
def test_growth_at_a_witness(limits, reserve, load, expected):
    idle = opfcert.Network([np.zeros((1, 1))] * 2, [np.zeros(1)] * 2, "mw", "mw")
    found = [Breach(2, "line", load - 80, load - 80, np.array([load]))]
    reserves = grown(limits, reserve, idle, found)
    assert reserves[LINE] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("reserve", "bound", "expected"),
    [
        (10.0, 5.0, 16.0),  # by 1.2 times what the proof could not rule out
        (10.0, 1.0, 13.0),  # at least 30 % more
        (10.0, 50.0, 20.0),  # at most twice as much
        (0.0, 5.0, 3.0),  # by half at first
    ],
)
def test_growth_when_a_long_proof_cannot_decide(limits, reserve, bound, expected):
    found = [Breach(2, "line", 0.0, bound, np.array([90.0]), stubborn=True)]
    reserves = grown(limits, reserve, None, found)
    assert reserves == pytest.approx(on_line(expected))


@pytest.mark.parametrize(("stubborn", "expected"), [(True, 16.0), (False, 10.0)])
def test_beside_a_broken_limit_only_a_long_proof_in_doubt_counts(limits, stubborn, expected):
    """A network that asks 60 MW of the dear generator, and so leaves the line with room."""
    eager = opfcert.Network([np.zeros((1, 1))] * 2, [np.zeros(1), np.array([60.0])], "mw", "mw")
    load = np.array([100.0])
    found = [Breach(1, "generator", 10.0, 10.0, load), Breach(2, "line", 0.0, 5.0, load, stubborn)]
    reserves = grown(limits, 10.0, eager, found)
    assert reserves[LINE] == pytest.approx(expected)
