"""A box that is said to hold only one solution must not hold two."""

from dataclasses import replace

import numpy as np
import pytest

import ac_grids
import opfcert
from opfcert.clock import Clock
from opfcert.encoding.ac.uniqueness import holds_one_solution
from opfcert.power import intervals
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.expansion import Expansion
from opfcert.verify.models import new_cache


def local_forms(grid, at, voltages):
    ratio = voltages / (at.magnitude * np.exp(1j * at.angle))
    start, across = ratio[grid.line_from], ratio[grid.line_to] * ratio[grid.line_from].conj()
    w = np.abs(ratio) ** 2 - 1
    forms = [w, np.angle(ratio), across.imag, across.real - np.abs(start) ** 2, across.real - 1]
    return np.concatenate(forms)


def cell_at(load_mw):
    grid = opfcert.load_case(ac_grids.two_bus(load_mw), model="ac")
    cache = new_cache(ac_grids.holding(), grid, opfcert.Domain.scaled(grid, 1.0, 1.0))
    cache.prove_existence(1, Clock())
    return grid, cache.cells[0]


@pytest.mark.parametrize("load_mw", [80, 96, 99.9])
def test_a_box_around_both_solutions_of_two_buses(load_mw):
    """They have |V|⁴ - |V|² + (P / 200 MW)² = 0, and come together at 100 MW."""
    grid, cell = cell_at(load_mw)
    p = load_mw / 200
    high, low = (np.array([1, u - 1j * p]) for u in np.roots([1, -1, p**2]))

    def around(*voltages):
        at = cell.model.expansion.at
        forms = np.array([local_forms(grid, at, each) for each in voltages])
        return replace(cell, ranges=intervals.outward(forms))

    assert holds_one_solution(cell) and holds_one_solution(around(high, 0.9 * high + 0.1 * low))
    assert not holds_one_solution(around(high, low))


def test_an_error_of_the_linear_solve_counts():
    _, cell = cell_at(80)
    cell.model.local.error[:] += 10
    assert not holds_one_solution(cell)


def test_the_slopes_of_the_remainders_against_differences():
    grid = opfcert.load_case(ac_grids.random_case(3), model="ac")
    equations = Equations(grid)
    given = np.concatenate([grid.load_mw, grid.load_mvar, [0, 30, 30, 1, 1]])
    expansion = Expansion(equations, newton.solve(equations, given[None]).at(0), np.abs(given))
    w, _, s, e, d = expansion.layout

    def remainders(x):
        loss = (x[s] ** 2 + x[e] ** 2) / (1 + x[w[grid.line_from]])
        turn = np.arctan(x[s] / (1 + x[d])) - x[s]
        return np.concatenate([loss, turn, 1 + x[w] / 2 - np.sqrt(1 + x[w])])

    rng = np.random.default_rng(0)
    ranges = np.sort(rng.uniform(-0.6, 0.6, (2, d[-1] + 1)), axis=0)
    for x in rng.uniform(*ranges, (10, ranges.shape[1])):
        true = np.array([remainders(x + h) - remainders(x - h) for h in 1e-6 * np.eye(len(x))])
        for ends, is_point in ((ranges, False), (np.array([x, x]), True)):
            slopes = expansion.remainder_slopes(ends)
            low, high = bounds = np.zeros((2, *true.shape))
            bounds[:, slopes.form, slopes.remainder] = slopes.ends
            assert (low - 1e-8 <= true / 2e-6).all() and (true / 2e-6 <= high + 1e-8).all()
            assert ((high - low).max() < 1e-9) == is_point
