"""Ellipsoids that are carried through layers, against the network's own values."""

import itertools

import numpy as np
import pytest

import tiny
from opfcert.clock import Clock
from opfcert.encoding.bounds import LP, interval_bounds, linear_bound, tighten
from opfcert.encoding.hulls import first_layer, stretch, to_outputs
from opfcert.networks.network import Network
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.hull import Hull
from opfcert.tuning import Thresholds
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (60, 50), (4, 0)])
def test_the_stretch_lies_just_above_the_largest_singular_value(shape):
    rng = np.random.default_rng(0)
    for matrix in (1e-30 * rng.normal(size=shape), 1e30 * np.eye(*shape), np.zeros(shape)):
        true = np.linalg.svd(matrix, compute_uv=False).max(initial=0.0)
        assert true <= stretch(matrix) <= 1.04 * true + 1e-100


def lattice(domain, steps=17):
    shares = np.array(list(itertools.product(np.linspace(0, 1, steps), repeat=len(domain.lower))))
    return domain.lower + shares * domain.width


@pytest.mark.parametrize("hidden", [(), (1,), (2, 1), (6,), (5, 4, 3)])
@pytest.mark.parametrize("seed", range(6))
def test_a_carried_hull_holds_every_output(seed, hidden):
    """With one neuron a hull is all but exact, so that a small fault shows."""
    _, grid, domain, _ = tiny.random_problem(seed, "plain")
    core = bind(tiny.random_network(seed, [3, *hidden, 2]), grid).core
    bounds, loads = interval_bounds(core, domain), lattice(domain)
    first, *_ = layers = core.pre_activations(loads)
    directions = np.random.default_rng(seed).normal(size=(60, core.sizes[-1] + 3))
    directions[:30, -3:] = 0.0
    reached = (np.hstack([layers[-1], loads]) @ directions.T).max(axis=0)
    ball, half = first_layer(core, domain), np.ptp(first, axis=0) / 2
    box = Hull(ball.centre, 0 * ball.shape, half * (1 + 1e-9))
    for start in (ball, box):
        hull = to_outputs(core, domain, bounds, start, 0)
        assert (hull.bound(directions) >= reached - 1e-9).all()


def test_on_wide_layers_it_is_below_the_linear_bound():
    _, _, domain, _ = tiny.random_problem(0, "plain")
    rng, sizes = np.random.default_rng(0), [3, 300, 300, 300, 1]
    weights = [rng.normal(size=pair) / np.sqrt(pair[0]) for pair in itertools.pairwise(sizes)]
    biases = [-domain.centre @ weights[0], *(np.zeros(size) for size in sizes[2:])]
    core, engine = Network(weights, biases), Engine(thresholds=Thresholds(network_entries=0))
    bounds = tighten(core, domain, interval_bounds(core, domain), LP, engine, Clock())
    hull = to_outputs(core, domain, bounds, first_layer(core, domain), 0)
    assert hull.bound(np.eye(1, 4)) < linear_bound(core, domain, bounds, np.eye(1)) / 2


@pytest.mark.parametrize("seed", range(3))
def test_each_lifted_depth_holds_every_output(seed):
    _, grid, domain, _ = tiny.random_problem(seed, "plain")
    predictor, loads = bind(tiny.random_network(seed, [3, 5, 4, 3, 2]), grid), lattice(domain)
    values, hulls = np.hstack([predictor.core.pre_activations(loads)[-1], loads]), []
    directions = np.random.default_rng(seed).normal(size=(60, values.shape[1]))
    for forms in (14, 22, 99):
        cache = ProofCache(predictor, domain, Engine(thresholds=Thresholds(lifted_forms=forms)))
        question = METRICS["gen"](cache)
        handles = [goal.handle for goal in question.goals(question.elements, Clock())]
        cache.known.bound_together(handles, 0.0, Clock())
        hulls += cache.known.hulls
    assert len(hulls) == 3 and not hulls[0].shape[-3:].any() and hulls[2].shape[-3:].any()
    for hull in hulls:
        assert (hull.bound(directions) >= (values @ directions.T).max(axis=0) - 1e-9).all()
