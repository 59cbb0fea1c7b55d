"""The lifted bound against brute force."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import opfcert
from opfcert.clock import Clock
from opfcert.networks.predictor import bind
from opfcert.search.lifted import step as lifted
from opfcert.search.lifted import weights as lifted_weights
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.border import Border
from opfcert.search.lifted.eigen import PositivePart
from opfcert.search.lifted.enclosing import enclose
from opfcert.search.lifted.lifting import Lifting, Multipliers, proven_bound, proven_ranges
from opfcert.search.lifted.node_proof import NodeProof, hull_of
from opfcert.search.lifted.runs import Runs
from opfcert.search.lifted.starts import first_start
from opfcert.search.lp.dives import Dives
from opfcert.search.program import FREE, Affine, Budget, Node, Target
from opfcert.tuning import ADMM, Thresholds
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics.dist import Distance
from programs import KINDS, badly_scaled, leaves, maximum, random_program

PUBLISHED = Path(__file__).parents[2] / "results" / "paper"


@functools.cache
def solved(seed, kind):
    """A program, the phases of one of its feasible nodes, and that node's leaves."""
    program = random_program(seed, kind, relus=3 if kind == "other pairs" else 5)
    phases = np.full(5, FREE, np.int8)
    if seed % 2:
        point = leaves(program)[0][1]
        phases[1] = point[program.pairs.variable[1]] > 1e-9
    return program, phases, leaves(program, phases)


def top(found):
    return max(value for value, _ in found)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.heavy
def test_the_bound_is_never_below_brute_force_and_ends_close_to_it(kind, scaled):
    excess = []
    for seed in range(6):
        program, phases, found = solved(seed, kind)
        lifting = Lifting.of(badly_scaled(program, seed) if scaled else program)
        admm, bounds = Admm(lifting, phases, first_start(lifting)), []
        for count in range(1, 151):
            admm.run(1)
            if count in (25, 50):
                admm = Admm(lifting, phases, admm.next_start(0.6))
            if count == 100:
                admm.set_cushion(3 * admm.estimate().error + 1e-3)
            bounds.append(proven_bound(lifting, phases, admm.multipliers()).bound)
        assert min(bounds) >= top(found) - 1e-8, seed
        excess.append(min(bounds) - top(found))
    assert np.median(excess) < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_spoilt_multipliers_still_give_a_true_bound(kind):
    """Good multipliers leave no room, so here a wrong sign or a lost term would show."""
    for seed in range(6):
        (program, phases, found), rng = solved(seed, kind), np.random.default_rng(seed)
        lifting = Lifting.of(program)
        admm = Admm(lifting, phases, first_start(lifting))
        admm.run(100)
        admm.set_cushion(1e-3)
        admm.run(50)
        products, squares, on_zeros = good = admm.multipliers()
        for size in np.geomspace(1e-6, 1, 20):
            noisy = Multipliers(*(a + size * rng.normal(size=a.shape) for a in good))
            assert proven_bound(lifting, phases, noisy).bound >= top(found) - 1e-8
        for a in range(len(products)):  # one multiplier at a time is made to favour the bound
            for b in range(a + 1):
                spoilt = products.copy()
                spoilt[a, b] = spoilt[b, a] = products[a, b] - 0.3
                proof = proven_bound(lifting, phases, Multipliers(spoilt, squares, on_zeros))
                assert proof.bound >= top(found) - 1e-8, (seed, a, b)
        broken = Multipliers(np.nan * products, squares, on_zeros)
        assert proven_bound(lifting, phases, broken).bound == np.inf


@pytest.mark.parametrize("kind", KINDS)
def test_admissible_multipliers_add_nothing_negative_at_any_true_point(kind):
    for seed in range(4):
        (program, _, found), rng = solved(seed, kind), np.random.default_rng(seed)
        lifting = Lifting.of(program)
        size = len(lifting.forms)
        points = np.array([point for _, point in found])
        forms = (
            np.insert((points - lifting.middle) / lifting.radius, 0, 1, axis=1) @ lifting.forms.T
        )
        for _ in range(300):
            given = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.01)
            kept = lifting.admissible(given)
            assert (np.einsum("pa,ab,pb->p", forms, kept, forms) >= -1e-6).all()


