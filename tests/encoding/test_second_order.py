"""The quadratic above a form, on small systems x = p + R·(products of x) that iteration solves."""

from itertools import product

import numpy as np
import pytest

from opfcert.encoding.ac.second_order import Inputs, second_order
from opfcert.power import intervals
from opfcert.power.ac.expansion import Forms
from opfcert.power.intervals import Products

BOX = np.array([[0.0, 0.0], [1.0, 1.0]])  # of the two inputs
POINTS = np.array([*product(np.linspace(0, 1, 6), repeat=2)])


def ranges_of(forms):
    return intervals.mapped(forms.slopes, BOX) + forms.offsets


def excess_of_quadratic(seed, least, closely):
    """Over the true form at each point. All coefficients lie between `least` and 1, times a size.

    The remainders take the upper end of each factor.
    """
    rng = np.random.default_rng(seed)
    none = np.zeros(6)
    local = Forms(rng.uniform(least, 1, (6, 2)) / 4, none, rng.uniform(least, 1, (6, 4)) / 8, none)
    form = Forms(np.zeros((1, 2)), np.zeros(1), rng.uniform(least, 1, (1, 4)), np.zeros(1))
    first, second = rng.integers(6, size=(2, 4))
    terms = Products(np.arange(4), first, second, np.outer([0.9, 1.0], np.ones(4)))
    ranges = affine = ranges_of(local)
    x = p = POINTS @ local.slopes.T
    for _ in range(100):
        ranges = affine + local.rest(terms.ranges(ranges))
        x = p + (x[:, first] * x[:, second]) @ local.on_remainders.T
    true = (x[:, first] * x[:, second]) @ form.on_remainders[0]

    inputs = Inputs(np.ones(2), ranges_of) if closely else None
    found = second_order(form, local, terms, affine, ranges, inputs=inputs)
    squared, weights, _ = found.squares()
    return found.linear.offsets + (POINTS @ squared.slopes.T) ** 2 @ weights - true


@pytest.mark.parametrize("closely", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_where_nothing_cancels_it_touches_the_form_at_the_far_corner(seed, closely):
    """So no term of the bound can be left out."""
    excess = excess_of_quadratic(seed, 0.2, closely)
    assert excess.min() >= 0 and excess[-1] < 1e-6


def test_where_terms_cancel_one_form_for_their_sum_gives_a_lower_quadratic():
    plain, close = (
        np.array([excess_of_quadratic(seed, -1.0, closely) for seed in range(20)])
        for closely in (False, True)
    )
    assert close.min() >= 0 and (close <= plain + 1e-6).all() and close.sum() < plain.sum()
