"""The paper's method, held to cases worked by hand, to brute force and to PYPOWER."""

import numpy as np
import pytest
from pypower.api import case9, ppoption, rundcopf

import opfcert
import tiny
from brute_force import brute_force
from opfcert.paper import bilevel, dcopf, milp, solver, violations

METHODS = {
    "gen": violations.worst_generator_violation,
    "line": violations.worst_line_violation,
    "dist": bilevel.worst_distance,
    "opt": bilevel.worst_extra_cost,
}


@pytest.fixture(autouse=True, params=["HiGHS", "Gurobi"])
def each_solver(request, monkeypatch):
    if request.param == "HiGHS":
        monkeypatch.setattr(solver, "gurobi_environment", lambda: None)
    else:
        request.getfixturevalue("gurobi")
    assert solver.solver_name() == request.param


def worst_cases(grid, network):
    layers = milp.layers_in_mw(grid, network)
    bounds = milp.three_stages(grid, layers)["MILP"]
    return {metric: method(grid, layers, bounds).value for metric, method in METHODS.items()}


def test_the_case_worked_by_hand():
    found = worst_cases(opfcert.load_case(tiny.two_bus()), tiny.two_neurons())
    assert found == pytest.approx(tiny.BY_HAND, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_against_brute_force(seed):
    case, grid, _, network = tiny.random_problem(seed)
    expected = brute_force(case, network, opfcert.Domain.scaled(grid))
    assert worst_cases(grid, network) == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_the_dispatch_against_pypower():
    case = case9()
    case["gencost"][:, 4], case["gen"][:, 9], case["branch"][:, 5] = 0, 0, 120
    expected = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))["gen"][:, 1]
    grid = opfcert.load_case(case)
    assert dcopf.optimal_dispatch(grid, grid.load_mw) == pytest.approx(expected, abs=1e-3)


def test_each_stage_is_tighter_and_the_last_is_reached():
    grid, network = opfcert.load_case(tiny.two_bus()), tiny.random_network(3, [1, 8, 8, 1])
    stages = milp.three_stages(grid, milp.layers_in_mw(grid, network))
    widths = [(bounds.upper[1] - bounds.lower[1]).sum() for bounds in stages.values()]
    assert widths[0] > widths[1] >= widths[2]
    seen, last = network.pre_activations(np.linspace(0, 1, 10_001)[:, None])[1], stages["MILP"]
    unstable = (last.lower[1] < 0) & (last.upper[1] > 0)
    assert (last.lower[1] <= seen.min(axis=0)).all() and unstable.any()
    assert last.upper[1][unstable] == pytest.approx(seen.max(axis=0)[unstable], abs=1e-3)


def test_what_the_paper_does_not_model_is_refused():
    case = tiny.two_bus()
    case["bus"][1, 4] = 5
    with pytest.raises(opfcert.InputError, match="paper's conventions"):
        dcopf.optimal_dispatch(opfcert.load_case(case), np.array([80.0]))
    with pytest.raises(opfcert.SolverError, match="infeasible"):
        dcopf.optimal_dispatch(opfcert.load_case(tiny.two_bus()), np.array([131.0]))


def test_a_model_beyond_the_free_licence_is_solved():
    problem = solver.pulp.LpProblem("large")
    x = solver.variables(problem, "x", 3000, 0, 1)
    assert solver.maximise(problem, solver.pulp.lpSum(x)) == pytest.approx(3000)
