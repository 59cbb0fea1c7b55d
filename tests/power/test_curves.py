"""The DC-OPF with quadratic and piecewise linear costs, and without an upper limit."""

import copy
from importlib import import_module

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.formats.datasets import make_dataset
from opfcert.formats.regions import load_regions, save_regions
from opfcert.power.dc.bases import label
from opfcert.power.dc.curved_regions import CurvedRegions
from opfcert.power.dc.dcopf import kkt_residuals, solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.optimal_range import optimal_range
from opfcert.power.dc.regions import binding_limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from scan import Scan

TIGHT = dict.fromkeys(("PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL"), 1e-10)
CURVED = tiny.COSTS[1:]


def stock(name):
    return getattr(import_module(f"pypower.{name}"), name)()


def regions_of(grid, domain):
    regions = CurvedRegions.begin(binding_limits(grid, domain, Clock()), domain)
    regions.explore(Clock(), 2000)
    return regions


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["case9", "case30", "case39", "case24_ieee_rts", "case118"])
def test_dispatch_and_cost_against_pypower(name):
    case = stock(name)
    grid = opfcert.load_case(case)
    domain = opfcert.Domain.scaled(grid, 0.7, 1.15 if name == "case30" else 1.05)
    loads = np.vstack([domain.upper, domain.sample(2, np.random.default_rng(0))])
    for load, labelled in zip(loads, label(Limits.of(grid, domain), loads)[0], strict=True):
        case["bus"][grid.load_bus, 2] = load
        theirs = rundcopf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, **TIGHT))
        ours = solve_dcopf(grid, load)
        assert theirs["success"] and ours.cost == pytest.approx(theirs["f"], rel=1e-8)
        assert max(kkt_residuals(grid, load, ours).values()) < 1e-4
        low, high = optimal_range(grid, load)
        for dispatch in (theirs["gen"][:, 1], labelled, ours.dispatch):
            assert (low - 1e-3 <= dispatch).all() and (dispatch <= high + 1e-3).all()
        assert name == "case24_ieee_rts" or (high - low).max() < 1e-6  # that one has tied units


def test_lines_that_join_one_load_late_give_the_optimum_with_all_lines():
    """Here the dispatch that relieves the first lines overloads others."""
    grid = opfcert.load_case("case793_goc")
    domain = opfcert.Domain.scaled(grid, 0.9, 1.0)
    solution = solve_dcopf(grid, domain.upper)
    assert max(kkt_residuals(grid, domain.upper, solution).values()) < 1e-4
    (with_all,), _ = label(Limits.of(grid, domain), domain.upper[None])
    assert solution.cost == pytest.approx(grid.curves.each(with_all).sum(), rel=1e-9)
    assert solve_dcopf(grid, 3 * domain.upper) is None


@pytest.mark.slow
def test_a_walk_past_limits_that_nearly_depend_on_each_other():
    grid = opfcert.load_case("case793_goc")
    domain = opfcert.Domain.scaled(grid)
    rng = np.random.default_rng(208)
    corner = domain.lower + domain.width * (rng.random(grid.n_load) < rng.random())
    (dispatch,), _ = label(binding_limits(grid, domain, Clock()), corner[None])
    assert grid.curves.each(dispatch).sum() == pytest.approx(solve_dcopf(grid, corner).cost)


def test_piecewise_costs_against_pypowers_cost_function():
    """PYPOWER's own solver fails on piecewise costs, so it only prices our dispatch."""
    from pypower.totcost import totcost

    case = stock("case30pwl")
    grid = opfcert.load_case(case)
    solution = solve_dcopf(grid, grid.load_mw)
    assert solution.cost == pytest.approx(totcost(case["gencost"], solution.dispatch).sum())


@pytest.mark.parametrize("costs", CURVED)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.heavy
def test_labels_ranges_and_regions_against_enumeration(seed, costs):
    case = tiny.two_load_case(seed, costs)
    grid = opfcert.load_case(case)
    domain = opfcert.Domain.scaled(grid, 0.1, 2.0)
    loads = domain.sample(300, np.random.default_rng(seed))
    least, low, high = Scan(case).optima(loads)
    labelled, served = label(Limits.of(grid, domain), loads)
    feasible = ~np.isnan(least)
    assert 50 < feasible.sum() < 300 and (np.isnan(labelled[:, 0]) != feasible).all()
    assert Scan(case).cost(labelled[feasible]) == pytest.approx(least[feasible], abs=1e-6)
    for k in range(12):
        ends = optimal_range(grid, loads[k])
        assert np.allclose(ends, (low[k], high[k]), atol=1e-4) if feasible[k] else ends is None

    regions, covered = regions_of(grid, domain), np.zeros(len(loads), dtype=bool)
    assert regions.complete and len(served) > 1
    for active in regions:
        (_, matrix, limit), (slope, offset) = regions.walls(active), active.policy()
        inside = (loads @ matrix.T <= limit).all(axis=1)
        assert Scan(case).cost(loads[inside] @ slope.T + offset) == pytest.approx(least[inside])
        covered |= inside
    assert (covered == feasible).all()


