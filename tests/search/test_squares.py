"""A quadratic objective over a network, against a scan of its two inputs."""

from dataclasses import replace

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.encoding.bounds import interval_bounds
from opfcert.encoding.relus import Encoding
from opfcert.search.engine import Engine
from opfcert.search.lifted.lifting import Lifting, proven_bound
from opfcert.search.lifted.runs import Runs
from opfcert.search.lifted.starts import first_start
from opfcert.search.lp.dives import Dives
from opfcert.search.program import FREE, Affine, Node, Target
from opfcert.search.squares import straightened, values_at, with_squares

SQUARE = opfcert.Domain(np.zeros(2), np.ones(2), np.zeros((0, 2)), np.zeros(0), "")


def quadratic(seed, hidden):
    """The program, its points on a grid of inputs, and the true objective at those."""
    network, rng = tiny.random_network(seed, [2, *hidden, 3]), np.random.default_rng(seed)
    program, (slopes, offsets) = Encoding(network, SQUARE, interval_bounds(network, SQUARE)).whole()
    inputs = np.stack(np.meshgrid(*[np.linspace(0, 1, 101)] * 2), axis=-1).reshape(-1, 2)
    shares, weights = rng.normal(size=(4, 5)), rng.normal(size=4)
    forms = np.hstack([network.forward(inputs), inputs]) @ shares.T
    ends = np.array([forms.min(axis=0) - 0.1, forms.max(axis=0) + 0.1])
    program = with_squares(program, Affine(shares @ slopes, shares @ offsets), weights, ends)
    points = Dives(program).settled(np.pad(inputs, ((0, 0), (0, len(program.cost) - 2))))[0]
    return program, points, forms**2 @ weights


@pytest.mark.parametrize("hidden", [(), (4, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_the_lifted_search_finds_the_maximum(seed, hidden):
    program, points, true = quadratic(seed, hidden)
    assert values_at(program, points) == pytest.approx(true, abs=1e-6)
    nodes, bound, best = [Node(np.inf)], -np.inf, -np.inf
    while nodes:
        step = Engine().explore_lifted(program, nodes.pop(), Target(best, 1e-3), Clock())
        nodes, bound, best = nodes + step.open, max(bound, step.closed), max(best, step.value)
    assert true.max() <= bound <= true.max() + 0.02 * np.ptp(true)
    assert best == pytest.approx(true.max(), abs=0.01 * np.ptp(true))


@pytest.mark.parametrize("seed", range(4))
def test_a_run_that_starts_with_far_too_small_a_unit_still_proves_a_close_bound(seed):
    program, _, true = quadratic(seed, (4, 3))
    lifting, phases = Lifting.of(program), np.full(len(program.pairs.row), FREE, np.int8)
    start = first_start(lifting)
    runs = Runs(lifting, phases, replace(start, unit=start.unit / 1000), Clock())
    runs.run(200)
    bound = proven_bound(lifting, phases, runs.admm.multipliers()).bound
    assert true.max() <= bound <= true.max() + 0.05 * np.ptp(true)


@pytest.mark.parametrize("seed", range(4))
def test_the_lines_lie_above_the_squares_and_closer_in_a_small_node(seed):
    program, points, true = quadratic(seed, (4, 3))
    lo, hi = program.lo.copy(), program.hi.copy()
    lo[:2], hi[:2] = 0.6, 0.62
    inside = ((points[:, :2] >= 0.6) & (points[:, :2] <= 0.62)).all(axis=1)
    off = points[inside][:, program.pairs.variable] < 1e-9
    phases = np.where(off.all(axis=0), 0, np.where(off.any(axis=0), FREE, 1)).astype(np.int8)
    closer = straightened(program.narrowed(lo, hi), phases, Clock())
    before, after = (points @ each.cost + each.constant - true for each in (program, closer))
    assert before.min() >= 0 and after[inside].min() >= 0
    assert values_at(closer, points) == pytest.approx(true, abs=1e-6)
    assert after[inside].max() < before[inside].min()
