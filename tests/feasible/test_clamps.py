"""Lines that a clamp holds. In case9 each generator has a line of its own, of 250 or 300 MW."""

import numpy as np
import pytest

import opfcert
from opfcert.feasible.clamps import ceilings_mw
from opfcert.formats.grids.cases import read_tables
from opfcert.power.dc.limits import Limits

OF_GENERATOR_2 = 6  # its branch


def ceilings(case, reserve_mw=0.0):
    grid = opfcert.load_case(case)
    limits = Limits.of(grid, opfcert.Domain.scaled(grid))
    return ceilings_mw(limits, np.full(len(limits.h), reserve_mw)).tolist()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_line_of_250_mw_caps_the_generator_of_300_mw(reverse):
    case = read_tables("case9")
    if reverse:
        case["branch"][OF_GENERATOR_2, :2] = case["branch"][OF_GENERATOR_2, [1, 0]]
    assert ceilings(case) == pytest.approx([np.inf, 250, np.inf])
    assert ceilings(case, 10.0) == pytest.approx([np.inf, 240, np.inf])


def test_two_equal_lines_share_the_output():
    case = read_tables("case9")
    case["branch"][OF_GENERATOR_2, 5] = 100
    case["branch"] = np.vstack([case["branch"], case["branch"][OF_GENERATOR_2]])
    assert ceilings(case)[1] == pytest.approx(200)


def test_a_load_beside_the_generator_leaves_the_line_to_the_reserves():
    case = read_tables("case9")
    case["bus"][1, 2] = 20
    assert ceilings(case)[1] == np.inf


@pytest.mark.slow
def test_a_trained_network_keeps_such_a_line_even_far_outside_its_domain():
    case = read_tables("case9")
    case["branch"][OF_GENERATOR_2, 5] = 100
    small = {"hidden": (12, 12), "sparsity": 0.3, "samples": 2000, "epochs": 20, "threads": 1}
    grid = opfcert.load_case(case)
    network = opfcert.train(grid, recipe="feasible", rounds=2, **small)
    loads = np.random.default_rng(0).uniform(-1000, 1000, (2000, grid.n_load))
    assert 99 < opfcert.predict(grid, network, loads)[:, 1].max() <= 100
