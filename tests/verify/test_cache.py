import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.networks.predictor import bind
from opfcert.verify.cache import ProofCache


def test_neuron_bounds_carry_over_only_to_a_domain_inside():
    grid = opfcert.load_case("case9")
    predictor = bind(tiny.random_network(0, [3, 8, 8, 2]), grid)
    cache = ProofCache(predictor, opfcert.Domain.scaled(grid))
    cache.known.tighten(Clock())
    inside, outside = (opfcert.Domain.scaled(grid, 0.7, high) for high in (0.9, 1.1))
    assert (cache.narrowed(inside).known.bounds.upper[1] == cache.known.bounds.upper[1]).all()
    fresh = ProofCache(predictor, outside).known.bounds
    assert (cache.narrowed(outside).known.bounds.upper[1] == fresh.upper[1]).all()
