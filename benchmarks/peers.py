"""Other ways to the same guarantees. Each returns its values, for comparison with ours."""

import numpy as np

import opfcert
from opfcert.clock import Clock
from opfcert.learning.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.milp import Effort, Milp, solve_milp
from opfcert.verify.bounds import LP, MILP
from opfcert.verify.cache import ProofCache
from opfcert.verify.kkt import PAPER_M
from opfcert.verify.prove import question_for
from opfcert.verify.settings import Settings


def _unit_layers(grid: opfcert.Grid, network: opfcert.Network) -> tuple[list, list]:
    """The layers with inputs in [0, 1], as such tools expect, and all generators' outputs in MW."""
    core, domain = bind(network, grid).core, opfcert.Domain.scaled(grid)
    first = domain.width[:, None] * core.weights[0], core.biases[0] + domain.lower @ core.weights[0]
    return [first[0], *core.weights[1:]], [first[1], *core.biases[1:]]


def _excesses(grid: opfcert.Grid, x: list, y: list) -> list:
    """Both sides of (22) for each generator, in any modelling language."""
    domain, found = opfcert.Domain.scaled(grid), []
    demand = sum(float(w) * v for w, v in zip(domain.width, x, strict=True)) + domain.lower.sum()
    for g, output in enumerate(y):
        dispatch = output + demand if g == grid.slack else output
        found += [dispatch - float(grid.gen_max[g]), float(grid.gen_min[g]) - dispatch]
    return found


def omlt(grid: opfcert.Grid, network: opfcert.Network, threads: int) -> dict[str, float]:
    import pyomo.environ as pyo
    from omlt import OmltBlock
    from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation
    from omlt.neuralnet.layer import DenseLayer, InputLayer

    weights, biases = _unit_layers(grid, network)
    definition = NetworkDefinition(scaled_input_bounds=dict.fromkeys(range(grid.n_load), (0, 1)))
    definition.add_layer(previous := InputLayer([grid.n_load]))
    for k, (weight, bias) in enumerate(zip(weights, biases, strict=True), 1):
        activation = "relu" if k < len(weights) else "linear"
        layer = DenseLayer([len(weight)], [len(bias)], weight, bias, activation=activation)
        definition.add_layer(layer)
        definition.add_edge(previous, layer)
        previous = layer
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    model.nn.build_formulation(ReluBigMFormulation(definition))
    model.objective = pyo.Objective(expr=0, sense=pyo.maximize)
    solver, worst = pyo.SolverFactory("appsi_highs"), 0.0
    x = [model.nn.inputs[k] for k in range(grid.n_load)]
    for excess in _excesses(grid, x, [model.nn.outputs[g] for g in range(grid.n_gen)]):
        model.objective.expr = excess
        pyo.assert_optimal_termination(solver.solve(model, options={"threads": threads}))
        worst = max(worst, pyo.value(model.objective))
    return {"gen": worst}


def gurobi_ml(grid: opfcert.Grid, network: opfcert.Network, threads: int) -> dict[str, float]:
    import gurobipy
    from gurobi_ml import add_predictor_constr
    from sklearn.neural_network import MLPRegressor

    regressor = MLPRegressor(hidden_layer_sizes=network.sizes[1:-1])
    regressor.partial_fit(np.zeros((1, grid.n_load)), np.zeros((1, grid.n_gen)))
    regressor.coefs_, regressor.intercepts_ = _unit_layers(grid, network)
    model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": threads}))
    x, y = model.addMVar((1, grid.n_load), ub=1), model.addMVar((1, grid.n_gen), lb=-np.inf)
    add_predictor_constr(model, regressor, x, y)
    worst = 0.0
    for excess in _excesses(grid, x.tolist()[0], y.tolist()[0]):
        model.setObjective(excess, gurobipy.GRB.MAXIMIZE)
        model.optimize()
        worst = max(worst, model.ObjVal)
    return {"gen": worst}


def papers_recipe(grid: opfcert.Grid, network: opfcert.Network, threads: int) -> dict[str, float]:
    """Three stages of tightening, one MILP for each side of each element, and KKT with M = 1e5.

    On HiGHS, and with no ReLU fixed from samples.
    """
    cache = ProofCache(bind(network, grid), opfcert.Domain.scaled(grid), Engine("highs", threads))
    for effort in (LP, MILP):
        cache.tighten(Clock(), effort)
    settings, worst = Settings(method="kkt", big_m=PAPER_M), {}
    for metric in settings.metrics:
        question = question_for(cache, metric, settings)
        worst[metric] = question.least
        for goal in question.goals(question.elements, Clock()):
            (goal,) = goal.refine(np.inf) if goal.refine else (goal,)
            program = goal.program()
            answer, _ = solve_milp(Milp.of(program), Effort(gap=1e-4), "highs")
            worst[metric] = max(worst[metric], answer.bound + program.constant)
    return worst
