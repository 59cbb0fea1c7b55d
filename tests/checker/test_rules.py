"""Each rule of the checker, against a forgery that would pass without it.

The statement is that of two neurons, whose worst cases are known by hand. Every claim that a
forgery makes is false.
"""

import numpy as np
import pytest

from proof_files import (
    BY_HAND,
    COSTS,
    HOLDS,
    LINE_BELOW,
    LOAD_ABOVE,
    LOAD_BELOW,
    NO_PROOF,
    NOT_PROVEN,
    S1,
    TWO_NEURONS,
    Z1,
    header,
    outcome,
    status,
    tree,
    without,
)

FALSE_OPT = BY_HAND | {"header": header({"opt": 7.1})}


def claiming(bounds, **more):
    return TWO_NEURONS | {"header": header(bounds, **more)}


def with_products(group, factors, products):
    arrays = {"factors": factors, "scales": np.ones(len(factors)), "products": products}
    return {f"{group}.{name}0": array for name, array in arrays.items()}


def assert_fails(members, reason):
    code, printed = outcome(members)
    assert code == NOT_PROVEN and reason in printed.splitlines()[-1]


def test_the_proof_by_hand_holds_and_says_what_it_proves():
    code, printed = outcome(BY_HAND)
    assert code == HOLDS and printed.endswith("PROVEN.\n") and "NOT" not in printed
    for words in ("2 buses and 1 line(s)", "sizes 1-2-1", "60 and 100 MW", "at most 7.143 %"):
        assert words in printed


@pytest.mark.parametrize("metric", ["gen", "line"])
def test_a_quick_bound_needs_no_steps_and_is_never_too_low(metric):
    assert status(claiming({metric: 5.002})) == HOLDS
    assert_fails(claiming({metric: 4.999}), "has no proof")


def test_a_quick_bound_never_takes_a_triangle_for_a_floor():
    """Generator 2 makes 10 MW less both ReLUs, and so 10 MW where both are off."""
    members = claiming({"gen": 5.001}) | {"W1": [[-1], [-1]], "b1": [10], "gen_max_mw": [150, 5]}
    members |= {"gen_min_mw": [0, -np.inf]}
    assert status(members) == HOLDS
    assert_fails(members | {"header": header({"gen": 4.9})}, "has no proof")


def test_a_leaf_proves_no_less_than_its_sum():
    assert_fails(FALSE_OPT, "a leaf of goal 0")


def test_a_goal_cannot_be_left_out():
    assert_fails(without(FALSE_OPT, "0.opt"), "goal 0 of 0.opt has no proof")


@pytest.mark.parametrize("nodes", [[0, -1], [0, -1, -1], [0, 0, 0, -1]])
def test_a_side_of_a_split_cannot_be_left_out(nodes):
    assert_fails(FALSE_OPT | tree("0.opt", 0, nodes, {Z1: -5 / 7}), "not complete")


def test_only_a_fact_that_is_zero_takes_a_negative_multiplier():
    assert_fails(FALSE_OPT | tree("0.opt", 0, [-1], {Z1: -5 / 7}), "wrong sign")
    assert_fails(FALSE_OPT | tree("0.opt", 0, [0, -1, -1], *[{Z1: -5 / 7}] * 2), "wrong sign")


def test_the_ends_of_a_neuron_are_not_taken_on_trust():
    for ends in ([[-11, -36], [0, 6]], [[0, -36], [31, 6]], [[-11, -36], [31, 4]]):
        assert_fails(claiming({"gen": 99.0}) | {"0.layer0.ends": ends}, "0.layer0 has no proof")


def test_the_triangle_holds_the_whole_relu():
    """Generator 2 makes up to 15 MW, and it can have 10."""
    members = claiming({"gen": 5.002}) | {"gen_max_mw": [150, 10], "gen_min_mw": [0, -np.inf]}
    assert status(members) == HOLDS
    assert_fails(members | {"header": header({"gen": 4.99})}, "has no proof")


def test_only_an_exact_mirror_shares_a_variable():
    """|d - 70| is 30 at most. With another bias, the second neuron is no mirror of the first."""
    members = claiming({"gen": 0.01}) | {"W1": [[1], [1]], "b0": [-70, 70], "gen_max_mw": [150, 30]}
    members |= {"0.layer0.ends": [[-10.001, -30.001], [30.001, 10.001]]}
    members |= {"gen_min_mw": [-np.inf, -np.inf]}
    assert status(members) == HOLDS
    moved = {"b0": [-70, 95], "0.layer0.ends": [[-10.001, -5.001], [30.001, 35.001]]}
    assert_fails(members | moved, "has no proof")


def test_products_and_a_square_prove_a_bound_that_is_exact():
    """Let generator 2 make z₁, which is 30 MW at most. With s₁ = z₁ - d + 70,

    z₁ + (z₁ (100 - d) - z₁ s₁) / 30 = 2 z₁ - z₁² / 30 = 30 - (z₁ - 30)² / 30.
    """
    members = TWO_NEURONS | {"W1": [[1], [0]], "gen_max_mw": [np.inf, 0]}
    products = np.array([[0, -1, 1], [0, 0, 0], [0, 0, 0]]) / 30
    members |= tree("0.gen", 0, [-1], {}) | with_products("0.gen", [Z1, S1, LOAD_BELOW], products)
    assert status(members | {"header": header({"gen": 30.000001})}) == HOLDS
    assert_fails(members | {"header": header({"gen": 29.999})}, "a leaf of goal 0")