def test_rounding_cannot_lower_the_bound():
    """Huge multipliers that cancel exactly leave only their rounding errors, of either sign."""
    for seed in range(20):
        program = random_program(seed, relus=1)
        lifting, phases = Lifting.of(program), np.array([0], np.int8)
        lifting.objective[:] = 0.0  # so that the maximum is 0
        z, s = lifting.sides[0]
        products = np.zeros((len(lifting.forms),) * 2)
        products[z, s] = products[s, z] = -1e17
        huge = Multipliers(products, lifting.forms[:0], 2e17 * lifting.forms[[s]])
        assert 100 < proven_bound(lifting, phases, huge).bound < 1e8


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_ranges_hold_every_point_above_the_cutoff_and_are_narrow(kind, scaled):
    widths = []
    for seed in range(6):
        program, phases, found = solved(seed, kind)
        plain, lifting = (
            Lifting.of(program),
            Lifting.of(badly_scaled(program, seed) if scaled else program),
        )
        admm = Runs(lifting, phases, None, Clock()).admm
        admm.run(400)
        admm.set_cushion(0.02)
        admm.run(50)
        proof = proven_bound(lifting, phases, admm.multipliers())
        for value, point in found:
            least, most = proven_ranges(lifting, phases, proof, value - 1e-6)
            forms = plain.forms @ np.append(1, (point - plain.middle) / plain.radius)
            assert (least - 1e-6 <= forms).all() and (forms <= most + 1e-6).all(), seed
        least, most = proven_ranges(lifting, phases, proof, top(found) - 1e-6)
        widths.append(np.median(most - least))
    assert np.median(widths) < 0.3


