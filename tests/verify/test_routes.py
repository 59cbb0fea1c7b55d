"""Every route to a bound, against brute force. Low thresholds send tiny grids down each."""

import functools
import itertools
import pkgutil
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import opfcert
import routes
import tiny
from brute_force import brute_force
from marks import slow
from opfcert.certificates.making import certify_network
from opfcert.clock import Clock
from opfcert.encoding.objective import Bound, Objective, Polytope
from opfcert.networks.network import Scale
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.tuning import DEFAULTS, Thresholds
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS
from opfcert.verify.metrics.dist import Distance
from opfcert.verify.settings import Settings
from programs import maximum
from scan import Scan

pytestmark = [pytest.mark.heavy]


class Route(NamedTuple):
    thresholds: dict
    through: str  # a function that shows that the route was taken
    options: dict | None = None
    closes: bool = True


IN_A_REGION = "power.dc.regions.Regions.walls"
ANY_DISPATCH = "verify.optimality.feasible_pairs"
LIFTED_STEP = "search.lifted.step.explore"
HULL = "search.lifted.enclosing.hull_of"
BORDER = "search.lifted.node_proof.proven_border_bound"
NEVER_LIFTED = {
    "min_closed_share": 0,
    "min_closed_share_among_many": 0,
    "units_before_review": 1e9,
}
REVIEWED = NEVER_LIFTED | {"units_before_review": 0, "first_patience": 9}
LIFTED_AT_ONCE = {"min_closed_share": 2, "min_closed_share_among_many": 2}
NEVER_NARROWED = {"gap_before_narrowing": 0}
LIFTED = {"solver": "lifted"}
# The routes of ν_dist, which the costs decide too.
BY_REGIONS = {
    "few regions": Route({}, IN_A_REGION),
    "many regions": Route({"few_regions": 1}, ANY_DISPATCH),
    "too many regions": Route({"listed_regions": 1}, ANY_DISPATCH, closes=False),
    "no memory for regions": Route(
        {"region_entries": 0}, ANY_DISPATCH, {"solver": "lp"}, closes=False
    ),
    "lines are not screened": Route({"screened_entries": 0}, IN_A_REGION),
    "too large for a dispatch": Route(
        {"dispatch_entries": 0}, "verify.optima.KnownOptima.limits", closes=False
    ),
    "too large for the PTDFs": Route(
        {"ptdf_entries": 0}, "verify.optima.KnownOptima.limits", closes=False
    ),
    "cheap bounds alone": Route(
        {"network_entries": 0}, "encoding.known.linear_bound", closes=False
    ),
    "too wide to lift": Route(
        {"dived_pairs": 1, "network_entries": 0}, "encoding.sharing.to_outputs", closes=False
    ),
    "with ascent": Route(
        {"climbed_entries": 1000, "walked_regions": 2}, "search.lp.dives.Dives.polish"
    ),
}
BY_KKT = {
    "kkt": Route({}, "verify.optima.proven_constants", {"method": "kkt", "solver": "lp"}),
    "kkt by a solver": Route({}, "search.milp.solvers.solve_milp", {"method": "kkt"}),
    "kkt with too many regions": Route(
        {"listed_regions": 1},
        ANY_DISPATCH,
        {"method": "kkt", "solver": "lp"},
        closes=False,
    ),
}
BY_SEARCH = {
    "too large to lift": Route({"lifted_forms": 0}, "search.lp.dives.dive", LIFTED),
    "too large to dive": Route(
        {"tableau_entries": 0, "lifted_forms": 0}, "search.milp.solvers.solve_milp"
    ),
    "too large to dive, but not to lift": Route({"tableau_entries": 0}, LIFTED_STEP),
    "too wide for dives": Route({"dived_pairs": 1, "goals_before_hull": 1}, HULL),
    "one hull after a failed dive": Route({"many_goals": 0, **LIFTED_AT_ONCE}, HULL),
    "only the first layer is lifted": Route(
        {"dived_pairs": 1, "goals_before_hull": 1, "lifted_forms": 12, "share_of_hull": 0}, HULL
    ),
    "too dear to tighten": Route(
        {"tightening_work": 0, "share_of_tightening": 0}, "encoding.bounds.linear_bound"
    ),
    "one line in each batch": Route({"batch_entries": 0}, "power.matrices.Matrices.most_change"),
    "no memory for nodes": Route({"open_bytes": 0}, "search.lp.dives.dive"),
    "no memory for starts": Route({"open_bytes": 0}, "search.program.Step.without_starts", LIFTED),
    "no memory for tableaux": Route(
        {"stack_bytes": 0, "dive_nodes": 99, **NEVER_LIFTED}, "search.lp.dives.dive"
    ),
    "trial branches": Route({"drops_before_trials": 0, **NEVER_LIFTED}, "search.lp.dives.dive"),
    "slow dives are lifted": Route(REVIEWED | {"gap_left_at_review": 0}, LIFTED_STEP),
    "long dives are lifted": Route(
        REVIEWED | {"gap_left_at_review": 9, "units_before_lifting": 0}, LIFTED_STEP
    ),
    "one of many goals is lifted": Route(
        {"many_goals": 0, "first_dive_among_many": 0.01, **LIFTED_AT_ONCE}, LIFTED_STEP
    ),
    "dives in the lifted tree": Route(
        {"many_goals": 0, "depth_before_dives": 0, "work_share_of_dives": 1, "growth_of_tries": 3}
        | LIFTED_AT_ONCE
        | NEVER_NARROWED,
        "search.program.Step.as_closed",
    ),
    "narrowed and dived": Route(
        {"gap_before_narrowing": 9, "gap_after_narrowing": 9, "unit_factor": 1},
        "search.lifted.node_proof.proven_ranges",
        LIFTED,
    ),
    "only a border is kept": Route({"plain_inputs": 0}, BORDER, LIFTED),
    "a border is narrowed": Route(
        {"plain_inputs": 0, "gap_before_narrowing": 9, "gap_after_narrowing": 0}, BORDER, LIFTED
    ),
    "narrowed and split": Route(
        {"gap_before_narrowing": 9, "gap_after_narrowing": 0},
        "search.lifted.node_proof.proven_ranges",
        LIFTED,
    ),
}
BY_PIECES = {
    "sharpened at once": Route({"excess_before_sharpening": 0}, "encoding.enclosure.closer_at"),
    "sharpened last": Route({"excess_before_sharpening": 1}, "encoding.enclosure.closer_at"),
    "rough pieces are solved": Route({"gap_of_rough_pieces": 0}, "search.frontier.Frontier.refine"),
    "shifted costs": Route({"variation_left_by_shift": np.inf}, "verify.metrics.opt.shifted"),
}
IN_PARTS = {"pairs_before_parts": 0, "slices": 2, "share_of_lifted_ends": 1}
BY_PARTS = {
    "slices": Route(IN_PARTS, "power.domain.Domain.slices"),
    "lifted ends": Route(IN_PARTS, "encoding.formulation.lifted_output_ends"),
}
ROUTES = BY_REGIONS | BY_KKT | BY_SEARCH | BY_PIECES | BY_PARTS
PROBLEMS = [
    [(0, "plain"), (2, "equal costs")],
    *slow([(0, "plain"), *((4, kind) for kind in tiny.KINDS)]),
]


