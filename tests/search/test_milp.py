import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.search.engine import Engine
from opfcert.search.milp import model as milp
from opfcert.search.milp import solvers
from opfcert.search.program import Budget, Node, Target
from programs import KINDS, badly_scaled, maximum, random_program


def knapsack(padding=0):
    """Items worth 5, 4 and 3 weigh 4, 3 and 2, and 6 fit. The best is 8."""
    cost, weight = (np.pad(np.array(v, float), (padding, 0)) for v in ([5, 4, 3], [4, 3, 2]))
    lo, hi = np.append(0 * cost, -np.inf), np.append(np.ones(len(cost)), 6)
    return milp.Milp(cost, sparse.csr_array(weight[None]), lo, hi, 3)


@pytest.fixture
def fresh_start(monkeypatch):
    solvers._say_once.cache_clear()
    monkeypatch.setattr(solvers, "_this_thread", threading.local())


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize(("cutoff", "bound"), [(-np.inf, 8), (7.5, 8), (8.1, 8.1), (99, 99)])
def test_a_cutoff_never_hides_a_better_value(solver, cutoff, bound, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    answer, name = solvers.solve_milp(knapsack(), milp.Effort(cutoff), solver)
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
        solvers.solve_milp(knapsack(), milp.Effort(), "gurobi")


def test_auto_solves_a_model_beyond_the_bundled_licence(fresh_start):
    assert solvers.solve_milp(knapsack(3000), milp.Effort())[0].bound == pytest.approx(8)


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize("kind", KINDS)
def test_badly_scaled_programs_have_their_true_maximum(kind, solver, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    for seed in range(4):
        program, engine = random_program(seed, kind, relus=3), Engine(solver)
        true = maximum(program)
        step = engine.explore(
            badly_scaled(program, seed), Node(np.inf), Target(true - 1, 1e-6), Budget(9999), Clock()
        )
        assert true - 1e-6 <= step.bound <= true + 1e-4 and not engine.too_wide, seed


@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_a_narrow_peak_behind_a_tiny_neuron_is_found(solver):
    """Generator 2 makes 50 MW, but 150 MW within a thousandth of the loads (72, 88)."""
    weights = [[[1, -1, 0, 0], [0, 0, 1, -1]], np.full((4, 1), -1e-5), [[1e8]]]
    network = opfcert.Network(weights, [[-0.3, 0.3, -0.7, 0.7], [1e-8], [0.5]])
    found = opfcert.certify(tiny.three_bus(250, 100), network, require={"gen": 1}, solver=solver)
    assert (found["gen"].verdict, found["gen"].lower) == ("violated", pytest.approx(50, rel=1e-3))


def test_a_model_that_stays_too_wide_is_not_sound():
    """Two copies of a neuron cancel, each with a weight of 1e9."""
    network = opfcert.Network([[[1.0, 1.0]], [[1e9], [-1e9]]], [[-80, -80], [20]], "mw", "mw")
    case, options = tiny.two_bus(), {"require": {"gen": 1}}
    found = opfcert.certify(case, network, solver="highs", **options)
    assert (found.sound, found["gen"].verdict) == (False, "undecided")
    assert any("UNSOUND" in note and "--solver search" in note for note in found.assumptions)
    proven = opfcert.certify(case, network, **options)
    assert proven["gen"].verdict == "proven"
    assert opfcert.check(proven, case, network, solver="highs").status == "undecided"


def test_cbc_works_in_a_folder_with_a_space(tmp_path, monkeypatch):
    (folder := tmp_path / "my files").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    assert solvers.solve_milp(knapsack(), milp.Effort(), "cbc")[0].bound == pytest.approx(8)


def test_each_thread_has_its_own_gurobi(gurobi):
    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(solvers.gurobi_environment).result()
    assert solvers.gurobi_environment() is solvers.gurobi_environment() is not theirs


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
@pytest.mark.parametrize("effort", [{"nodes": 0}, {"nodes": 1}, {"seconds": 1e-9}, {"gap": 9.0}])
def test_an_unfinished_solver_still_gives_a_bound(solver, effort, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 9, (4, 16))
    cost, limits = weights.mean(axis=0) + rng.random(16), weights.sum(axis=1) / 2
    choices = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    best = (choices @ cost)[(choices @ weights.T <= limits).all(axis=1)].max()
    ends = np.append(np.zeros(16), np.full(4, -np.inf)), np.append(np.ones(16), limits)
    model = milp.Milp(cost, sparse.csr_array(weights), *ends, 16)
    assert solvers.solve_milp(model, milp.Effort(**effort), solver)[0].bound >= best - 1e-6


def test_a_model_that_is_too_wide_tightens_no_neuron(monkeypatch):
    program, engine = random_program(0), Engine("highs")
    arguments = program, Node(99.0), Target(-99.0, 1e-6), Budget(9999), Clock()
    assert maximum(program) <= engine.bound(*arguments) < maximum(program) + 1e-3
    monkeypatch.setattr(milp, "MAX_COEFFICIENT_RATIO", 0.0)
    assert engine.bound(*arguments) == 99 and not engine.too_wide


@pytest.mark.parametrize("solver", ["highs", "cbc", "gurobi"])
def test_a_halted_solver_stops_with_a_true_bound(solver, request):
    """Splitting these numbers evenly is a problem that no solver finishes soon."""
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    rng, looks = np.random.default_rng(0), itertools.count()
    rows, hidden = rng.integers(100, size=(6, 50)).astype(float), rng.random(50) < 0.5
    lo, hi = (np.append(np.full(50, end), rows @ hidden) for end in (0.0, 1.0))
    hard = milp.Milp(np.ones(50), sparse.csr_array(rows), lo, hi, 50)
    effort = milp.Effort(seconds=100, halted=lambda: next(looks) > 3)
    answer, _ = solvers.solve_milp(hard, effort, solver)
    assert not answer.finished and answer.bound >= hidden.sum() and 3 < next(looks) < 1000