@pytest.mark.parametrize("near", [0.0, 1.0], ids=["never narrowed", "always narrowed"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_step_covers_its_node(kind, near):
    """With no witness but those of the steps, and the first floor far below the maximum."""
    thresholds = Thresholds(gap_before_narrowing=near, gap_after_narrowing=9, unit_factor=1e-9)
    for seed in range(6):
        program, _, found = solved(2 * seed, kind)
        waiting, floor, closed = [Node(np.inf)], top(found) - 3, -np.inf
        while waiting:
            node = waiting.pop()
            step = lifted.explore(
                badly_scaled(program, seed), node, Target(floor, 1e-3), Clock(), thresholds
            )
            waiting, floor = waiting + step.open, max(floor, step.value)
            closed = max(closed, step.closed)
            assert max([closed, *(other.bound for other in waiting)]) >= top(found) - 1e-7, seed
        assert (floor, closed) == pytest.approx((top(found), top(found)), abs=2e-3), seed


def costless(program):
    return replace(program, cost=0 * program.cost, constant=0.0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_hull_holds_the_maximum_in_every_direction_and_is_thin_along_its_aim(kind):
    for seed in (0, 2):
        (program, _, found), rng = solved(seed, kind), np.random.default_rng(seed)
        n, points = len(program.cost), np.array([point for _, point in found])
        aim = Affine(program.cost[None], -(points @ program.cost).mean(keepdims=True))
        hull = enclose(costless(program), Affine(np.eye(n), np.ones(n)), aim, Clock())
        costs = np.array([program.cost, -program.cost, *rng.normal(size=(3, n))])
        true = np.array([maximum(replace(program, cost=c, constant=c.sum())) for c in costs])
        bounds = hull.bound(costs)
        assert (bounds >= true - 1e-8).all(), seed
        assert bounds[:2].sum() < 2 * true[:2].sum(), seed


@pytest.mark.parametrize("kind", KINDS)
def test_spoilt_multipliers_still_give_a_true_hull(kind):
    (program, _, found), rng = solved(0, kind), np.random.default_rng(0)
    lifting, n = Lifting.of(costless(program)), len(program.cost)
    runs = Runs(lifting, np.full(5, FREE, np.int8), None, Clock(), lifting.forms[1:3])
    runs.cushion(0.1)
    products, squares, on_zeros = good = runs.admm.multipliers()
    noisy = [Multipliers(*(a + s * rng.normal(size=a.shape) for a in good)) for s in (1e-6, 1e-2)]
    directions, every = rng.normal(size=(200, n)), Affine(np.eye(n), np.zeros(n))
    reached = (np.array([point for _, point in found]) @ directions.T).max(axis=0)
    # With squares missing, only the slack holds the hull open in their directions.
    for given in (good, *noisy, Multipliers(0 * products, 1e-3 * squares[:1], 0 * on_zeros)):
        assert (hull_of(lifting, given, every).bound(directions) >= reached - 1e-8).all()
    assert hull_of(lifting, Multipliers(np.nan * products, squares, on_zeros), every) is None
    with pytest.raises(ValueError, match="objective 0"):
        hull_of(Lifting.of(program), good, every)


def test_a_relu_that_is_all_but_stable_does_not_stall_the_proof():
    """Scaled by its own tiny range, its short side would be 10,000 times the other forms.

    At full weight, it lifts some of these bounds by 20 and more.
    """
    for seed in range(4):
        program = random_program(seed, inputs=6, relus=7)
        hi, row = program.hi.copy(), len(program.cost) + program.pairs.row[3]
        hi[row] = program.lo[row] + 1e-4 * (hi - program.lo)[row]
        proofs = []
        for each in (program, program.narrowed(program.lo, hi)):
            lifting, phases = Lifting.of(each), np.full(7, FREE, np.int8)
            runs = Runs(lifting, phases, None, Clock())
            runs.run(150)
            runs.cushion(0.01)
            proofs.append(proven_bound(lifting, phases, runs.admm.multipliers()).bound)
        assert proofs[1] <= proofs[0] + 1, seed


@pytest.mark.slow
def test_steep_walls_of_a_critical_region_do_not_stall_the_proof(monkeypatch):
    grid = opfcert.load_case("case162")
    network = opfcert.load_network(PUBLISHED / "networks" / "case162-paper-2.npz")
    question = Distance(cache := ProofCache(bind(network, grid), opfcert.Domain.scaled(grid)))
    cache.known.tighten(Clock())
    regions = cache.optima.regions(Clock())
    weights = np.array([grid.gen_name(k).endswith("bus 114") for k in range(grid.n_gen)], float)
    slopes = [np.abs(weights @ regions.optima(k).slope).sum() for k in range(len(regions))]
    steepest = np.argsort(slopes)[::-1][:31:15]

    def bound(index):
        lifting = Lifting.of(
            cache.formulation.program(question._in_region(weights, regions, index))
        )
        runs = Runs(lifting, phases := np.full(len(lifting.sides), FREE, np.int8), None, Clock())
        runs.run(80)
        runs.cushion(2 * runs.admm.estimate().error)
        multipliers = runs.admm.multipliers()
        assert np.allclose(multipliers.products, multipliers.products.T, rtol=1e-11, atol=1e-11)
        return proven_bound(lifting, phases, multipliers).bound

    weighted = sum(map(bound, steepest))
    monkeypatch.setattr(lifted_weights, "ADMM", ADMM._replace(max_size_by_price=0.0))
    assert weighted < 0.7 * sum(map(bound, steepest))


def test_under_a_shift_the_positive_part_is_whole_whatever_its_rank():
    identity = np.eye(100, dtype=np.float32)
    root = PositivePart(identity).root(replace(Border.zeros(100, 100), rows=identity), 0.01)
    assert root @ root.T == pytest.approx(1.01 * identity, abs=1e-5)


def test_no_hull_is_sought_without_an_aim():
    program = random_program(0)
    forms = Affine(np.eye(len(program.cost)), np.zeros(len(program.cost)))
    aims = Affine(0 * forms.slopes, forms.offsets)
    assert (
        enclose(replace(program, cost=0 * program.cost, constant=0.0), forms, aims, Clock()) is None
    )


def test_the_products_are_far_tighter_than_the_lp():
    program = random_program(0, inputs=6, relus=7)
    lifting, phases, true = Lifting.of(program), np.full(7, FREE, np.int8), maximum(program)
    admm = Admm(lifting, phases, first_start(lifting))
    admm.run(200)
    admm.set_cushion(3 * admm.estimate().error)
    admm.run(50)
    by_lp = Dives(program).explore(Node(np.inf), Target(-np.inf, 0.0), Budget(1), Clock()).bound
    assert 0 <= proven_bound(lifting, phases, admm.multipliers()).bound - true < (by_lp - true) / 5


def test_dives_take_over_when_the_iteration_breaks_down(monkeypatch):
    def break_down(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Admm, "run", break_down)
    program, phases, found = solved(0, "rows")
    step = lifted.explore(program, Node(np.inf, phases), Target(-100.0, 1e-6), Clock())
    assert (step.value, step.bound) == pytest.approx((top(found), top(found)), abs=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1e30, np.inf])
def test_an_iteration_that_blows_up_proves_nothing_and_stays_quiet(monkeypatch, size, kind):
    def spoil(self, _):
        self._root = np.full_like(self._root, size)
        self._excess.rows[:], self.iterations = size, self.iterations + 1

    monkeypatch.setattr(Admm, "run", spoil)
    program, phases, found = solved(0, kind)
    step = lifted.explore(program, Node(np.inf, phases), Target(-100.0, 1e-6), Clock())
    assert step.value - 1e-7 <= top(found) <= step.bound + 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_narrowing_keeps_the_cutoff_as_a_bound_on_what_it_takes_away(kind):
    """The cutoff lies between the maximum and the proof, so the best point itself may go."""
    for seed in range(6):
        program, phases, found = solved(seed, kind)
        proof = NodeProof(program, Node(np.inf, phases), Thresholds())
        proof.narrow(np.inf, Clock())  # which does nothing without a proof
        admm = Admm(proof.lifting, phases, first_start(proof.lifting))
        admm.run(100)
        bound = proof.by_products(admm.multipliers()).bound
        proof.narrow(bound - 1e-3 * (bound - top(found)), Clock())
        proof.by_dives(Target(-np.inf, 0.0), Budget(999), Clock())
        for step in (proof.closed(), proof.left_open(None, None), proof.left_open(0, None)):
            assert step.bound >= top(found) - 1e-7, seed


@pytest.mark.parametrize("runs", [0, 1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_step_that_runs_out_of_time_covers_its_node(kind, runs, monkeypatch):
    (program, phases, found), clock, run = solved(0, kind), Clock(work_limit=runs), Admm.run
    monkeypatch.setattr(Admm, "run", lambda *given: (run(*given), clock.spend(1)))
    step = lifted.explore(program, Node(np.inf, phases), Target(-99.0, 1e-9), clock)
    assert step.bound >= top(found) - 1e-7 and len(step.open) <= 1