@functools.cache
def problem(seed, kind, hidden=(4, 3)):
    case, grid, domain, _ = tiny.random_problem(seed, kind)
    network = tiny.random_network(seed, [3, *hidden, 2])
    return grid, domain, network, brute_force(case, network, domain)


@functools.cache
def curved_problem(costs, sigmoid, hidden=(5, 4)):
    """The worst values of a dense scan, which no upper bound may fall below."""
    case, network = tiny.two_load_case(1, costs), tiny.random_network(1, [2, *hidden, 2])
    if sigmoid:
        network = replace(network, squash=Scale(np.zeros(2), np.ones(2)))
    scan, grid = Scan(case), opfcert.load_case(case, slack=1)
    inputs = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    values = scan.metrics(network.forward(inputs) * scan.high[1:], (0.6 + 0.4 * inputs) * scan.peak)
    return grid, None, network, {metric: np.nanmax(each) for metric, each in values.items()}


@contextmanager
def taken(name):
    """Yields a function that certifies by this route. At least one of its calls must take it."""
    route, calls = ROUTES[name], []
    real = pkgutil.resolve_name(path := f"opfcert.{route.through}")
    thresholds = replace(routes.SHORT_STEPS, **route.thresholds)
    with mock.patch(path, lambda *a, **k: calls.append(1) or real(*a, **k)):
        yield functools.partial(routes.certify, thresholds, **route.options or {})
    assert calls, "the route was not taken"


