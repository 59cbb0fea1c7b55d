"""Checks for the cells that hold the paper's method, which a student may change.

Each stands at the end of its cell, and fails there with a sentence that says what is wrong. It
tries the cell's functions on small inputs where a wrong or a guessed constraint shows.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pulp

from opfcert.api import Grid, Network, certify, load_case, predict
from opfcert.course.examples import make_case, through_points, two_bus, two_neurons
from opfcert.course.marking import Answer, Mark, allowed, close, guessed_constants, has_binary
from opfcert.errors import SolverError
from opfcert.paper import milp
from opfcert.paper.bilevel import M
from opfcert.paper.dcopf import optimal_dispatch
from opfcert.paper.solver import maximise, vector

TOLERANCE = 1e-2


def method_check(complaints: Callable[..., Iterator[str]]) -> Callable[..., Mark]:
    """The check raises its first complaint, so that "Run All" stops at the cell."""

    @functools.wraps(complaints)
    def check(*functions: Answer) -> Mark:
        try:
            complaint = next(complaints(*functions), None)
        except SolverError as error:
            complaint = f"On a small example {error}, so a constraint is wrong or missing."
        if complaint is not None:
            raise AssertionError(complaint)
        return Mark(True, "The check passes.")

    return check


def _pinned(problem: pulp.LpProblem, value: Any, true: float, where: str, name: str) -> list[str]:
    """A complaint, unless the constraints leave `value` no choice but the true one."""
    ends = allowed(problem, value)
    if ends is None:
        return [f"{where} the constraints allow nothing, so a solver would never look there."]
    if close(ends, (true, true), TOLERANCE):
        return []
    low, high = np.round(ends, 4) + 0
    found = f"is {low:g}" if close(low, high) else f"can be anything from {low:g} to {high:g}"
    return [f"{where} {name} {found}, and it must be {true:g}."]


def _relu_at(add_relu: Answer, low: float, high: float, value: float, kind: str) -> Any:
    problem = pulp.LpProblem("one_relu")
    z_hat = problem.add_variable("z_hat", low, high)
    z = add_relu(problem, "1", z_hat, low, high, kind)
    problem += z_hat == value
    return problem, z


@method_check
def check_relu(add_relu: Answer) -> Iterator[str]:
    for low, high in ((-10.0, 30.0), (-35.0, 5.0), (-900.0, 700.0), (2.0, 9.0), (-9.0, -2.0)):
        for value in np.linspace(low, high, 4):
            problem, z = _relu_at(add_relu, low, high, value, "Integer")
            where = f"With the bounds {low:g} and {high:g}, at ẑ = {value:.4g},"
            yield from guessed_constants(problem, high - low, "z_min and z_max")
            if allowed(problem, z) is None:
                yield (
                    f"{where} the constraints allow nothing, so they forbid every load that leads "
                    "there. A big-M in (17) or (19) that is smaller than the bounds does that."
                )
            yield from _pinned(problem, z, max(value, 0.0), where, "z")
    problem, z = _relu_at(add_relu, -10.0, 30.0, 0.0, "Continuous")
    if has_binary(problem):
        yield 'With the kind "Continuous", b must be allowed to lie between 0 and 1.'
    if not close(maximise(problem, z), 7.5):
        yield "This is a ReLU, but its relaxation is not the triangle that its bounds give."


def _two_layers() -> Network:
    """Each neuron switches between 60 and 100 MW, and each stage of tightening gains on it."""
    weights = [[[1.0, -2.0, 1.0]], [[1.0, -1.0], [0.0, 1.0], [-1.0, 0.0]], [[0.7], [-0.4]]]
    biases = [[-70.0, 170.0, -80.0], [-4.0, 5.0], [3.0]]
    return Network([np.array(w) for w in weights], [np.array(b) for b in biases], "mw", "mw")


def _prepared(grid: Grid, network: Network) -> tuple[Grid, list[milp.Layer], milp.Bounds]:
    layers = milp.layers_in_mw(grid, network)
    return grid, layers, milp.interval_bounds(grid, layers)


@method_check
def check_network(add_network: Answer) -> Iterator[str]:
    grid = load_case(two_bus())
    for network in (two_neurons(), _two_layers()):
        for load in (60.0, 68.0, 83.0, 100.0):
            problem = pulp.LpProblem("one_load")
            p_d, p_hat = add_network(problem, *_prepared(grid, network))
            ends = allowed(problem, p_d[0])
            if not close(ends, (60.0, 100.0)):
                yield (
                    f"The constraints allow the loads {ends}, and (11) allows 60 to 100 MW. "
                    "Either (11) is wrong, or (13) or (14) takes a neuron outside its bounds."
                )
            problem += p_d[0] == load
            slack, other = predict(grid, network, np.array([load]))
            where = f"For a small network, at a load of {load:g} MW,"
            yield from _pinned(problem, p_hat[1], other, where, "the output of (13)-(16)")
            yield from _pinned(problem, p_hat[0], slack, where, "the slack of (12)")


@method_check
def check_bounds(three_stages: Answer) -> Iterator[str]:
    grid = load_case(two_bus())
    network = _two_layers()
    layers = milp.layers_in_mw(grid, network)
    reached = np.hstack(network.pre_activations(np.linspace(60, 100, 81)[:, None])[:-1])
    found = three_stages(grid, layers)
    for stage, best in milp.three_stages(grid, layers).items():
        lower, upper = np.hstack(found[stage].lower), np.hstack(found[stage].upper)
        outside = np.maximum(lower - reached, reached - upper).max()
        if outside > TOLERANCE:
            yield (
                f"The bounds of the stage {stage} are false: some load takes a neuron "
                f"{outside:.3g} beyond them. The MILP would then forbid that load."
            )
        if not close([lower, upper], [np.hstack(best.lower), np.hstack(best.upper)], TOLERANCE):
            yield f"The bounds of the stage {stage} are true, but they are not that stage's."


@method_check
def check_maximum(add_maximum: Answer) -> Iterator[str]:
    for value in (-900.0, -3.0, 0.5, 700.0):
        problem = pulp.LpProblem("maximum")
        x = problem.add_variable("x", -900, 700)
        nu = add_maximum(problem, [x - 1, -2 * x - 4, 0])
        problem += x == value
        ends = allowed(problem, nu)
        terms = value - 1, -2 * value - 4, 0.0
        where = f"For the terms {terms},"
        if ends is None:
            yield f"{where} the constraints allow nothing. A big-M that is too small does that."
        elif not close(ends[1], max(terms), TOLERANCE):
            yield f"{where} ν can reach {ends[1]:g}, and the largest term is {max(terms):g}."


def _against_the_engine(worst: Answer, metric: str, trials: dict[str, Network]) -> Iterator[str]:
    """Each trial is a network on the two-bus grid, under the words for its worst case."""
    grid = load_case(two_bus())
    for words, network in trials.items():
        true = certify(grid, network, metrics=metric, threads=1)[metric].lower
        found = worst(*_prepared(grid, network)).value
        if not close(found, true, TOLERANCE):
            yield (
                f"For a network that {words}, {worst.__name__} gives {found + 0:.4g}, "
                f"and the true worst case is {true:.4g}."
            )


def _steady(p_2: float) -> Network:
    return through_points([60, 100], [p_2, p_2])


@method_check
def check_violations(worst_generator: Answer, worst_line: Answer) -> Iterator[str]:
    harmless = {"breaks no limit": _steady(30)}
    of_gens = {"goes below a lower limit": _steady(-7), "goes above an upper limit": _steady(58)}
    of_lines = {"overloads the line": _steady(9), "overloads the line backward": _steady(150)}
    yield from _against_the_engine(worst_generator, "gen", of_gens | harmless)
    yield from _against_the_engine(worst_line, "line", of_lines | harmless)


@method_check
def check_optimal_dispatch(add_optimal_dispatch: Answer) -> Iterator[str]:
    """In each grid another limit of (33)-(36) binds."""
    gens = [(1, 0, 150, 10), (2, 0, 50, 30)]
    trials = {
        "the dear generator is off": (gens, (1, 2, 0.1, 80), 70.0),
        "the line is full": (gens, (1, 2, 0.1, 80), 95.0),
        "the line is full backward": (gens, (2, 1, 0.1, 80), 95.0),
        "the cheap generator is at its limit": ([(1, 0, 60, 10), gens[1]], (1, 2, 0.1, 80), 90.0),
    }
    for words, (generators, line, load) in trials.items():
        grid = load_case(make_case([0, 100], generators, [line]))
        problem = pulp.LpProblem("optimal_dispatch")
        p_d = problem.add_variable("p_d", load, load)
        p_g = add_optimal_dispatch(problem, grid, vector([p_d]), M)
        optimum = optimal_dispatch(grid, np.array([load]))
        yield from _pinned(problem, p_g[1], optimum[1], f"Where {words},", "the second generator")


@method_check
def check_optimality(worst_distance: Answer, worst_extra_cost: Answer) -> Iterator[str]:
    trials = {"predicts too much": _steady(40), "predicts too little": _steady(-5)}
    yield from _against_the_engine(worst_distance, "dist", trials)
    yield from _against_the_engine(worst_extra_cost, "opt", trials)


@method_check
def check_box(mapped: Answer, grow: Answer) -> Iterator[str]:
    """For the two loads in a row of notebook 9."""
    if not close(mapped(np.array([0.4, 0.2]), np.array([1.0, 0.5])), [0.3915, 0.0435 / 0.88]):
        yield "`mapped` does not give the right sides of the equations above."
    least, most = np.full(2, 0.72), np.full(2, 1.2)
    boxes, proven = grow(least, most)
    low, high = boxes[-1]
    if not proven:
        yield "For loads of up to 120 MW some box maps into itself, and `grow` finds none."
    if (mapped(low, least) < low).any() or (mapped(high, most) > high).any():
        yield "`grow` accepts a box whose image sticks out of it, so it proves nothing."
    if grow(least, np.full(2, 1.5))[1]:
        yield "`grow` accepts a box for two loads of 150 MW, where no solution exists."
