"""Costs that are tied, or nearly so. The costs, the regions and the replay follow one rule."""

import numpy as np
import pytest

import opfcert
import routes
import tiny
from marks import slow
from opfcert.networks.predictor import bind
from opfcert.power.dc.optimal_range import optimal_range
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics.dist import Distance

LINE = [(1, 2, 0.1, 0)]
WAYS = {
    "regions": (routes.NO_ASCENT, {}),
    "kkt": (routes.NO_ASCENT, {"method": "kkt", "solver": "lp"}),
}


def with_costs(case, *rows):
    width = max(map(len, rows))
    return case | {"gencost": np.array([[*row, *[0] * (width - len(row))] for row in rows], float)}


def parabola(quadratic, linear):
    return [2, 0, 0, 3, quadratic, linear, 0]


def distance(case, network, thresholds=routes.NO_ASCENT, **options):
    found = routes.certify(thresholds, case, network, metrics="dist", slack=1, **options)
    assert opfcert.check(found, case, network).ok
    return found["dist"], " ".join(found.warnings)


def assert_exact(case, network, expected, **options):
    found, _ = distance(case, network, **options)
    assert found.status == "exact" and found.upper >= expected - 1e-6
    assert found.lower == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("cost", [333.3333332, 333.3333333, 333.3333334])
@pytest.mark.parametrize("other", [[1, 0, 0, 3, 0, 0, 50, 1500, 100, 3500], parabola(0, 30)])
def test_a_point_on_a_straight_cost_changes_nothing(cost, other):
    """Written with ten digits, it bends the cost either way. The network is the optimum."""
    case = tiny.make_case([0, 90], [(1, 0, 100, 0), (2, 0, 100, 0)], LINE)
    case = with_costs(case, other, [1, 0, 0, 3, 0, 0, 33.33333333, cost, 100, 1000])
    assert_exact(case, opfcert.Network([[[1.0]]], [[0.0]], "mw", "mw"), 0)


@pytest.mark.parametrize("first", ["linear", "quadratic", "fixed"])
def test_tied_generators_behind_a_full_line(first):
    """The line holds generator 1 at 45 MW. Any split of the other 25 to 55 MW is optimal."""
    least, most = (45, 45) if first == "fixed" else (0, 100)
    lines = [(1, 2, 0.1, 30), (2, 3, 0.1, 0), (1, 3, 0.1, 0)]
    case = tiny.make_case([0, 100, 0], [(1, least, most, 0), (2, 0, 100, 0), (2, 0, 100, 0)], lines)
    case = with_costs(case, parabola(0.01 * (first == "quadratic"), 10), *[parabola(0, 20)] * 2)
    ends = optimal_range(opfcert.load_case(case), np.array([100.0]))
    assert ends == pytest.approx(np.array([[45, 0, 0], [45, 55, 55]]), abs=1e-6)
    assert_exact(case, opfcert.Network([[[0.0, 1.0]]], [[0.0, -45.0]], "mw", "mw"), 55)


@pytest.mark.parametrize("full_load", [100, 70])
@pytest.mark.parametrize("quadratic", [1e-2, 1e-4, 1e-6, 1e-7, 6e-8, 4e-8, 1e-8, 1e-30, -1e-12, 0])
def test_nearly_flat_parabolas_beside_load_shedding(quadratic, full_load):
    """Generator 2 gets all. Halves are optimal, or any split if the parabolas' slopes are tied."""
    case = tiny.make_case([0, full_load], [(1, 0, 100, 0), (2, 0, 100, 0), (2, 0, 100, 0)], LINE)
    case = with_costs(case, *[parabola(quadratic, 20)] * 2, parabola(0, 1e4))
    expected = full_load if 2 * quadratic * 100 <= 1e-9 * 1e4 else full_load / 2
    found, _ = distance(case, opfcert.Network([[[1.0, 0.0]]], [[0.0, 0.0]], "mw", "mw"))
    assert found.lower == pytest.approx(expected) and expected <= found.upper <= expected + 0.01