def test_what_the_squares_leave_over_is_counted():
    nothing = with_products("0.line", [Z1], [[0]])
    members = claiming({"line": 4.0}) | tree("0.line", 0, [-1], {}) | nothing
    assert_fails(members, "a leaf of goal 0")


@pytest.mark.parametrize("factors", [[LOAD_ABOVE, LOAD_ABOVE], [Z1, Z1], [Z1, S1 + 1]])
def test_only_the_two_sides_of_one_relu_have_a_product_of_any_sign(factors):
    product = with_products("0.line", factors, [[0, -10], [0, 0]])
    assert_fails(claiming({"line": 4.0}) | tree("0.line", 0, [-1], {}) | product, "wrong sign")


def test_a_hull_reaches_as_far_as_the_loads_do():
    """(d - 60) (100 - d) ≥ 0 is an ellipsoid. The slack makes d, and can have 90 MW."""
    members = claiming({"gen": 9.0}) | {"W1": [[0], [0]], "gen_max_mw": [90, 50]}
    members |= {"0.hulls.counts": [0]}
    members |= with_products("0.hulls", [LOAD_ABOVE, LOAD_BELOW], [[0, 1], [0, 0]])
    assert_fails(members, "has no proof")
    assert status(members | {"header": header({"gen": 10.001})}) == HOLDS


def test_a_later_metric_gets_no_more_from_an_earlier_one_than_was_proven():
    """With a slack of at most 80 MW, the line carries just what the slack makes."""
    gen = tree("0.gen", 0, [-1], {S1: 0.5, 9: 35 / 8})
    members = TWO_NEURONS | {"gen_max_mw": [80, 50], "gen_min_mw": [0, -99]} | gen
    members |= tree("0.line", 0, [-1], {10: 1.0})
    assert status(members | {"header": header({"gen": 5.01, "line": 5.011})}) == HOLDS
    assert_fails(members | {"header": header({"gen": 5.01, "line": 4.9})}, "a leaf of goal 0")


def test_the_limits_of_a_feasible_dispatch_serve_no_other_metric():
    """Only loads up to 81 MW are feasible, but the line is overloaded most at 100 MW."""
    members = claiming({"opt": 99.0, "line": 0.0}) | COSTS | {"gen_max_mw": [150, 1]}
    members |= tree("0.line", 0, [-1], {LINE_BELOW: 1.0, 11: 1.0, S1: 0.0, 9: 35 / 8})
    assert status(members) == NO_PROOF


def test_a_violation_is_never_below_zero():
    unlimited = {"rating_mw": [np.inf]}
    assert status(claiming({"line": 0.0}) | unlimited) == HOLDS
    assert_fails(claiming({"line": -1.0}) | unlimited, "never below 0")


def test_rounding_counts_except_at_a_clamped_limit():
    def members(metric, bound, clamped):
        rounding = {"rounding_mw": [0, 1], "clamped": clamped}
        return claiming({metric: bound}, rounded=[metric]) | rounding

    none, every = np.zeros((2, 2), int), np.ones((2, 2), int)
    for metric in ("gen", "line"):
        assert status(members(metric, 6.002, none)) == HOLDS
        assert_fails(members(metric, 5.9, none), "has no proof")
    assert status(members("gen", 5.002, every)) == HOLDS
    assert_fails(members("line", 5.9, every), "has no proof")
    # The slack passes on the error of generator 2, whatever is said of its own output.
    assert_fails(members("gen", 5.9, every) | {"gen_max_mw": [80, 50]}, "has no proof")


def test_the_parts_of_a_noise_domain_cover_it():
    noise = {"noise": [0.6, 1.0, 0.0], "noise_base_mw": [100], "cuts": [0.8]}
    ends = {"1.layer0.ends": TWO_NEURONS["0.layer0.ends"]}
    assert status(claiming({"line": 5.01}) | noise | ends) == HOLDS
    assert_fails(claiming({"line": 4.9}) | noise | ends, "1.line has no proof")
    assert status(claiming({"line": 4.9}) | noise) == NO_PROOF


def test_a_load_may_leave_the_common_factor_by_its_whole_share():
    """At 110 MW, the line carries 90."""
    noise = {"noise": [0.7, 1.0, 0.1], "noise_base_mw": [100], "upper_mw": [110]}
    noise |= {"0.layer0.ends": [[-10.001, -45.001], [40.001, 5.001]]}
    assert status(claiming({"line": 10.01}) | noise) == HOLDS
    assert_fails(claiming({"line": 9.9}) | noise, "has no proof")


def test_the_loss_of_a_line_that_splits_the_grid_is_never_covered():
    outage = {"lost_lines": [0], "outage_rating_mw": [80]}
    assert status(claiming({"outage": 99.0}) | outage) != HOLDS
