"""The AC power flow against PYPOWER, and its expansion against the power flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import ac_grids
import opfcert
from opfcert.formats.grids.cases import read_tables
from opfcert.power import intervals
from opfcert.power.ac import limits, newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.expansion import Expansion, Forms
from opfcert.power.ac.loads import Loads


def drawn(case, count, spread=0.3):
    """The equations, and given values around those of the case."""
    equations, rng = (
        Equations(grid := opfcert.load_case(case, model="ac")),
        np.random.default_rng(0),
    )
    shares = rng.uniform(1 - spread, 1, (2, count, grid.n_load))
    loads = shares * np.array([grid.load_mw, grid.load_mvar])[:, None]
    dispatch = loads[0].sum(axis=1, keepdims=True) * grid.gen_max / grid.gen_max.sum()
    held = rng.uniform(1.0, 1.0 + spread / 10, (count, len(equations.held)))
    return equations, np.hstack([*loads, dispatch, held])


@pytest.mark.parametrize("name", [*range(8), "case89_pegase", "case24_ieee_rts"])
def test_newton_and_the_limits_against_pypower(name):
    case = ac_grids.random_case(name) if isinstance(name, int) else read_tables(name)
    equations, given = drawn(case, 3)
    grid, places, solution = equations.grid, equations.places, newton.solve(equations, given)
    mw, mvar, dispatch, held = (solution.values[:, kind] for kind in places[-4:])
    voltage = held[:, np.searchsorted(equations.held, grid.gen_bus)]
    flow = ac_grids.pypower_flow(case, mw, mvar, dispatch, voltage)
    ends = solution.values[:, places.end_mw] + 1j * solution.values[:, places.end_mvar]
    assert ends == pytest.approx(flow.ends, abs=1e-6)
    assert solution.magnitude == pytest.approx(flow.voltage, abs=1e-9)
    assert solution.values @ limits.dispatch_rows(equations).T == pytest.approx(flow.dispatch)
    for metric, expected in ac_grids.excesses(case, flow).items():
        excess = getattr(limits, f"{metric}_sides")(equations).excess(solution.values)
        assert excess.max(axis=1, initial=0.0) == pytest.approx(expected, abs=1e-6), metric
    quick = newton.solve_near(equations, given, solution.at(0))
    assert quick.values == pytest.approx(solution.values, abs=1e-3)


def test_the_pv_curve_of_two_buses_worked_by_hand():
    equations = Equations(opfcert.load_case(ac_grids.two_bus(100), model="ac"))
    given = np.array([[mw, 0, 0, 1] for mw in (60, 96, 99.99, 100.01, 150)])
    solution = newton.solve(equations, given)
    assert solution.found.tolist() == [True, True, True, False, False]
    assert solution.magnitude[:2, 1] ** 2 == pytest.approx([0.9, 0.64])
    assert (
        newton.solve_near(equations, given, solution.at(0)).found.tolist()
        == solution.found.tolist()
    )


def test_plain_steps_end_at_the_root_on_the_side_of_their_start():
    """At 60 MW the squared voltage is 0.9 or 0.1, and at 96 MW it is 0.64 or 0.36."""
    equations = Equations(opfcert.load_case(ac_grids.two_bus(100), model="ac"))
    at_60, given = np.array([[60, 0, 0, 1]] * 3), np.array([[mw, 0, 0, 1] for mw in (96, 96, 150)])
    magnitude = np.sqrt([[1, 0.9], [1, 0.1], [1, 0.9]])
    starts = newton.state_at(equations, magnitude, -np.arccos(magnitude), at_60)
    solution = newton.solve_from(equations, given, starts)
    assert solution.found.tolist() == [True, True, False]
    assert solution.magnitude[:2, 1] ** 2 == pytest.approx([0.64, 0.36])


def test_two_buses_end_at_the_upper_root_wherever_there_is_one():
    """Also with loads that feed in. At some of those, plain Newton steps end at the lower root."""
    case, (r, x), held = ac_grids.two_bus(100), (0.06, 0.42), 1.07
    case["branch"][0, 2:4] = r, x
    loads = np.random.default_rng(0).uniform(-6, 2, (2000, 2))  # P and Q, in p.u.
    half = held**2 / 2 - loads @ [r, x]
    discriminant = half**2 - (r**2 + x**2) * (loads**2).sum(axis=1)
    solvable = discriminant > 0
    given = np.array([[100 * p, 100 * q, 0, held] for p, q in loads[solvable]])
    solution = newton.solve(Equations(opfcert.load_case(case, model="ac")), given)
    upper_root = half[solvable] + np.sqrt(discriminant[solvable])
    assert solution.magnitude[:, 1] ** 2 == pytest.approx(upper_root)


def test_slopes_against_differences():
    equations, given = drawn(ac_grids.random_case(3), 1)
    sides, steps = limits.all_sides(equations), 1e-6 * np.eye(given.shape[1])
    at = newton.solve(equations, np.repeat(given, len(sides.limit), axis=0))
    up, down = (sides.excess(newton.solve(equations, given + s).values) for s in (steps, -steps))
    slopes = newton.slopes_on_given(equations, at, sides.slopes(at.values))
    assert slopes == pytest.approx((up - down).T / 2e-6, abs=1e-4)


def local_forms(grid, at, solution):
    """And the remainders, both from their definitions."""
    ratio = solution.magnitude / at.magnitude * np.exp(1j * (solution.angle - at.angle))
    start, end = ratio[:, grid.line_from], ratio[:, grid.line_to]
    w, across = np.abs(ratio) ** 2 - 1, end * start.conj()
    forms = [w, np.angle(ratio), across.imag, across.real - np.abs(start) ** 2, across.real - 1]
    rests = [np.abs(end - start) ** 2, np.angle(across) - across.imag, 1 + w / 2 - np.abs(ratio)]
    return np.hstack(forms), np.hstack(rests)


@pytest.mark.parametrize("seed", range(4))
def test_an_expansion_is_exact_and_its_ranges_hold(seed):
    equations, given = drawn(ac_grids.random_case(seed), 30, 0.9)
    solution, largest = newton.solve(equations, given), np.abs(given).max(axis=0)
    # The voltages of an expansion need not solve anything.
    first = Expansion(equations, solution.at(0), largest)
    second = replace(first, at=solution.at(1)._replace(magnitude=1.05 * solution.magnitude[2]))
    for ours, other in ((first, second), (second, first)):
        local, rests = local_forms(equations.grid, ours.at, solution)
        for forms, true in (
            (Forms.joined(*ours.local_forms()), local),
            (ours.forms(equations.every), solution.values),
        ):
            found = given @ forms.slopes.T + forms.offsets + rests @ forms.on_remainders.T
            assert (np.abs(found - true) <= forms.error + 1e-10).all() and forms.error.max() < 1e-5
        theirs = local_forms(equations.grid, other.at, solution)[0]
        for x, rest, moved in zip(local, rests, theirs, strict=True):
            for ranges in (np.array([x, x]), intervals.outward(local)):
                low, high = ours.remainders(ranges).ranges(ranges)
                assert (
                    ours.admits(ranges) and ((low - 1e-14 <= rest) & (rest <= high + 1e-14)).all()
                )
            assert other.ranges_from(ours, np.array([x, x])) == pytest.approx(
                np.array([moved] * 2), abs=1e-9
            )


def test_a_solve_that_is_wrong_shows_in_the_error(monkeypatch):
    equations, given = drawn(ac_grids.random_case(2), 5)
    solution, real = newton.solve(equations, given), sparse.linalg.splu
    monkeypatch.setattr("opfcert.power.ac.expansion.splu", lambda matrix: real(1.01 * matrix))
    expansion = Expansion(equations, solution.at(0), np.abs(given).max(axis=0))
    forms = Forms.joined(*expansion.local_forms())
    local, rests = local_forms(equations.grid, solution.at(0), solution)
    misses = np.abs(given @ forms.slopes.T + forms.offsets + rests @ forms.on_remainders.T - local)
    assert misses.max() > 1e-4 and (misses <= forms.error).all()


def test_intervals_hold_every_product_and_sum():
    rng = np.random.default_rng(0)
    ends, factors = np.sort(rng.normal(size=(2, 2, 40)), axis=1)
    x, factor = (
        each[0] + np.ptp(each, axis=0) * rng.integers(3, size=(200, 40)) / 2
        for each in (ends, factors)
    )
    total, first, second = np.arange(40) // 2, np.arange(40), np.arange(40) // 2 * 2
    matrix, sums = (
        rng.normal(size=(3, 40)),
        (factor * x[:, first] * x[:, second]).reshape(-1, 20, 2).sum(axis=2),
    )
    for (low, high), values in (
        (intervals.Products(total, first, second, factors).ranges(ends), sums),
        (intervals.mapped(matrix, ends), x @ matrix.T),
    ):
        assert (low <= values).all() and (values <= high).all()
    low, high = intervals.plus(np.full((2, 1), 0.1), 0.2)
    assert low < 0.3 < high  # where plain float64 gives 0.30000000000000004


@pytest.mark.parametrize("independent", [False, True])
def test_the_ranges_of_reactive_loads_worked_by_hand(independent):
    case = ac_grids.random_case(1)
    case["bus"][:, 2:4] = (0, 8), (100, -20), (50, 0)
    grid = opfcert.load_case(case, model="ac")
    loads, active = (
        Loads(grid, independent),
        opfcert.Domain.polytope(grid, [], [], [0, 50, 40], [0, 90, 60]),
    )
    domain = loads.domain(active)
    assert domain.lower.tolist() == pytest.approx([0, 50, 40, 4, -18][: 4 + independent])
    assert domain.upper.tolist() == pytest.approx([0, 90, 60, 9.6, -10][: 4 + independent])
    assert loads.split(domain.upper)[1] == pytest.approx([9.6, -10 if independent else -18, 0])
    noisy = loads.domain(opfcert.load_domain(grid, load_noise=0.1))
    assert noisy.noise.base.tolist() == [0, 100, 50, 8, -20][: 4 + independent]