def test_the_slope_of_the_optimum_against_a_difference():
    grid = opfcert.load_case(stock("case30"))
    domain, rng = opfcert.Domain.scaled(grid, 0.9, 1.2), np.random.default_rng(0)
    loads, weights = domain.sample(5, rng), rng.normal(size=(5, grid.n_gen))
    limits, step = Limits.of(grid, domain), 1e-5 * rng.normal(size=loads.shape)
    dispatch, slope = optimal_dispatch(limits, loads, weights)
    change = optimal_dispatch(limits, loads + step)[0] - dispatch
    assert (change * weights).sum(axis=1) == pytest.approx((slope * step).sum(axis=1), abs=1e-10)


def test_many_generators_that_are_alike_give_few_regions():
    """35 units here start at one price. Without a rule for ties that is 2^35 regions."""
    grid = opfcert.load_case(stock("case118"))
    regions = regions_of(grid, opfcert.Domain.scaled(grid, 0.6, 1.5))
    assert regions.complete and 35 < len(regions) < 35**2


def test_caches_tell_curved_costs_from_their_linear_terms(tmp_path):
    curved, linear = (opfcert.load_case(stock("case9"), linear_costs=on) for on in (False, True))
    assert curved.fingerprint == linear.fingerprint  # as in release 1's certificates
    domain = opfcert.Domain.scaled(curved, 0.1, 2.0)
    one, other = (make_dataset(grid, domain, 50, cache=tmp_path) for grid in (curved, linear))
    assert not np.allclose(one.dispatch, other.dispatch, atol=1)
    save_regions(regions := regions_of(curved, domain), curved, tmp_path)
    assert len(set(map(len, regions.bases))) > 1
    assert load_regions(tmp_path, curved, domain).bases == regions.bases
    assert load_regions(tmp_path, linear, domain) is None


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([2, 0, 0, 3, -0.1, 10, 0, 0, 0, 0], "concave"),
        ([2, 0, 0, 4, 0.1, 0.1, 10, 0, 0, 0], "cubic"),
        ([1, 0, 0, 3, 0, 0, 10, 200, 50, 300], "non-convex piecewise"),
    ],
)
def test_costs_that_are_not_convex_are_refused_only_where_they_count(row, cause):
    case = tiny.two_bus()
    case["gencost"] = np.array([[2, 0, 0, 2, 10, 0, 0, 0, 0, 0], row], dtype=float)
    assert opfcert.certify(case, tiny.two_neurons(), metrics="gen")["gen"].lower == pytest.approx(5)
    with pytest.raises(opfcert.InputError, match=f"bus 2 has a {cause}.*--linear-costs"):
        opfcert.certify(case, tiny.two_neurons(), metrics="opt")


def test_generators_without_limits():
    case = tiny.two_bus()
    case["gen"][0, [8, 9]] = np.inf, -np.inf
    found = opfcert.certify(case, tiny.two_neurons())
    assert {m: g.lower for m, g in found.guarantees.items()} == pytest.approx(tiny.BY_HAND)
    assert "ν_dist leaves out the 1 generator(s) with an infinite limit." in found.assumptions
    case["gen"][1, 8] = np.inf
    assert opfcert.certify(case, tiny.two_neurons(), metrics="gen")["gen"].lower == pytest.approx(5)
    with pytest.raises(opfcert.InputError, match="the dispatch has no bound"):
        opfcert.certify(case, tiny.two_neurons(), metrics="opt")
    with pytest.raises(opfcert.InputError, match="infinite limit, so its output cannot be a share"):
        opfcert.certify(case, tiny.random_network(0, [1, 2, 1]), metrics="gen")


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["case73_ieee_rts__api", "case73_ieee_rts__sad"])
def test_twin_generators_behind_many_tight_lines(name):
    """A twin's multiplier is exactly 0, however large the lines' prices are. Each dispatch is then
    confirmed by HiGHS."""
    grid = opfcert.load_case(name)
    assert solve_dcopf(grid, 0.8 * grid.load_mw).dispatch.sum() == pytest.approx(
        0.8 * grid.load_mw.sum()
    )
