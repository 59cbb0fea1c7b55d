"""Other ways to the same guarantees. Each returns its values, for comparison with ours."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import block_diag

import opfcert
from opfcert.clock import Clock
from opfcert.encoding.bounds import LP
from opfcert.encoding.objective import Objective
from opfcert.networks.predictor import bind
from opfcert.paper import bilevel, milp, violations
from opfcert.search.engine import Engine
from opfcert.search.milp.model import Effort, Scaled
from opfcert.search.milp.solvers import solve_milp
from opfcert.search.program import Program
from opfcert.tuning import Thresholds
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS
from opfcert.verify.metrics.gen import GeneratorViolation
from opfcert.verify.violations import Violation

MARABOU_PYTHON = Path(__file__).parents[1] / ".venv/marabou/bin/python"
TIGHTENED = LP + 2  # by branch and bound, each to 3 % of its range or for 2,000 nodes


def _unit_layers(grid: opfcert.Grid, network: opfcert.Network) -> tuple[list, list]:
    """The layers with inputs in [0, 1], as such tools expect, and all generators' outputs in MW."""
    core = bind(network, grid).core
    domain = opfcert.Domain.scaled(grid)
    first = domain.width[:, None] * core.weights[0], core.biases[0] + domain.lower @ core.weights[0]
    return [first[0], *core.weights[1:]], [first[1], *core.biases[1:]]


def _excesses(grid: opfcert.Grid, x: list, y: list) -> list:
    """Both sides of (22) for each generator, in any modelling language."""
    domain = opfcert.Domain.scaled(grid)
    found = []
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
    previous = InputLayer([grid.n_load])
    definition.add_layer(previous)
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
    solver = pyo.SolverFactory("appsi_highs")
    worst = 0.0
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
    """`opfcert.paper`: three stages of tightening, and KKT with M = 1e5. No ReLU is fixed."""
    layers = milp.layers_in_mw(grid, network)
    problem = grid, layers, milp.three_stages(grid, layers)["MILP"]
    return {
        "gen": violations.worst_generator_violation(*problem).value,
        "line": violations.worst_line_violation(*problem).value,
        "dist": bilevel.worst_distance(*problem).value,
        "opt": bilevel.worst_extra_cost(*problem).value,
    }


def _by_gurobi(program: Program, threads: int, seconds: float) -> tuple[float, float]:
    scaled = Scaled.of(program)
    answer, _ = solve_milp(scaled.milp, Effort(seconds=seconds, threads=threads), "gurobi")
    best = -np.inf if answer.point is None else scaled.milp.cost @ answer.point
    return scaled.offset + scaled.unit * best, scaled.offset + scaled.unit * answer.bound


def gurobi_bracket(
    grid: opfcert.Grid, network: opfcert.Network, threads: int, seconds: float
) -> tuple[float, float]:
    """Gurobi's bracket for the hardest limit of ν_g alone. Its neuron bounds cost it no time."""
    cache = ProofCache(bind(network, grid), opfcert.Domain.scaled(grid), Engine("lp", threads))
    for effort in range(LP, TIGHTENED + 1):
        cache.known.tighten(Clock(), effort)
    question = GeneratorViolation(cache)
    return _by_gurobi(next(question.goals(question.elements, Clock())).program(), threads, seconds)


def _question(
    grid: opfcert.Grid, network: opfcert.Network, domain: opfcert.Domain, metric: str, **thresholds
) -> Violation:
    """With the neuron bounds that our own search starts from."""
    engine = Engine("lp", thresholds=Thresholds(**thresholds))
    cache = ProofCache(bind(network, grid), domain, engine)
    cache.known.tighten(Clock())
    return METRICS[metric](cache)


def crown_bound(*asked) -> float:
    """The linear bound, with linear bounds on the neurons too (Zhang et al., 2018)."""
    question = _question(*asked, network_entries=0)
    return float(question.cheap_bounds(question.elements).max())


def _worst_limit(question: Violation, load_mw: list[float]) -> Objective:
    """The excess over the limit that this load breaks most."""
    worst = question.replay(question.cache.predictor, question.elements, np.array(load_mw))
    terms = question.terms(np.array([worst.element]), np.array([float(worst.sign)]))
    return question.cache.known.objective(*(rows[0] for rows in terms))


def gurobi_bound(*given) -> float | None:
    """Gurobi's bound on just the limit that a load breaks most. None if its licence refuses."""
    *asked, load_mw, threads, seconds = given
    question = _question(*asked)
    program = question.cache.formulation.program(_worst_limit(question, load_mw))
    try:
        return _by_gurobi(program, threads, seconds)[1]
    except opfcert.InputError:
        return None


def _as_one_chain(question: Violation, excess: Objective) -> list[np.ndarray]:
    """Each layer's weights and biases, from inputs in [0, 1] to the excess in per unit.

    One more neuron in each layer passes on the loads' own part, and is always on.
    """
    core = question.cache.predictor.core
    domain = question.cache.domain
    own = excess.on_loads * domain.width / 100
    lift = 1 + np.abs(own).sum()
    first = np.column_stack([domain.width[:, None] * core.weights[0], own])
    arrays = [first, np.append(core.biases[0] + domain.lower @ core.weights[0], lift)]
    for weight, bias in zip(core.weights[1:-1], core.biases[1:-1], strict=True):
        arrays += [block_diag(weight, 1.0), np.append(bias, 0.0)]
    last = np.append(core.weights[-1] @ excess.on_outputs / 100, 1.0)
    rest = core.biases[-1] @ excess.on_outputs + excess.on_loads @ domain.lower + excess.constant
    return [*arrays, last[:, None], np.array([rest / 100 - lift])]


def marabou_answer(*given) -> str:
    """Whether the limit that a load breaks most can be broken by `level_mw`: sat or unsat."""
    *asked, load_mw, level_mw, threads, seconds = given
    question = _question(*asked, network_entries=0)
    with TemporaryDirectory() as folder:
        path = Path(folder, "chain.npz")
        np.savez(path, *_as_one_chain(question, _worst_limit(question, load_mw)))
        script = Path(__file__).with_name("by_marabou.py")
        words = [MARABOU_PYTHON, script, path, *map(str, (level_mw / 100, threads, int(seconds)))]
        try:  # its own limit does not hold while it sets up
            done = subprocess.run(words, check=True, capture_output=True, timeout=seconds + 10)
        except subprocess.TimeoutExpired:
            return "TIMEOUT"
    return done.stdout.decode().split()[-1]
