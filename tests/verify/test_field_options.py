"""Repairs, balance, outages and the noise domain, alone and together, against a dense scan."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import field
import opfcert
import routes
import tiny
from marks import slow
from opfcert.clock import Clock
from opfcert.encoding.objective import Objective
from opfcert.networks.network import Tail
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.guesses import forward
from opfcert.tuning import Thresholds
from opfcert.verify.cache import ProofCache

pytestmark = [pytest.mark.heavy]

ALL = "gen,line,dist,opt,balance,outage"
CURVED = {"sigmoid": [True] * 3, "none": [False] * 3, "some": [True, False, True]}
# The repair, the last activation, the costs and the noise.
KINDS = [
    ("proportional", "sigmoid", "linear", None),
    ("proportional", "none", "linear", 0.1),
    ("proportional", "sigmoid", "quadratic", 0.1),
    ("shift", "none", "linear", None),
    ("shift", "sigmoid", "mixed", 0.1),
    (None, "some", "linear", 0.1),
    (None, "none", "quadratic", 0.0),
    *slow(("proportional", "some", "piecewise", None), ("shift", "some", "quadratic", None)),
]


@functools.cache
def problem(seed, repair, last, costs, noise):
    """The grid, the domain, the network, the metrics at any loads, and their scanned maxima."""
    case, plain = tiny.two_load_case(seed, costs), tiny.random_network(seed, [2, 4, 3, 3])
    plain = replace(plain, weights=[2 * weight for weight in plain.weights])
    grid, curved = opfcert.load_case(case, slack=1), np.array(CURVED[last])
    tail = Tail(curved, np.eye(3), np.zeros(3)) if curved.any() else None
    network = replace(plain, outputs="range", tail=tail, repair=repair)

    def metrics(loads):
        y = plain.forward((loads / grid.load_mw - 0.6) / 0.4)
        low, high = case["gen"][:, [9, 8]].T
        return field.metrics(
            case, low + (high - low) * np.where(curved, expit(y), y), loads, repair
        )

    if noise is None:
        shares = np.stack(np.meshgrid(*[np.linspace(0.6, 1, 41)] * 2), axis=-1).reshape(-1, 2)
        loads = shares * grid.load_mw
    else:
        loads = field.noisy_loads(grid.load_mw, 0.6, 1.0, noise, 27)
    scanned = {metric: np.nanmax(values) for metric, values in metrics(loads).items()}
    return grid, opfcert.load_domain(grid, load_noise=noise), network, metrics, scanned


def assert_around_the_scan(found, metrics, scanned, domain, exact=True):
    for metric, guarantee in found.guarantees.items():
        witness = np.array([guarantee.witness_mw])
        assert guarantee.lower == pytest.approx(metrics(witness)[metric][0], rel=1e-5, abs=1e-4)
        assert min(upper for _, _, upper in guarantee.history) >= scanned[metric] - 1e-5, metric
        assert guarantee.sound and (guarantee.status == "exact" or not exact), metric
        if domain.noise is not None:
            ratios, share = witness[0] / domain.noise.base, domain.noise.share
            common = max(ratios.max() / (1 + share), 0.6), min(ratios.min() / (1 - share), 1.0)
            assert common[0] <= common[1] + 1e-9


@pytest.mark.parametrize(("repair", "last", "costs", "noise"), KINDS)
@pytest.mark.parametrize("seed", [0, *slow(*range(1, 8))])
def test_each_bracket_is_exact_and_lies_around_a_dense_scan(seed, repair, last, costs, noise):
    grid, domain, network, metrics, scanned = problem(seed, repair, last, costs, noise)
    found = routes.certify(routes.NO_ASCENT, grid, network, domain=domain, metrics=ALL)
    assert_around_the_scan(found, metrics, scanned, domain)
    again = opfcert.Certificate.from_dict(found.to_dict())
    assert opfcert.check(again, grid, replace(network, repair=None)).ok


@pytest.mark.parametrize("repair", ["proportional", "shift"])
@pytest.mark.parametrize(
    ("thresholds", "options"),
    [
        ({}, {"solver": "lifted"}),
        ({}, {"solver": "highs"}),
        ({}, {"method": "kkt"}),
        ({"dived_pairs": 1, "goals_before_hull": 1}, {}),
        ({"network_entries": 0}, {}),
        ({"pairs_before_parts": 0, "slices": 2}, {}),
    ],
    ids=["lifted", "highs", "kkt", "hull", "cheap bounds", "parts"],
)
def test_other_routes_lie_around_the_scan(thresholds, options, repair):
    grid, domain, network, metrics, scanned = problem(1, repair, "sigmoid", "linear", 0.1)
    options |= {"domain": domain, "metrics": "line,opt,outage", "gap": 0.02}
    found = routes.certify(replace(routes.NO_ASCENT, **thresholds), grid, network, **options)
    assert_around_the_scan(found, metrics, scanned, domain, exact=False)
    closes = "network_entries" not in thresholds
    assert (
        all(g.upper - g.lower <= 0.02 * max(g.lower, 1) for g in found.guarantees.values())
        == closes
    )


@pytest.mark.parametrize("cap", [None, 0.85])
def test_each_load_lies_in_a_slice_whose_narrowed_ranges_hold_there(cap):
    """A search would miss a range that is too narrow at any load but the worst."""
    grid, _, network, *_ = problem(1, "proportional", "sigmoid", "linear", 0.1)
    most = cap and cap * grid.load_mw.sum()
    domain = opfcert.load_domain(grid, load_noise=0.1, max_total_load=most)
    engine = Engine(thresholds=Thresholds(pairs_before_parts=0))
    whole = ProofCache(predictor := bind(network, grid), domain, engine)
    loads = field.noisy_loads(grid.load_mw, 0.6, 1.0, 0.1, 15)
    loads = loads[domain.contains(loads)]
    slices = whole.formulation.parts(Clock())
    parts = [finest.known for part in slices for finest in part.parts(Clock())]
    inside = np.array([part.domain.contains(loads) for part in parts])
    assert inside.any(axis=0).all() and not inside.all(axis=1).any()
    for part, own in zip(parts, inside, strict=True):
        last = predictor.core.forward(loads[own])
        shortfall = loads[own].sum(axis=1) - predictor.outputs(last).sum(axis=1)
        for (low, high), values in ((part.ends.last_layer, last), (part.ends.shortfall, shortfall)):
            assert (low <= values + 1e-9).all() and (values <= high + 1e-9).all()
        assert np.ptp(part.ends.shortfall) < 0.8 * np.ptp(whole.known.ends.shortfall)


@pytest.mark.parametrize("on_cost", [0.0, 1.0])
@pytest.mark.parametrize("repair", ["proportional", "shift"])
@pytest.mark.parametrize("seed", range(6))
def test_a_program_admits_every_load_and_is_never_too_low(seed, repair, on_cost):
    """A search would miss a small fault, since it looks only near the worst load."""
    grid, domain, network, *_ = problem(seed % 2, repair, [*CURVED][seed % 3], "mixed", 0.1)
    if repair == "shift":  # with too little demand, and too much
        domain = opfcert.load_domain(grid, load_range=(0.0, 3.0), load_noise=0.1)
    rng, predictor = np.random.default_rng(seed), bind(network, grid)
    cache, weights = ProofCache(predictor, domain), rng.normal(size=3) * (not on_cost)
    weights = weights[[0, 0, 0]] if seed == 3 else weights  # then no sigmoid gains anything
    program = cache.formulation.program(Objective(weights, np.zeros(2), on_cost=on_cost))
    dives, loads = Dives(program), domain.sample(300, rng)
    dispatch = predictor.dispatch(loads)
    true = dispatch @ weights + on_cost * grid.curves.each(dispatch).sum(axis=1)
    assert on_cost or cache.known.cheap_bound(Objective(weights, np.zeros(2)))[0] >= true.max()
    assert (cache.known.ends.dispatch[0] <= dispatch).all() and (
        dispatch <= cache.known.ends.dispatch[1]
    ).all()
    own = predictor.outputs(predictor.core.forward(loads))
    for load, p, value in zip(loads, own, true, strict=True):
        inputs = [*domain.inputs_at(load)]
        if repair == "shift":
            inputs += [*predictor.repair.shift(p, load.sum(keepdims=True))]
        point, count = np.zeros(len(program.cost)), len(inputs)
        point[:count] = (inputs - dives.unit.origin[:count]) / dives.unit.width[:count]
        found = forward(point, dives.lp, program.pairs) + dives.shift
        if repair == "shift" and predictor.tail.curved.any():  # the chords need another s
            tries = np.tile(point, (401, 1))
            tries[:, count - 1] = np.linspace(0, 1, 401)
            found = max(forward(one, dives.lp, program.pairs) for one in tries) + dives.shift
            found += 0.01 * dives.unit.width[count - 1] * (np.ptp(weights) + 60 * on_cost)
        assert found >= value - 1e-7
        places = np.append(point, dives.lp.matrix @ point)
        assert (dives.lp.lo - 1e-9 <= places).all() and (places <= dives.lp.hi + 1e-9).all()


@pytest.mark.parametrize("repair", ["proportional", "shift"])
def test_a_repaired_sigmoid_is_proven_to_keep_its_limits_and_the_balance_at_once(repair):
    grid, domain, network, *_ = problem(0, repair, "sigmoid", "linear", 0.1)
    found = opfcert.certify(grid, network, domain=domain, require={"gen": 0, "balance": 0})
    assert [g.verdict for g in found.guarantees.values()] == ["proven"] * 2
    assert found.solver["lifted"] is False and found["gen"].work < 0.1
    plain = opfcert.certify(grid, replace(network, repair=None), metrics="balance", domain=domain)
    assert plain["balance"].lower > 10 and "The metric balance says" in repr(plain)


def test_a_demand_beyond_the_generators_worked_by_hand():
    """They make 150 MW at most, and the demand reaches 200 MW."""
    case, network = tiny.three_bus(100, 50), tiny.constant_network([10.0, 20.0], loads=2)
    found = opfcert.certify(case, network, repair="shift", metrics="gen,balance")
    assert [g.lower for g in found.guarantees.values()] == pytest.approx([50, 50])
    assert found["gen"].element == "generator at bus 1, upper limit"
    assert found["balance"].element == "too little generation"
    with pytest.raises(opfcert.InputError, match=r"strictly between 0 and 150 MW.*max-total-load"):
        opfcert.certify(case, network, repair="proportional")
    capped = opfcert.load_domain(opfcert.load_case(case), max_total_load=149)
    found = opfcert.certify(case, network, repair="proportional", domain=capped, metrics="gen")
    assert found["gen"].upper <= 1e-6


@pytest.mark.parametrize(
    ("case", "outputs", "options", "cause"),
    [
        (tiny.three_bus(200, 50), [10.0], {"repair": "shift"}, "an output for each of the 2"),
        (
            tiny.three_bus(200, 50),
            [1.0, 1.0],
            {"repair": "shift", "output_generators": "2"},
            "bus 1 too",
        ),
        (tiny.three_bus(np.inf, 50), [1.0, 1.0], {"repair": "shift"}, "needs finite limits"),
        (tiny.three_bus(200, 50), [1.0, 1.0], {"repair": "nearest"}, "unknown repair"),
        (tiny.three_bus(200, 50), [1.0], {"metrics": "balance"}, "predicts every generator"),
        (tiny.three_bus(200, 50), [1.0], {"metrics": "outage"}, "the loss of any line splits"),
        (tiny.three_bus(200, 50), [1.0], {"outages": [1]}, "belong to the metric outage"),
    ],
)
def test_what_cannot_be_asked(case, outputs, options, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(case, tiny.constant_network(outputs, loads=2), **options)


def test_a_share_of_an_unlimited_slack_has_no_balance():
    case = tiny.make_case([0, 100], [(1, 0, np.inf, 10), (2, 0, 200, 20)], [(1, 2, 0.1, 300)])
    network = opfcert.Network([[[0.0, 1 / 200]]], [[0.5, 0.0]], "mw", "unit")
    assert opfcert.certify(case, network, metrics="gen")["gen"].upper < 1e-6
    with pytest.raises(opfcert.InputError, match="only a share of its infinite limit"):
        opfcert.certify(case, network, metrics="balance")
