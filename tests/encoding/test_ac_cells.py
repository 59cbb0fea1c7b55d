"""Each piece of the AC proof must hold at every load. A search looks only near the worst one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import ac_grids
import opfcert
import tiny
from marks import slow
from opfcert.clock import Clock
from opfcert.encoding.ac import sigmoids
from opfcert.encoding.ac.cells import grown
from opfcert.encoding.ac.goals import first_order, goals_on
from opfcert.encoding.ac.model import Model
from opfcert.power.ac import newton
from opfcert.search.lp.dives import Dives
from opfcert.search.squares import values_at
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.models import new_cache


def proven(seed, sigmoid, top=1.0, drift=0.0, parts=64):
    grid = opfcert.load_case(ac_grids.random_case(seed), model="ac")
    domain = opfcert.Domain.scaled(grid, 0.3, top)
    cache = new_cache(
        replace(ac_grids.random_network(seed, 2, sigmoid), input_buses="loads"), grid, domain
    )
    cache.allow_drift(drift)
    cache.prove_existence(parts, Clock())
    assert cache.cells is not None
    shares = np.stack(np.meshgrid(*[np.linspace(0.3, top, 15)] * 2), axis=-1).reshape(-1, 2)
    return cache, shares * grid.load_mw


def within(program, loads):
    """The program's points at these loads, and which of them it admits."""
    points, outside = Dives(program).settled(
        np.pad(loads, ((0, 0), (0, len(program.cost) - loads.shape[1])))
    )
    return points, outside == 0


def highest(goals, loads):
    """The most that any of the goals allows at each load. No metric is below 0."""
    most = np.zeros(len(loads))
    for goal in goals:
        points, inside = within(program := goal.program(), loads)
        linear = points @ program.cost + program.constant
        values = linear if program.squares is None else values_at(program, points)
        most = np.maximum(
            most, np.where(inside, np.minimum(np.minimum(linear, values), goal.bound), -np.inf)
        )
    return most


@pytest.mark.parametrize(
    ("seed", "sigmoid"), [(3, False), (6, True), *slow(*((k, k % 2 > 0) for k in range(8, 24)))]
)
def test_every_goal_and_its_halves_lie_above_the_power_flow(seed, sigmoid):
    cache, loads = proven(seed, sigmoid)
    values, rng = cache.predictor.power_flow(loads).values, np.random.default_rng(0)
    for kind in AC_METRICS.values():
        sides = kind(cache).sides
        true = sides.excess(values)
        cheap = [first_order(cell, sides, cell.region.cheap_ranges) for cell in cache.cells]
        assert (np.max(cheap, axis=0) >= true.max(axis=0)).all()
        for k in [0, *rng.choice(len(sides.limit), 2)]:
            goals = [g for cell in cache.cells for g in goals_on(cell, sides.only([k]), Clock())]
            for excess in (1.0, 0.0, 1.0):
                assert (highest(goals, loads) >= true[:, k] - 1e-9).all()
                goals.sort(key=lambda goal: goal.bound)
                points, inside = within(program := (goal := goals[-1]).program(), loads)
                if (
                    inside.any()
                    and goal.sharpen
                    and (finer := goal.sharpen(program, rng.choice(points[inside]), excess))
                ):
                    goals[-1:] = finer.parts(Clock())
            assert (highest(goals, loads) >= true[:, k] - 1e-9).all()


@pytest.mark.parametrize(
    ("seed", "sigmoid", "top"),
    [(4, False, 1.5), *slow((6, True, 1.0), (3, False, 2.3), (4, False, 1.3))],
)
def test_closer_factors_lower_a_goal_and_keep_it_above_the_power_flow(seed, sigmoid, top):
    """Under heavy loads the factors vary most."""
    cache, loads = proven(seed, sigmoid, top)
    values, gain = cache.predictor.power_flow(loads).values, 0.0
    for metric in ("gen", "reactive", "voltage", "line"):
        sides = AC_METRICS[metric](cache).sides
        if metric != "line":  # so that each is broken everywhere, and its goal counts
            sides = replace(sides, limit=sides.limit - 1000)
        for k, true in enumerate(sides.excess(values).T):
            plain, close = (
                [g for cell in cache.cells for g in goals_on(cell, sides.only([k]), Clock(), way)]
                for way in (False, True)
            )
            assert (highest(close, loads) >= true - 1e-8).all()
            gain = max(gain, (highest(plain, loads) - highest(close, loads)).max())
    assert gain > 1e-3


def test_a_flow_that_turns_around():
    """The generator at the load makes 75 MW, so the line carries from 15 MW back to 25 MW on."""
    case = ac_grids.with_ac_data(tiny.two_bus(), 0.0)
    case["branch"][0, 5] = 10
    grid, network = opfcert.load_case(case, model="ac"), tiny.constant_network([75.0])
    cache = new_cache(
        replace(network, voltage_outputs="none", input_buses="loads"),
        grid,
        opfcert.Domain.scaled(grid),
    )
    cache.prove_existence(1, Clock())
    goals = [*goals_on(*cache.cells, AC_METRICS["line"](cache).sides.only([0]), Clock())]
    assert highest(goals, np.array([[60.0], [100.0]])) == pytest.approx([5, 15], abs=0.01)


