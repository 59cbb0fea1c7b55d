"""The checker's bounds on its own rounding, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from opfcert.proofs.checker import Archive, Forms, Grid, constants, most_of_products

exact = np.vectorize(Fraction, otypes=[object])


def scattered(rng, *shape):
    return rng.normal(size=shape) * 10.0 ** rng.uniform(-8, 8, shape)


def assert_encloses(forms, true_rows):
    missed = np.abs(exact(forms.rows) - true_rows).sum(axis=1)
    assert (missed <= exact(forms.errors)).all() and missed.any()
    assert (true_rows[:, 0] + np.abs(true_rows[:, 1:]).sum(axis=1) <= exact(forms.most())).all()


@pytest.mark.parametrize("seed", range(3))
def test_each_operation_encloses_its_exact_result(seed):
    rng = np.random.default_rng(seed)
    first, second = scattered(rng, 2, 12, 5)
    matrix, factors = scattered(rng, 12, 12), scattered(rng, 12)
    assert_encloses(Forms(first) + Forms(second), exact(first) + exact(second))
    assert_encloses(Forms(first) * factors, exact(factors)[:, None] * exact(first))
    assert_encloses(matrix @ Forms(first), exact(matrix) @ exact(first))
    # What is left of a sum that cancels is all rounding, and later steps must carry it along.
    left = (Forms(first) + Forms(second) - Forms(first) - Forms(second)) * factors
    assert_encloses(matrix @ left, exact(0 * first))
    assert (Forms(first).most() >= exact(first)[:, 0] + abs(exact(first)[:, 1:]).sum(axis=1)).all()


def test_a_product_that_underflows_is_not_lost():
    tiny = constants([1e-200]) * np.array([1e-200])
    assert (tiny * np.array([1e300])).most()[0] >= 1e-100


def test_products_that_cancel_do_not_hide_what_is_left():
    left = constants([1e8 + 1, 1e8, 1.0])
    right = constants([1e8 + 1, -1e8, -2e8])
    assert most_of_products(left, right) >= 1
    unsure = Forms(np.zeros((1, 1)), np.ones(1))
    assert min(most_of_products(unsure, left[[2]]), most_of_products(left[[2]], unsure)) >= 1


def ring(susceptance):
    buses = np.arange(len(susceptance))
    lines = {"line_from": buses, "line_to": np.roll(buses, -1), "susceptance": susceptance}
    zeros = dict.fromkeys(("shunt_mw", "shift", "rating_mw"), 0.0 * buses)
    gens = {"gen_bus": [0], "gen_min_mw": [0], "gen_max_mw": [0], "slack": 0}
    return Grid(Archive({"bus_number": buses, "load_bus": buses, **lines, **zeros, **gens}))


@pytest.mark.parametrize("seed", range(5))
def test_the_flows_of_a_stiff_ring_enclose_the_exact_ones(seed):
    """Around a ring, the flows differ by the loads, and their angles add up to 0."""
    rng = np.random.default_rng(seed)
    susceptance = rng.permutation([1.0, 3.0, 7e10, 3e10, 1e5]) * rng.uniform(1, 2, 5)
    loads = np.append(0.0, rng.uniform(10, 100, 4))
    flows = ring(susceptance).flows(constants([0.0]), constants(loads))
    served = np.cumsum(exact(loads))
    first = (served / exact(susceptance)).sum() / (1 / exact(susceptance)).sum()
    assert_encloses(flows, (first - served)[:, None])
    assert flows.errors.max() < 1
