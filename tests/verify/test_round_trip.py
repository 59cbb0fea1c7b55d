"""What `certify` writes, `check` accepts: for every metric and every kind of cost."""

from dataclasses import replace

import numpy as np
import pytest

import opfcert
import routes
import tiny
from marks import slow
from opfcert.clock import Clock
from opfcert.networks.network import Scale
from opfcert.networks.predictor import bind
from opfcert.tuning import Thresholds
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics.dist import Distance

pytestmark = [pytest.mark.heavy]

OPTIONS = ({}, {"gap": 0.9}, {"per_element": True, "gap": 0.5}, {"require": {"dist": 5.0}})


@pytest.mark.parametrize("costs", tiny.COSTS)
@pytest.mark.parametrize("seed", [1, *slow(0, *range(2, 30))])
def test_certify_save_load_check(seed, costs, tmp_path):
    """With few samples and a wide gap, a search ends at witnesses that are not the worst."""
    rng, case = np.random.default_rng([seed, len(costs)]), tiny.two_load_case(seed, costs)
    network = tiny.random_network(seed, [2, 4, 2])
    if rng.random() < 0.3:
        network = replace(network, squash=Scale(np.zeros(2), np.ones(2)))
    grid = opfcert.load_case(case, slack=1)
    domain = opfcert.Domain.scaled(grid, rng.uniform(0.2, 0.6), rng.choice([1.0, 1.8]))
    few = Thresholds(samples=int(rng.integers(1, 4)), climbed_sides=int(rng.integers(2)))
    if costs != "linear" and seed % 2:  # an ascent with curved costs takes seconds
        few = replace(few, climbed_entries=0)
    options = OPTIONS[(tiny.COSTS.index(costs) + seed) % len(OPTIONS)]
    made = routes.certify(few, grid, network, metrics="gen,line,opt,dist", domain=domain, **options)
    opfcert.save_certificate(made, tmp_path / "certificate.json")
    loaded = opfcert.load_certificate(tmp_path / "certificate.json")
    assert loaded.to_json() == made.to_json()
    assert opfcert.check(loaded, case, network).status == "ok"


def test_a_walk_uphill_ends_at_the_worst_generator_of_its_last_load():
    walks_to_another = 0
    for seed in range(12):
        _, grid, domain, network = tiny.random_problem(seed)
        question = Distance(ProofCache(predictor := bind(network, grid), domain))
        for load in domain.sample(4, np.random.default_rng(seed)):
            start = question.replay(predictor, question.elements, load)
            end = question.improve(start, question.elements, Clock())
            assert end.value == question.worst_at(predictor, question.elements, end.load_mw).value
            walks_to_another += end.element != start.element
    assert walks_to_another