def assert_true(found, expected, closes):
    """A bracket that stays open must say so."""
    for metric, value in expected.items():
        guarantee = found[metric]
        assert guarantee.sound and min(up for *_, up in guarantee.history) >= value - 1e-5, metric
        assert guarantee.status == "exact" or not closes, metric
    stalls = sum("ended with an open bracket" in warning for warning in found.warnings)
    assert stalls == sum(g.status == "bounded" for g in found.guarantees.values())


def test_some_route_moves_each_threshold():
    moved = {name for route in ROUTES.values() for name in route.thresholds}
    moved |= {name for name, low in vars(routes.SHORT_STEPS).items() if low != vars(DEFAULTS)[name]}
    moved |= {name for thresholds, *_ in routes.ON_THE_AC_GRID.values() for name in thresholds}
    assert moved == {field.name for field in fields(Thresholds)}
    with pytest.raises(ValueError, match="dive_nodes must be at least 1"):
        Thresholds(dive_nodes=0)


@pytest.mark.parametrize("name", [*BY_REGIONS, *BY_KKT, *BY_SEARCH])
@pytest.mark.parametrize("problems", PROBLEMS, ids=["two", "more"])
def test_a_route_against_brute_force(problems, name):
    with taken(name) as certify:
        for grid, domain, network, expected in itertools.starmap(problem, problems):
            found = certify(grid, network, domain=domain, metrics=expected)
            assert_true(found, expected, ROUTES[name].closes)
            assert all(found[metric].lower <= value + 1e-5 for metric, value in expected.items())


@pytest.mark.parametrize("name", BY_REGIONS)
def test_a_route_with_curves_against_a_scan(name):
    with taken(name) as certify:
        for costs, sigmoid in (("tied pieces", False), ("quadratic", True)):
            grid, _, network, scanned = curved_problem(costs, sigmoid, (3,))
            assert_true(certify(grid, network), scanned, ROUTES[name].closes)


def test_a_hull_before_sigmoids_against_a_scan():
    grid, _, network, scanned = curved_problem("quadratic", True, (3,))
    metrics = {metric: scanned[metric] for metric in ("gen", "line", "dist")}
    with taken("too wide for dives") as certify:
        assert_true(certify(grid, network, metrics=metrics), metrics, True)


@pytest.mark.parametrize("name", BY_PIECES)
@pytest.mark.parametrize("sigmoid", [False, True])
def test_finer_pieces_against_a_scan(sigmoid, name):
    grid, _, network, scanned = curved_problem("quadratic", sigmoid)
    with taken(name) as certify:
        metric = "dist" if "rough" in name else "opt"
        assert_true(certify(grid, network, metrics=metric), {metric: scanned[metric]}, True)


def test_a_border_before_sigmoids_against_a_scan():
    grid, _, network, scanned = curved_problem("quadratic", True, (3,))
    metrics = {metric: scanned[metric] for metric in ("gen", "line", "dist")}
    with taken("only a border is kept") as certify:
        assert_true(certify(grid, network, metrics=metrics), metrics, True)


def test_lifted_ends_against_a_scan():
    grid, _, network, scanned = curved_problem("linear", True)
    with taken("lifted ends") as certify:
        assert_true(certify(grid, network), scanned, True)


