import sys

import numpy as np
import pytest
from scipy import sparse

import opfcert
import tiny
from opfcert.search import milp


def knapsack(padding=0):
    """Items worth 5, 4 and 3 weigh 4, 3 and 2, and 6 fit. The best is 8."""
    cost, weight = (np.pad(np.array(v, float), (padding, 0)) for v in ([5, 4, 3], [4, 3, 2]))
    lo, hi = np.append(0 * cost, -np.inf), np.append(np.ones(len(cost)), 6)
    return milp.Milp(cost, sparse.csr_array(weight[None]), lo, hi, 3)


@pytest.fixture
def fresh_start():
    for cached in (milp._gurobi_environment, milp._say_once):
        cached.cache_clear()
    yield
    milp._gurobi_environment.cache_clear()


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize(("cutoff", "bound"), [(-np.inf, 8), (7.5, 8), (8.1, 8.1), (99, 99)])
def test_a_cutoff_never_hides_a_better_value(solver, cutoff, bound, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    answer, name = milp.solve_milp(knapsack(), milp.Effort(cutoff), solver)
    assert (answer.bound, answer.finished, name) == (pytest.approx(bound), True, solver)


@pytest.mark.parametrize("fault", ["missing", "licence"])
def test_auto_falls_back_to_highs_and_says_so_once(fault, fresh_start, monkeypatch, caplog):
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "gurobipy", None)
    else:
        gurobipy = pytest.importorskip("gurobipy")

        def expired(**_):
            raise gurobipy.GurobiError(10009, "License expired")

        monkeypatch.setattr(gurobipy, "Env", expired)
    found = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), method="kkt")
    assert found.solver["name"] == "highs" and found["dist"].upper == pytest.approx(10, rel=1e-4)
    assert caplog.text.count("using HiGHS") == 1
    with pytest.raises(opfcert.InputError, match="choose another solver"):
        milp.solve_milp(knapsack(), milp.Effort(), "gurobi")


def test_auto_solves_a_model_beyond_the_bundled_licence(fresh_start):
    assert milp.solve_milp(knapsack(3000), milp.Effort())[0].bound == pytest.approx(8)
