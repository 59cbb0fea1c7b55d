import numpy as np
import pytest
from scipy.optimize import linprog

from opfcert.clock import Clock
from opfcert.search.lp import simplex


def random_lp(seed):
    rng = np.random.default_rng(seed)
    rows, n = rng.integers(1, 12, 2)
    matrix = rng.integers(-3, 4, (rows, n)) * 10.0 ** rng.integers(-2, 3, n)  # whole numbers tie
    lo = rng.integers(-3, 2, n).astype(float)
    hi = lo + rng.integers(0, 4, n)
    middle = matrix @ rng.uniform(lo, hi) + (seed % 4 == 0) * rng.normal(size=rows) * 50
    row_lo = np.where(rng.random(rows) < 0.3, -np.inf, middle - rng.integers(0, 3, rows))
    return matrix, np.append(lo, row_lo), np.append(hi, middle + rng.integers(0, 3, rows)), rng


def maximum(matrix, lo, hi, cost):
    n = len(cost)
    sides = np.append(hi[n:], -lo[n:])
    finite = np.isfinite(sides)
    result = linprog(
        -cost, np.vstack([matrix, -matrix])[finite], sides[finite], bounds=np.c_[lo, hi][:n]
    )
    return -result.fun if result.status == 0 else -np.inf


def test_bounds_equal_the_optimum_of_another_solver():
    outcomes = set()
    for seed in range(200):
        matrix, lo, hi, rng = random_lp(seed)
        cost = rng.integers(-2, 3, matrix.shape[1]).astype(float)
        lp = simplex.UnitLP.of(matrix, lo, hi)
        (bound,) = lp.bound_each(cost[None], np.array([-np.inf]), Clock())
        assert bound == pytest.approx(maximum(matrix, lo, hi, cost), abs=1e-5), seed
        outcomes.add(np.isfinite(bound))
    assert outcomes == {True, False}


def test_a_ruined_tableau_still_gives_a_true_bound():
    for seed in range(1, 100, 2):
        matrix, lo, hi, rng = random_lp(seed)
        lp, cost = simplex.UnitLP.of(matrix, lo, hi), rng.normal(size=matrix.shape[1])
        tableau = simplex.new_tableau(*matrix.shape)
        simplex.start(tableau, lp.matrix + rng.normal(scale=0.3, size=matrix.shape), cost)
        bound, _ = simplex.solve(tableau, lp.matrix, cost, lp.lo, lp.hi, -np.inf, Clock().halt)
        assert bound >= maximum(lp.matrix, lp.lo, lp.hi, cost) - 1e-7, seed


@pytest.mark.parametrize("breach", [-1e-7, 0, 1e-9, 4e-9, 1e-8, 1e-7, 1e-5])
def test_an_lp_that_is_all_but_empty_keeps_a_true_bound(breach):
    """Only a coefficient that is too small to pivot on can meet the row, and it can up to 5e-9."""
    matrix, cost = np.array([[1.0, 5e-9, 0.0]]), np.array([-1.0, -1.0, 1.0])
    lo, hi = np.array([0, 0, 0, 1 + breach]), np.array([1.0, 1, 1, 2])
    tableau = simplex.new_tableau(1, 3)
    simplex.start(tableau, matrix, cost)
    bound, _ = simplex.solve(tableau, matrix, cost, lo, hi, -np.inf, Clock().halt)
    for second in (0.0, 0.21, 1.0):
        assert bound >= -second or 5e-9 * second < breach
    assert bound < 1e-5
