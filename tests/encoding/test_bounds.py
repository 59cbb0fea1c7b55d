import numpy as np
import pytest

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.encoding.bounds import LP, MILP, interval_bounds, linear_bound, tighten
from opfcert.encoding.objective import Objective
from opfcert.encoding.relus import Encoding
from opfcert.encoding.shortcut import fix_sampled_relus
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.lp.cuts import roofs
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import Relaxation

GRID = opfcert.load_case("case9")
DOMAIN = opfcert.Domain.scaled(GRID)
LOADS = DOMAIN.sample(5000, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(3))
def test_each_stage_is_tighter_and_holds_every_sample(seed):
    core = bind(tiny.random_network(seed, [3, 8, 8, 8, 2]), GRID).core
    stages = [interval_bounds(core, DOMAIN)]
    for effort in range(LP, MILP + 1):
        stages.append(tighten(core, DOMAIN, stages[-1], effort, Engine(threads=2), Clock()))
    weights = np.random.default_rng(seed).normal(size=(10, 3))
    for bounds in stages:
        for z, low, high in zip(
            core.pre_activations(LOADS), bounds.lower, bounds.upper, strict=False
        ):
            assert (low <= z.min(axis=0)).all() and (z.max(axis=0) <= high).all()
        seen = (core.forward(LOADS) @ weights.T).max(axis=0)
        assert (linear_bound(core, DOMAIN, bounds, weights) >= seen).all()
    widths = [(bounds.upper[-1] - bounds.lower[-1]).sum() for bounds in stages]
    assert widths[0] > widths[1] > widths[-1]

    other = tighten(core, DOMAIN, stages[0], MILP, Engine("highs"), Clock())
    unstable = (other.lower[-1] < -1e-3) & (other.upper[-1] > 1e-3)
    assert stages[-1].upper[-1][unstable] == pytest.approx(other.upper[-1][unstable], abs=1e-3)


def test_the_shortcuts_network_is_the_same_on_its_samples_and_more_stable():
    real = bind(tiny.random_network(0, [3, 20, 20, 2]), GRID)
    fixed = fix_sampled_relus(real, DOMAIN, LOADS[:20])
    assert fixed.dispatch(LOADS[:20]) == pytest.approx(real.dispatch(LOADS[:20]))
    flipping = sum(((share > 0) & (share < 1)).sum() for share in real.activity(LOADS[:20]))
    assert interval_bounds(fixed.core, DOMAIN).unstable == flipping


@pytest.mark.parametrize("seed", range(5))
def test_no_cut_removes_a_point_of_the_network(seed):
    core, rng = (
        bind(tiny.random_network(seed, [3, 8, 8, 2]), GRID).core,
        np.random.default_rng(seed),
    )
    bounds = interval_bounds(core, DOMAIN)
    program = Encoding(core, DOMAIN, bounds).program(Objective(rng.normal(size=3), np.ones(3)))
    unit = UnitLP.of(program.matrix, program.lo, program.hi)
    loads = np.vstack([LOADS, np.where(rng.random((50, 3)) < 0.5, DOMAIN.lower, DOMAIN.upper)])
    unstable = (np.concatenate(bounds.lower) < 0) & (np.concatenate(bounds.upper) > 0)
    z = np.maximum(np.hstack(core.pre_activations(loads)[:-1]), 0)[:, unstable]
    points = (np.hstack([loads, z]) - unit.origin) / unit.width
    lp = Relaxation(unit.matrix, program.cost, unit.lo, unit.hi, np.zeros(0))
    rows, limits = roofs(lp, program.pairs, rng.random(points.shape[1]))
    room = (limits - points @ rows.T).min(axis=0)
    assert (room >= 0).all() and room[0] < 1e-6  # and a first-layer roof touches a corner