@pytest.mark.parametrize(("top", "parts"), [(1.8, 64), (1.9, 3)])
def test_the_cells_of_a_cut_domain_cover_it_and_hold_its_solutions(top, parts):
    """With only three parts the cuts run out, and some expansions must move."""
    cache, loads = proven(4, False, top, parts=parts)
    solution, covered = cache.predictor.power_flow(loads), np.zeros(len(loads), bool)
    assert len(cache.cells) > 1
    for cell in cache.cells:
        at, layout = cell.model.expansion.at, cell.model.expansion.layout
        covered |= (inside := within(cell.region.program, loads)[1])
        forms = np.hstack([(solution.magnitude / at.magnitude) ** 2 - 1, solution.angle - at.angle])
        low, high = cell.ranges[:, np.append(layout.w, layout.angle)]
        assert ((low <= forms[inside]) & (forms[inside] <= high)).all()
        assert cell.lowest_voltage <= solution.magnitude[inside].min()
    assert covered.all()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("seed", "top"), [(4, 1.5), *slow((3, 2.3))])
def test_a_cell_around_the_middle_reaches_further_and_holds_against_pypower(seed, top):
    """Around the solution at the domain's centre, the box would grow without end."""
    cache, loads = proven(seed, False, top, parts=1)
    (cell,) = cache.cells
    at_centre = Model.around(cache.predictor, cell.model.sizes, cache.domain.centre)
    ranges = cell.region.ranges(at_centre.local, Clock())
    assert grown(cell.region, at_centre, ranges, Clock()) is None
    case, network = ac_grids.random_case(seed), ac_grids.random_network(seed)
    mvar = loads * case["bus"][-2:, 3] / case["bus"][-2:, 2]
    for metric, true in ac_grids.replayed(case, network, loads, mvar).items():
        sides = AC_METRICS[metric](cache).sides
        each = [sides.only([k]) for k in range(len(sides.limit))]
        goals = [goal for side in each for goal in goals_on(cell, side, Clock())]
        assert (highest(goals, loads) >= true - 1e-7).all(), metric


def test_where_cuts_are_cheap_they_give_narrower_cells_than_one_around_the_middle():
    (whole,) = proven(4, False, 1.5, parts=1)[0].cells
    parts = proven(4, False, 1.5)[0].cells
    assert len(parts) > 1
    assert max(np.ptp(part.box, axis=0).sum() for part in parts) < np.ptp(whole.box, axis=0).sum()


def test_a_drift_of_the_setpoints_is_covered():
    drift = np.array([0, 2, 2, 0.003, 0.003])
    cache, loads = proven(3, False, drift=drift)
    given, sides = cache.predictor.given(loads), AC_METRICS["reactive"](cache).sides
    given[:, -5:] += drift * np.random.default_rng(0).choice([-1, 1], (len(loads), 5))
    true = sides.excess(newton.solve(cache.predictor.equations, given).values)
    for k in range(len(sides.limit)):
        goals = [g for cell in cache.cells for g in goals_on(cell, sides.only([k]), Clock())]
        assert (highest(goals, loads) >= true[:, k]).all()


def test_a_cell_is_cut_until_only_the_drift_keeps_it_above_the_truth():
    """A program may pass a threshold by a hair at a load where it is far too high."""
    cache, loads = proven(3, False, drift=np.array([0, 0.01, 0.01, 1e-5, 1e-5]))
    side = AC_METRICS["reactive"](cache).sides.only([0])
    (goal,) = goals_on(*cache.cells, side, Clock())
    points = within(program := goal.program(), loads)[0]
    over = values_at(program, points) - side.excess(cache.predictor.power_flow(loads).values)[:, 0]
    assert goal.sharpen(program, points[over.argmin()], 1e-4) is None
    assert goal.sharpen(program, points[over.argmax()], 1e-4).parts


def test_the_factor_of_a_sigmoids_remainder():
    rng = np.random.default_rng(0)
    at, steps = rng.normal(0, 4, 300), np.sort(rng.normal(0, 4, (2, 300)) ** 3 / 20, axis=0)
    step, (low, high) = np.linspace(*steps, 101), sigmoids.factors(at, steps)
    rest = expit(at + step) - expit(at) - expit(at) * expit(-at) * step
    assert (low * step**2 <= rest + 1e-15).all() and (rest <= high * step**2 + 1e-15).all()
    assert sigmoids.factors(np.array([12.0]), np.array([[-4.0], [50.0]])).ravel() == pytest.approx(
        [0, 0], abs=1e-4
    )
