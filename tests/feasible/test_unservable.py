import itertools

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf

import opfcert
import tiny
from opfcert.feasible.unservable import unservable_load
from opfcert.formats.grids.cases import read_tables
from opfcert.power.dc.dcopf import is_feasible
from opfcert.power.dc.limits import Limits


@pytest.mark.parametrize("seed", range(6))
def test_against_all_corners(seed):
    """The loads that can be served are a convex set, so the corners decide."""
    grid, outcomes = opfcert.load_case(tiny.two_load_case(seed, "linear")), set()
    for high in np.linspace(0.65, 2.0, 12):
        domain = opfcert.Domain.scaled(grid, 0.6, high)
        corners = itertools.product(*zip(domain.lower, domain.upper, strict=True))
        servable = all(is_feasible(grid, np.array(corner)) for corner in corners)
        found = unservable_load(Limits.of(grid, domain), domain)
        assert (found is None) == servable
        assert servable or (domain.contains(found) and not is_feasible(grid, found))
        outcomes.add(servable)
    assert outcomes == {True, False}


def test_a_cap_on_the_total_is_kept():
    grid = opfcert.load_case("case9")
    for total, servable in ((600, True), (900, False)):
        domain = opfcert.load_domain(
            grid, load_range=(0.6, 1.0 + total / 400), max_total_load=total
        )
        found = unservable_load(Limits.of(grid, domain), domain)
        assert (found is None) == servable
        assert servable or found.sum() <= total + 1e-6


@pytest.mark.filterwarnings("ignore")
def test_training_shows_the_load_and_pypower_agrees():
    case = read_tables("case9")
    grid = opfcert.load_case(case)
    with pytest.raises(opfcert.InputError, match="no dispatch does") as caught:
        opfcert.train(grid, recipe="feasible", domain=opfcert.Domain.scaled(grid, 0.6, 3.0))
    for pair in str(caught.value).split("bus=MW: ")[1].split():
        bus, mw = pair.split("=")
        case["bus"][int(bus) - 1, 2] = float(mw)
    assert not rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))["success"]