def test_slices_against_brute_force():
    """Without any noise the domain is a line, and so a polytope that brute force can take."""
    case, grid, _, _ = tiny.random_problem(0, "plain")
    network, ratios = (
        tiny.random_network(0, [3, 4, 3, 2]),
        np.diff(np.diag(1 / grid.load_mw), axis=0),
    )
    box = opfcert.Domain.scaled(grid)
    line = opfcert.Domain.polytope(grid, [*ratios, *-ratios], np.zeros(4), box.lower, box.upper)
    with taken("slices") as certify:
        found = certify(grid, network, load_noise=0.0)
    assert_true(found, brute_force(case, network, line), True)


def leaves_below(goal):
    """Hold the goal's bound to its true maximum, and refine it with exactly that maximum."""
    true = maximum(goal.program())
    assert goal.bound >= true - 1e-5
    finer = [] if goal.refine is None else list(goal.refine(true))
    leaves = [value for each in finer for value in leaves_below(each)] or [true]
    assert max(leaves) <= true + 1e-4, "a rough goal must overestimate its finer ones"
    return leaves


@pytest.mark.parametrize("few_regions", [1, 600])
@pytest.mark.parametrize("kind", ["plain", "equal costs", "minimum output"])
def test_every_goal_starts_from_a_true_bound(kind, few_regions):
    """A search would dismiss most goals unseen, and refine the others with looser bounds."""
    grid, domain, network, expected = problem(1, kind, (3,))
    engine = Engine(thresholds=Thresholds(few_regions=few_regions))
    cache = ProofCache(bind(network, grid), domain, engine)
    for metric, value in expected.items():
        question = METRICS[metric](cache)
        goals = list(question.goals(question.elements, Clock()))
        maxima = [leaf for goal in goals for leaf in leaves_below(goal)]
        assert max(question.least, *maxima) == pytest.approx(value, abs=1e-4), metric
        for load in domain.sample(5, np.random.default_rng(0)) if metric == "gen" else ():
            question.remember(question.replay(cache.predictor, question.elements, load), value)


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_the_bracket_is_true_wherever_the_work_runs_out(solver):
    grid, domain, network, expected = problem(0, "plain")
    thresholds, statuses = replace(routes.SHORT_STEPS, few_regions=2), set()
    for work in np.geomspace(1e-3, 1, 16 if solver == "auto" else 4):
        settings = Settings(work_limits=dict.fromkeys(expected, work))
        found = certify_network(
            grid, network, domain, settings, Engine(solver, 1, thresholds=thresholds)
        )
        statuses.add(found["dist"].status)
        for metric, value in expected.items():
            assert found[metric].lower - 1e-5 <= value <= found[metric].upper + 1e-5, (work, metric)
    assert "bounded" in statuses


@pytest.mark.parametrize("kind", ["plain", "minimum output"])
def test_a_hull_lowers_cheap_bounds_and_leaves_each_true(kind):
    """A search would never look at a goal that the hull has wrongly dismissed."""
    grid, domain, network, _ = problem(1, kind, (3, 2))
    for metric in ("gen", "line", "dist"):
        question = METRICS[metric](cache := ProofCache(bind(network, grid), domain))
        goals = list(question.goals(question.elements, Clock()))
        true = np.array([maximum(goal.program()) for goal in goals])
        before = np.array([goal.bound for goal in goals])
        bounds = cache.known.bound_together([goal.handle for goal in goals], true.max(), Clock())
        assert (bounds >= true - 1e-6).all(), metric
        assert (bounds - true).sum() < 0.8 * (before - true).sum(), metric
        later = [goal.bound for goal in question.goals(question.elements, Clock())]
        assert sorted(later) == pytest.approx(sorted(bounds))


def test_regions_that_the_time_cuts_off_keep_their_bound():
    grid, domain, network, expected = problem(1, "plain", (3,))
    question = Distance(ProofCache(bind(network, grid), domain))
    assert len(question.cache.optima.regions(Clock())) > 2
    maxima = []
    for k in range(6):
        goal = list(question.goals(question.elements, clock := Clock()))[k]
        first = next(finer := goal.refine(goal.bound))
        clock.stop()
        rest = list(finer)
        assert len(rest) == 1
        maxima += [*leaves_below(first), *leaves_below(*rest)]
    assert max(maxima) >= expected["dist"] - 1e-5


