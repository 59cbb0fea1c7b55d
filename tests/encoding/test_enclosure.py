"""Sigmoids, clamps, leaky ReLUs and curved costs, against a dense scan of two loads."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import opfcert
import routes
import tiny
from marks import slow
from opfcert.clock import Clock
from opfcert.encoding.objective import Objective
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.guesses import forward
from opfcert.verify import shifted_costs
from opfcert.verify.cache import ProofCache
from scan import Scan

pytestmark = [pytest.mark.heavy]

FUNCTIONS = {
    "relu": lambda x: np.maximum(x, 0),
    "leaky:0.2": lambda x: np.where(x > 0, x, 0.2 * x),
    "leaky:-0.5": lambda x: np.where(x > 0, x, -0.5 * x),
    "clamp:0:1": lambda x: np.clip(x, 0, 1),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "tanh": np.tanh,
    "none": lambda x: x,
}
NETWORKS = ("relu,relu,sigmoid", "leaky:0.2,clamp:0:1,tanh", "leaky:-0.5,leaky:0.2,clamp:0:1")
KINDS = [
    *((costs, "relu,relu,none") for costs in tiny.COSTS[1:]),
    *(("linear", activations) for activations in NETWORKS),
    *((costs, NETWORKS[0]) for costs in ("quadratic", "mixed", "tied pieces")),
    ("piecewise", NETWORKS[1]),
]


certify = functools.partial(routes.certify, routes.NO_ASCENT)


@functools.cache
def problem(seed, costs, activations):
    """The grid, the network, a function for the metrics at any loads, and their scanned maxima."""
    case, plain = tiny.two_load_case(seed, costs), tiny.random_network(seed, [2, 5, 4, 2])
    state = {f"{k}.weight": 2 * weight.T for k, weight in enumerate(plain.weights)}
    state |= {f"{k}.bias": bias for k, bias in enumerate(plain.biases)}
    scan = Scan(case)

    def metrics(loads):
        x = (loads / scan.peak - 0.6) / 0.4
        for k, name in enumerate(activations.split(",")):
            x = FUNCTIONS[name](x @ state[f"{k}.weight"].T + state[f"{k}.bias"])
        return scan.metrics(x * scan.high[1:], loads)

    network = opfcert.load_network(state, inputs="unit", outputs="unit", activations=activations)
    shares = np.stack(np.meshgrid(*[np.linspace(0.6, 1, 61)] * 2), axis=-1).reshape(-1, 2)
    scanned = {m: np.nanmax(values) for m, values in metrics(shares * scan.peak).items()}
    return opfcert.load_case(case, slack=1), network, metrics, scanned


def assert_around_the_scan(found, metrics, scanned):
    for metric, guarantee in found.guarantees.items():
        at_witness = metrics(np.array([guarantee.witness_mw]))[metric][0]
        assert guarantee.lower == pytest.approx(at_witness, rel=1e-5, abs=1e-4), metric
        assert min(upper for _, _, upper in guarantee.history) >= scanned[metric] - 1e-5, metric
        assert guarantee.sound and guarantee.status == "exact", metric


@pytest.mark.parametrize(("costs", "activations"), KINDS)
@pytest.mark.parametrize("seed", [0, *slow(*range(1, 12))])
def test_each_bracket_is_exact_and_lies_around_a_dense_scan(seed, costs, activations):
    grid, network, metrics, scanned = problem(seed, costs, activations)
    found = certify(grid, network)
    assert_around_the_scan(found, metrics, scanned)
    assert opfcert.check(found, grid, network).ok


@pytest.mark.parametrize("solver", ["lifted", "highs"])
def test_other_solvers_agree(solver):
    grid, network, metrics, scanned = problem(0, "mixed", NETWORKS[0])
    assert_around_the_scan(certify(grid, network, solver=solver), metrics, scanned)


def test_a_gate_is_decided_close_to_the_worst_case():
    grid, network, *_ = problem(1, "quadratic", NETWORKS[0])
    for metric, exact in certify(grid, network).guarantees.items():
        for limit, verdict in ((exact.lower - 1e-3, "violated"), (exact.upper + 1e-3, "proven")):
            assert certify(grid, network, require={metric: limit})[metric].verdict == verdict


@pytest.mark.parametrize("on_cost", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_an_enclosure_admits_every_load_and_is_never_too_low(seed, on_cost):
    grid, network, *_ = problem(seed % 2, "mixed", NETWORKS[seed % 3 > 0])
    rng, domain = np.random.default_rng(seed), opfcert.Domain.scaled(grid)
    steep = [*network.weights[:-1], network.weights[-1] * 3.0**seed / 9]
    predictor = bind(replace(network, weights=steep), grid)
    cache, weights = ProofCache(predictor, domain), rng.normal(size=3) * (not on_cost)
    program = cache.formulation.program(Objective(weights, np.full(2, weights[0]), on_cost=on_cost))
    dives, loads = Dives(program), domain.sample(400, rng)
    true = predictor.dispatch(loads) @ weights + on_cost * grid.curves.each(
        predictor.dispatch(loads)
    ).sum(axis=1)
    assert on_cost or cache.known.cheap_bound(Objective(weights, weights[:1]))[0] >= true.max()
    for load, value in zip(loads, true, strict=True):
        point = np.zeros(len(program.cost))
        point[:2] = (load - domain.lower) / domain.width
        assert forward(point, dives.lp, program.pairs) + dives.shift >= value - 1e-9
        places = np.append(point, dives.lp.matrix @ point)
        assert (dives.lp.lo - 1e-9 <= places).all() and (places <= dives.lp.hi + 1e-9).all()


def test_a_leaky_relu_needs_one_decision():
    grid, network, *_ = problem(0, "linear", "leaky:0.2,leaky:0.2,none")
    cache = ProofCache(bind(network, grid), opfcert.Domain.scaled(grid))
    assert 0 < 2 * len(cache.known.encoding.low) == cache.known.bounds.unstable


def test_a_certificate_is_tied_to_its_curved_costs():
    case, (grid, network, *_) = (
        tiny.two_load_case(0, "quadratic"),
        problem(0, "quadratic", NETWORKS[0]),
    )
    found = certify(grid, network, metrics="opt")
    assert opfcert.check(found, case, network, solver="search").ok
    case["gencost"][1, 4] *= 1.000001
    assert "differs in: costs" in repr(opfcert.check(found, case, network))
    with pytest.raises(opfcert.InputError, match="kkt is the paper's, for linear costs"):
        certify(grid, network, method="kkt")


@pytest.mark.parametrize(("error_mw", "extra"), [(0.0, 0.0), (30.0, 180.0)])
def test_equal_generators_that_share_the_load_worked_by_hand(error_mw, extra):
    """Halves are optimal, and an error e costs 2 × 0.1 e². Without one the extra cost is flat."""
    case = tiny.make_case([0, 100], [(1, 0, 200, 0), (2, 0, 200, 0)], [(1, 2, 0.1, 500)])
    case["gencost"] = np.array([[2, 0, 0, 3, 0.1, 10, 0]] * 2)
    # The error is 0 up to 90 MW, so also at the centre of the domain.
    weights, biases = [[[1.0, 1.0]], [[0.5], [error_mw / 10]]], [[0.0, -90.0], [0.0]]
    found = certify(case, opfcert.Network(weights, biases, "mw", "mw"), metrics="opt")["opt"]
    assert found.status == "exact"
    assert (found.lower, found.upper) == pytest.approx([100 * extra / 1500] * 2, abs=1e-3)


@pytest.mark.parametrize("activations", ["relu,relu,none", NETWORKS[0]])
@pytest.mark.parametrize("seed", range(3))
def test_a_shift_changes_no_extra_cost(seed, activations):
    """These networks do not follow the optimum, so the shift is forced on them."""
    forced = replace(routes.NO_ASCENT, variation_left_by_shift=np.inf)
    grid, network, metrics, scanned = problem(seed, "quadratic", activations)
    assert_around_the_scan(routes.certify(forced, grid, network, metrics="opt"), metrics, scanned)
    cache = ProofCache(bind(network, grid), opfcert.Domain.scaled(grid), Engine(thresholds=forced))
    shift = shifted_costs.find_shift(cache, grid.curves, Clock())
    loads = cache.domain.sample(2000, np.random.default_rng(seed))
    left = cache.predictor.dispatch(loads) - shift.at(loads)
    assert (shift.ends[0] <= left).all() and (left <= shift.ends[1]).all()


def mirrored_sigmoids(steepness, room_mw, **options):
    """They add up to 100 MW, so the slack makes from -10 to 50 MW."""
    gens = [(1, -20, 50 + room_mw, 10), (2, 0, 100, 10), (2, 0, 100, 10)]
    case = tiny.make_case([0, 150], gens, [(1, 2, 0.1, 0)])
    weight = np.array([[steepness], [-steepness]])
    state = {"0.weight": weight, "0.bias": -120 * weight[:, 0]}
    options |= {"activations": "sigmoid", "inputs": "mw", "outputs": "range", "slack": 1}
    return certify(case, state, metrics="gen", **options)


@pytest.mark.parametrize("steepness", [10.0, 30.0, 300.0, 3000.0])
def test_a_saturated_sigmoid_closes(steepness):
    for room_mw in (10, 0, -10):
        found = mirrored_sigmoids(steepness, room_mw)["gen"]
        assert found.status == "exact" and found.lower == pytest.approx(max(-room_mw, 0))
    assert mirrored_sigmoids(steepness, 10, require={"gen": 0})["gen"].verdict == "proven"


@pytest.mark.parametrize("options", [{}, {"require": {"gen": 0}}, {"time_limit": 1e-9}])
def test_a_sigmoid_too_steep_for_float64_is_not_given_up_in_silence(options):
    found = mirrored_sigmoids(1e8, 0, **options)
    assert found["gen"].lower == 0 < found["gen"].upper and found["gen"].status == "bounded"
    assert ("a sigmoid bends too sharply" in repr(found)) != ("time_limit" in options)