def near_tie(kind, share):
    """A network that is optimal, unless prices that differ by this share of 30 $/MWh are tied."""
    step = 30 * share
    if kind == "by lines":  # with the line full, 1 MW each of 1 and 3 can replace 2 MW of 2
        gens = [(1, 0, 200, 10), (2, 0, 200, 20 + step), (3, 0, 200, 30)]
        lines = [(1, 3, 0.1, 30), (1, 2, 0.1, 0), (2, 3, 0.1, 0)]
        network = opfcert.Network([[[0.0, 1.0]]], [[0.0, -45.0]], "mw", "mw")
        return tiny.make_case([0, 0, 100], gens, lines), network, 45.0
    case = tiny.make_case([0, 100], [(1, 0, 150, 0), (2, 0, 50, 0), (2, 0, 10, 0)], LINE)
    dear = parabola(0.1, 28) if kind == "curved" else parabola(0, 30)
    case = with_costs(case, parabola(0, 10), parabola(0, 10 + step), dear)
    return case, tiny.constant_network([0, 0]), 100.0


CASES = [("curved", "regions"), *((kind, way) for kind in ("linear", "by lines") for way in WAYS)]


@pytest.mark.parametrize(("kind", "way"), CASES)
@pytest.mark.parametrize("share", [0, 1e-11, 4e-10, 9e-10, 1.1e-9, 1.9e-9, 5e-9, 1e-6])
@pytest.mark.heavy
def test_every_route_takes_the_same_prices_as_tied(share, kind, way):
    case, network, if_tied = near_tie(kind, share)
    thresholds, options = WAYS[way]
    found, warnings = distance(case, network, thresholds, **options)
    assert found.lower == pytest.approx(if_tied if share < 1e-9 else 0, abs=1e-3)
    if share < 2e-9:  # up to here, the upper end covers both readings
        assert found.upper >= if_tied - 1e-5
    if share < 1e-9 or share >= (5e-9 if way == "regions" else 1e-6):
        assert found.status == "exact"
    assert (found.status == "bounded") == ("ended with an open bracket" in warnings)
    assert "too near a tie" in warnings or found.status == "exact"


def nearly_tied_costs(rng):
    """Straight, curved and bent costs whose prices lie on both sides of a tie."""

    def price():
        return rng.choice([10, 10, 20, 20, 1e4]) * (
            1 + rng.choice([0, 3e-10, -8e-10, 1.5e-9, 1e-7])
        )

    def bent():
        mw, slopes = np.cumsum([0, *rng.uniform(15, 35, 3)]), np.sort([price(), price(), price()])
        return [1, 0, 0, 4, *np.column_stack([mw, np.cumsum([0, *np.diff(mw) * slopes])]).flat]

    quadratics = rng.choice([0, 0, 0, 0.05, 1e-6, 1e-10, 1e-13], 3)
    return [bent() if rng.random() < 0.3 else parabola(q, price()) for q in quadratics]


@pytest.mark.parametrize("seeds", [range(10), *slow(range(10, 300))], ids=["few", "many"])
@pytest.mark.slow
def test_no_replay_near_a_tie_exceeds_the_bound_of_the_regions(seeds):
    """HiGHS finds the replay's optima, and the regions come from our own pivots."""
    for seed in seeds:
        rng, case = np.random.default_rng(seed), tiny.two_load_case(seed, "linear")
        case["branch"][:, 3] = 0.1  # equal lines make ties of their own
        case, network = (
            with_costs(case, *nearly_tied_costs(rng)),
            tiny.random_network(seed, [2, 3, 2]),
        )
        found, _ = distance(case, network)
        predictor = bind(network, grid := opfcert.load_case(case))
        question = Distance(ProofCache(predictor, domain := opfcert.Domain.scaled(grid)))
        for load in domain.sample(10, rng):
            replayed = question.worst_at(predictor, np.arange(3), load)
            assert replayed is None or replayed.value <= found.upper + 1e-4, seed
