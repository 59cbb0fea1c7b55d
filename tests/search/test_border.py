"""The lifted bound with a border, against brute force and against the plain one."""

import functools
import itertools

import numpy as np
import pytest

from opfcert.clock import Clock
from opfcert.search.lifted import border_proof
from opfcert.search.lifted import step as lifted
from opfcert.search.lifted.border import Border
from opfcert.search.lifted.border_proof import BorderMultipliers, proven_border_bound
from opfcert.search.lifted.lifting import Lifting, Multipliers, proven_bound, proven_ranges
from opfcert.search.lifted.node_proof import NodeProof
from opfcert.search.lifted.runs import Runs
from opfcert.search.lifted.sizes import Size, node_size
from opfcert.search.program import FREE, Node, Target
from opfcert.tuning import DEFAULTS, Thresholds
from programs import KINDS, badly_scaled, leaves, random_program

BORDERED = Thresholds(plain_inputs=0)


@functools.cache
def solved(seed, kind):
    """A program with far more inputs than its rows can read, a node, and that node's leaves."""
    program = random_program(seed, kind, inputs=30, relus=2 if kind == "other pairs" else 4)
    phases = np.full(4, FREE, np.int8)
    if seed % 2:
        phases[1] = leaves(program)[0][1][program.pairs.variable[1]] > 1e-9
    found = leaves(program, phases)
    return program, phases, found, max(value for value, _ in found)


def iterated(program, phases, thresholds=BORDERED):
    proof = NodeProof(program, Node(np.inf, phases), thresholds)
    runs = Runs(proof.lifting, phases, None, Clock())
    runs.run(100)
    runs.cushion(0.02)
    return proof, runs.admm


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_is_never_below_brute_force_and_as_close_as_the_plain_one(kind, scaled):
    losses = []
    for seed in range(4):
        program, phases, _, most = solved(seed, kind)
        program = badly_scaled(program, seed) if scaled else program
        proof, admm = iterated(program, phases)
        plain_proof, plain_admm = iterated(program, phases, DEFAULTS)
        assert isinstance(admm.multipliers(), BorderMultipliers)
        assert proof.by_iteration(admm) >= most - 1e-8, seed
        losses.append(proof.bound - plain_proof.by_iteration(plain_admm))
    assert np.median(losses) < 0.03


def written_out(lifting, given):
    """The same multipliers for `proven_bound`, with one long row for each square."""
    own = np.eye(len(lifting.objective))[1 + lifting.unpaired] * given.own[:, None]
    squares = np.vstack([given.squares @ given.shared, own - given.pulls @ given.shared])
    products = np.pad(given.products, ((0, len(lifting.unpaired)), (0, 0)))
    return Multipliers(products, squares, given.on_zeros @ given.shared)


@pytest.mark.parametrize("kind", KINDS)
def test_any_multipliers_prove_what_they_do_when_written_out(kind, monkeypatch):
    real = border_proof.in_chunks
    monkeypatch.setattr(border_proof, "in_chunks", lambda *sizes: real(*sizes, entries=200))
    for seed in range(2):
        program, phases, _, most = solved(seed, kind)
        rng = np.random.default_rng(seed)
        proof, admm = iterated(program, phases)
        lifting = proof.lifting
        good = admm.multipliers()
        for size in np.geomspace(1e-9, 1, 10):
            noisy = BorderMultipliers(*(a + size * rng.normal(size=a.shape) for a in good))
            bound = proven_border_bound(lifting, phases, noisy).bound
            plain = proven_bound(lifting, phases, written_out(lifting, noisy)).bound
            assert bound >= most - 1e-8
            assert bound == pytest.approx(plain, rel=1e-7, abs=1e-4)
        for name, part in good._asdict().items():
            broken = good._replace(**{name: np.nan * part})
            assert proven_border_bound(lifting, phases, broken).bound == np.inf or not part.size


def test_rounding_cannot_lower_the_bound():
    """Huge multipliers that cancel exactly leave only their rounding errors, of either sign."""
    for seed in range(20):
        lifting = Lifting.of(random_program(seed, relus=1), bordered=True)
        lifting.objective[:] = 0.0  # so that the maximum is 0
        z, s = lifting.sides[0]
        products = np.zeros((lifting.signed, lifting.count))
        products[z, s] = products[s, z] = -1e17
        nothing = np.zeros(3), np.zeros((3, 1)), np.zeros((0, 1))
        shared = lifting.signed_forms[[s]]
        huge = BorderMultipliers(products, shared, *nothing, np.full((1, 1), 2e17))
        assert 100 < proven_border_bound(lifting, np.zeros(1, np.int8), huge).bound < 1e8


@pytest.mark.parametrize("kind", KINDS)
def test_the_ranges_hold_every_point_above_the_cutoff_and_are_as_narrow_as_plain_ones(kind):
    widths = {BORDERED: [], DEFAULTS: []}
    for seed, thresholds in itertools.product(range(4), widths):
        program, phases, found, best = solved(seed, kind)
        proof, admm = iterated(program, phases, thresholds)
        proof.by_iteration(admm)
        lifting = proof.lifting
        for value, point in found:
            least, most = proven_ranges(lifting, phases, proof.latest, value - 1e-6)
            forms = lifting.forms @ np.append(1, (point - lifting.middle) / lifting.radius)
            assert (least - 1e-6 <= forms).all() and (forms <= most + 1e-6).all(), seed
        least, most = proven_ranges(lifting, phases, proof.latest, best - 1e-6)
        widths[thresholds].append(np.median((most - least)[1 : lifting.signed]))
    assert sum(widths[BORDERED]) < 2 * sum(widths[DEFAULTS])


@pytest.mark.parametrize("kind", KINDS)
def test_each_step_covers_its_node_with_no_dives(kind):
    thresholds = Thresholds(plain_inputs=0, dived_pairs=0)
    program, _, _, most = solved(0, kind)
    waiting, floor, closed = [Node(np.inf)], most - 3, -np.inf
    while waiting:
        step = lifted.explore(program, waiting.pop(), Target(floor, 0.05), Clock(), thresholds)
        waiting, floor = waiting + step.open, max(floor, step.value)
        closed = max(closed, step.closed)
        assert max([closed, *(other.bound for other in waiting)]) >= most - 1e-7
    assert (floor, closed) == pytest.approx((most, most), abs=0.051)


@pytest.mark.parametrize("stored", [3, 8])
def test_a_border_acts_as_its_whole_matrix(stored):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 2))
    whole = root @ root.T + np.diag(rng.normal(size=8))
    by, factors = rng.normal(size=(2, 8))
    by[0] = 0.0
    border = Border(whole[:stored], np.diag(whole)[stored:], root[stored:])
    assert border.plain() == pytest.approx(whole)
    assert border.times(root) == pytest.approx(whole @ root)
    assert border.times(by) == pytest.approx(whole @ by)
    assert border.norm_of_products == pytest.approx(np.linalg.norm(whole[1:, 1:]))
    assert border.scaled(factors).plain() == pytest.approx(whole * np.outer(factors, factors))
    move = np.eye(8) + np.outer(by, np.eye(8)[0])
    products = Border((root @ root.T)[:stored], (root**2).sum(axis=1)[stored:], root[stored:])
    assert products.moved(by, root).plain() == pytest.approx(move @ root @ root.T @ move.T)


def test_thousands_of_inputs_fit_with_a_border():
    program = random_program(0, inputs=5_000, relus=20)
    assert node_size(program, DEFAULTS).forms < DEFAULTS.lifted_forms < Size.of(program).forms
