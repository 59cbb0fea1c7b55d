"""Checks for the notebooks' coding exercises. Each tries out the student's function."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pulp

from opfcert.api import Network, certify, load_case, predict
from opfcert.course.examples import two_bus, two_neurons
from opfcert.errors import SolverError
from opfcert.paper.dcopf import matrices, optimal_dispatch
from opfcert.paper.solver import maximise

Answer = Callable[..., Any]


@dataclass(frozen=True, repr=False)
class Mark:
    right: bool | None  # None while the starter is untouched
    text: str

    def __repr__(self) -> str:
        return self.text


def _exercise(complaints: Callable[[Answer], Iterator[str]]) -> Callable[[Answer], Mark]:
    """Turn a function that lists what is wrong with an answer into a check."""

    @functools.wraps(complaints)
    def check(answer: Answer) -> Mark:
        try:
            complaint = next(complaints(answer), None)
        except NotImplementedError:
            return Mark(None, "Not solved yet. Fill in the function, and run this cell again.")
        return Mark(True, "Right.") if complaint is None else Mark(False, f"Not yet. {complaint}")

    return check


def _compare(found: Any, expected: Any, where: str, tolerance: float = 1e-3) -> Iterator[str]:
    if found is None or isinstance(found, str) or np.shape(found) != np.shape(expected):
        yield f"{where} you return {found!r}, which should have the shape {np.shape(expected)}."
    elif not np.allclose(found, expected, rtol=0, atol=tolerance):
        yield f"{where} you return {np.round(found, 4)}, and it should be {np.round(expected, 4)}."


def _random_networks() -> Iterator[Network]:
    """For the two-bus grid, with four kinks each, some of them outside the domain."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        slopes, kinks = rng.normal(size=4), rng.uniform(50, 110, 4)
        weights = [slopes[None], rng.normal(scale=3, size=(4, 1))]
        yield Network(weights, [-slopes * kinks, rng.uniform(-10, 20, 1)], "mw", "mw")


@_exercise
def check_line_flows(line_flows: Answer) -> Iterator[str]:
    grid = load_case("case9")
    M_g, M_d, B_line, B_bus = matrices(grid)
    for p_g in (np.array([315.0, 0, 0]), np.array([15.0, 200, 100])):
        found = line_flows(B_line, B_bus, M_g @ p_g - M_d @ grid.load_mw)
        yield from _compare(found, grid.flows(p_g, grid.load_mw), f"On case9 with p_g = {p_g}")


@_exercise
def check_exact_network(exact_network: Answer) -> Iterator[str]:
    worst = certify(two_bus(), exact_network(), metrics="dist")["dist"]
    if worst.lower > 1e-3:
        yield f"At a load of {worst.witness_mw[0]:.4g} MW it is {worst.lower:.3g} % off."


@_exercise
def check_add_absolute(add_absolute: Answer) -> Iterator[str]:
    for value in (-3.0, -1.0, 0.0, 2.0, 5.0):
        problem = pulp.LpProblem("absolute_value")
        x = problem.add_variable("x", -3, 5)
        y = add_absolute(problem, x, -3.0, 5.0)
        problem += x == value
        try:
            least, most = -maximise(problem, -y), maximise(problem, y)
        except SolverError as error:
            yield f"With x = {value:g}, {error}."
        else:
            if not np.allclose([least, most], abs(value), atol=1e-4):
                yield f"With x = {value:g}, your y can be anything from {least:g} to {most:g}."


@_exercise
def check_worst_violation(worst_violation: Answer) -> Iterator[str]:
    for k, network in enumerate(_random_networks(), 1):
        expected = certify(two_bus(), network, metrics="gen")["gen"].lower
        yield from _compare(worst_violation(network), expected, f"For test network {k}")


@_exercise
def check_extra_cost(extra_cost: Answer) -> Iterator[str]:
    grid, network = load_case(two_bus()), two_neurons()
    for p_d in np.array([[60.0], [80.0], [100.0]]):
        more = grid.cost @ (predict(grid, network, p_d) - optimal_dispatch(grid, p_d))
        yield from _compare(extra_cost(grid, network, p_d), more / 14, f"At {p_d[0]:g} MW")


@_exercise
def check_smallest_delta(smallest_delta: Answer) -> Iterator[str]:
    for limit_mw in (3.3, 0.7):
        found = smallest_delta(two_bus(), two_neurons(), limit_mw)
        yield from _compare(found, (5 - limit_mw) / 100, f"For a limit of {limit_mw} MW")


@_exercise
def check_clipped(clipped: Answer) -> Iterator[str]:
    loads = np.linspace(40, 120, 33)[:, None]
    for network in _random_networks():
        found, expected = clipped(network, 5.0, 20.0).forward(loads), network.forward(loads)
        for load, ours, theirs in zip(loads[:, 0], found, expected.clip(5, 20), strict=True):
            yield from _compare(ours, theirs, f"With limits of 5 and 20 MW, at {load:g} MW")


@_exercise
def check_breaking_load(breaking_load: Answer) -> Iterator[str]:
    grid, network = load_case(two_bus()), two_neurons()
    if (found := breaking_load(grid, network, 5.5)) is not None:
        yield f"No load overloads the line by more than 5.5 MW, and you return {found}."
    if (found := breaking_load(grid, network, 4.9)) is None:
        yield "Some load overloads the line by more than 4.9 MW, and you return None."
    elif not (60 <= found[0] <= 100 and predict(grid, network, found)[0] > 84.9):
        yield f"{found} is no load of the domain that overloads the line by more than 4.9 MW."