def test_with_no_time_to_list_regions_any_feasible_dispatch_stands_in():
    grid, domain, network, expected = problem(1, "plain", (3,))
    cache = ProofCache(bind(network, grid), domain, Engine("lp"))
    question = Distance(cache)
    goals = question.goals(question.elements, Clock(0.0))
    assert max(leaf for goal in goals for leaf in leaves_below(goal)) >= expected["dist"] - 1e-5
    assert question.cache.optima.listed is None


def test_a_stored_list_of_regions_is_taken_up_where_it_ended(tmp_path):
    grid, domain, network, expected = problem(0, "plain")
    for most, complete in ((2, False), (999, True), (0, True)):
        thresholds = replace(routes.SHORT_STEPS, listed_regions=most)
        options = {"domain": domain, "metrics": "dist", "cache": tmp_path, "solver": "lp"}
        found = routes.certify(thresholds, grid, network, **options)
        assert found.statistics["regions"]["complete"] == complete
        assert_true(found, {"dist": expected["dist"]}, closes=complete)


def test_a_bound_over_a_polytope_is_never_carried_beyond_it():
    grid, domain, network, _ = problem(1, "plain", (3,))
    anywhere = Objective(np.ones(3), np.ones(3))
    in_part = replace(anywhere, polytope=Polytope(np.ones((1, 3)), np.zeros(1), np.full(1, 150.0)))
    cache = ProofCache(bind(network, grid), domain)
    assert cache.known.carried(Bound(anywhere, 7.0), in_part) == pytest.approx([7])
    with pytest.raises(ValueError, match="over the whole domain"):
        cache.known.carried(Bound(in_part, 7.0), anywhere)


@pytest.mark.parametrize("seed", range(3))
def test_choices_by_chance_leave_every_bound_true(seed, monkeypatch):
    """What docs/architecture.md does not list may choose at will, and even lie of its points."""
    rng, turns = np.random.default_rng(seed), []

    def spoil(path, change):
        real = pkgutil.resolve_name(path := f"opfcert.{path}")
        monkeypatch.setattr(path, lambda *a, **k: turns.append(1) or change(real(*a, **k)))

    def noisy(array):
        return (array * rng.normal(1, 0.01, array.shape)).astype(array.dtype)

    spoil("search.tactics.Tactics.dives_fail", lambda _: rng.random() < 0.3)
    spoil("search.lifted.admm.Admm.multipliers", lambda found: type(found)(*map(noisy, found)))
    spoil("search.lifted.admm.Admm.disagreement", lambda scores: rng.random(len(scores)))
    spoil(
        "search.lifted.admm.Admm.estimate",
        lambda now: now._replace(bound=now.bound - 9 * rng.random()),
    )
    spoil(
        "search.lp.dives.Dives.polish", lambda step: replace(step, value=step.value + rng.normal())
    )
    spoil(
        "encoding.enclosure.closer_at", lambda new: {k: (rng.normal(x[0]),) for k, x in new.items()}
    )
    low = replace(routes.SHORT_STEPS, gap_before_narrowing=seed, many_goals=seed)
    engine = Engine(thresholds=low)
    for grid, domain, network, expected in (problem(0, "plain"), curved_problem("mixed", True)):
        settings = Settings(work_limits=dict.fromkeys(expected, 0.3))
        found = certify_network(
            grid, network, domain or opfcert.Domain.scaled(grid), settings, engine
        )
        assert all(found[metric].upper >= value - 1e-5 for metric, value in expected.items())
    assert len(turns) > 100 and "lifted" in engine.used


def test_a_narrow_peak_on_a_grid_with_many_regions():
    case, network = tiny.narrow_peak(areas=3)
    many = Thresholds(few_regions=4)
    found = routes.certify(many, case, network, metrics="dist")
    assert found.statistics["regions"] == {"listed": 8, "complete": True}
    assert (found["dist"].lower, found["dist"].upper) == pytest.approx((5, 5), abs=1e-3)
    gate = routes.certify(many, case, network, require={"dist": 1}, slack=1)
    assert gate["dist"].verdict == "violated"
