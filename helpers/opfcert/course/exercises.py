"""Checks for the notebooks' coding exercises.

Each tries the student's function on inputs where the likely mistakes fail, and names the mistake.
"""

from collections.abc import Iterator

import numpy as np
import pulp

from opfcert.api import Network, certify, load_case, predict
from opfcert.course.examples import make_case, through_points, two_bus, two_neurons
from opfcert.course.marking import (
    Answer,
    allowed,
    close,
    compare,
    exercise,
    guessed_constants,
    has_binary,
)
from opfcert.paper.dcopf import matrices, optimal_dispatch

PEAK_MW = 66.28318  # a load that no round spacing of samples hits


def _narrow_peak(start: float, level: float, top: float) -> Network:
    """p̂_2 goes from `start` to `level`. It leaves that only within 0.01 MW of `PEAK_MW`."""
    loads = [60, 65, PEAK_MW - 0.01, PEAK_MW, PEAK_MW + 0.01, 100]
    return through_points(loads, [start, level, level, top, level, level])


def _random_networks(*hidden: int) -> Iterator[Network]:
    """Some networks for the two-bus grid. Some kinks of the first layer lie outside the domain."""
    rng = np.random.default_rng(0)
    for _ in range(4):
        slopes = rng.normal(size=hidden[0])
        kinks = rng.uniform(50, 110, hidden[0])
        shapes = list(zip(hidden, (*hidden[1:], 1), strict=True))
        weights = [slopes[None], *(rng.normal(scale=3, size=shape) for shape in shapes)]
        biases = [-slopes * kinks, *(rng.uniform(-10, 20, outputs) for _, outputs in shapes)]
        yield Network(weights, biases, "mw", "mw")


@exercise
def check_line_flows(line_flows: Answer) -> Iterator[str]:
    for name, case in (("case5_pjm", "case5_pjm"), ("case9", "case9"), ("two buses", two_bus())):
        grid = load_case(case, paper_conventions=True)
        M_g, M_d, B_line, B_bus = matrices(grid)
        p_g = grid.load_mw.sum() * grid.gen_max / grid.gen_max.sum()
        injections = M_g @ p_g - M_d @ grid.load_mw
        flows = grid.flows(p_g, grid.load_mw)
        theta = np.linalg.solve(B_bus[1:, 1:], injections[1:])
        try:
            found = line_flows(B_line, B_bus, injections)
        except np.linalg.LinAlgError:
            yield f"On {name} you invert a singular matrix. Fix one angle at zero first."
            continue
        mistakes = {
            "Those are the angles. B_line turns them into flows.": np.append(0, theta),
            "Those are the angles without the first. B_line turns them into flows.": theta,
            "The sign is reversed. A bus that injects power has the higher angle.": -flows,
            "Keep the sign, which gives each flow's direction.": np.abs(flows),
            "The angles that are left belong to the buses after the first.": B_line[:, :-1] @ theta,
        }
        yield from compare(found, flows, f"On {name}", mistakes)


@exercise
def check_exact_network(exact_network: Answer) -> Iterator[str]:
    network = exact_network()
    if not isinstance(network, Network):
        yield f"You return {network!r}, and it should be an opfcert.Network."
        return
    worst = certify(two_bus(), network, metrics="dist", slack=1)["dist"]
    if worst.lower > 1e-3:
        load = worst.witness_mw[0]
        p_2 = predict(two_bus(), network, np.array(worst.witness_mw))[1]
        if (network.inputs, network.outputs) != ("mw", "mw"):
            cause = 'Pass "mw", "mw", or the numbers are taken for shares.'
        elif close(p_2, min(load, 80)):
            cause = "That is the slack's output. The network predicts the other generator."
        elif load <= 80:
            cause = "Up to 80 MW the line is not full, so the dear generator stays off."
        else:
            cause = "Above 80 MW the dear generator makes all that the line cannot bring."
        yield f"At {load:.4g} MW it gives {p_2:.4g} MW, and not {max(load - 80, 0):.4g}. {cause}"
    neurons = sum(network.sizes[1:-1])
    if neurons > 1:
        yield f"It is exact, but it has {neurons} neurons, and one is enough."


@exercise
def check_add_absolute(add_absolute: Answer) -> Iterator[str]:
    for low, high in ((-3.0, 5.0), (-40.0, 3000.0), (-3000.0, 40.0)):
        for value in (low, low / 3, 0.0, high / 2, high):
            problem = pulp.LpProblem("absolute_value")
            x = problem.add_variable("x", low, high)
            y = add_absolute(problem, x, low, high)
            problem += x == value
            where = f"For x = {value:g} between {low:g} and {high:g},"
            tolerance = 1e-4 * (high - low)
            if not isinstance(y, pulp.LpVariable | pulp.LpAffineExpression):
                yield f"You return {y!r}, and it should be a variable or an expression of PuLP."
                return
            yield from guessed_constants(problem, high - low, "low and high")
            ends = allowed(problem, y)
            if ends is None:
                yield (
                    f"{where} your constraints allow nothing. A constant that is too small cuts "
                    "values off, so derive it from low and high."
                )
            elif ends[1] - ends[0] > tolerance:
                cause = "" if has_binary(problem) else " You need a binary to pick the side."
                yield f"{where} your y can be anything from {ends[0]:g} to {ends[1]:g}.{cause}"
            elif not close(ends[0], abs(value), tolerance):
                relu = close(ends[0], max(value, 0), tolerance)
                yield f"{where} your y is {ends[0] + 0:g}.{' That is max(x, 0).' * relu}"


@exercise
def check_worst_violation(worst_violation: Answer) -> Iterator[str]:
    narrow = f"The worst load is the kink at {PEAK_MW:.2f} MW, on a peak that is 0.02 MW wide. "
    narrow += "Samples and the two ends miss it, so look at every kink."
    for points, only in (((-2, 53, 63), "lower"), ((52, -3, -13), "upper")):
        mistake = {f"You test only the {only} limits.": 2}
        found = worst_violation(_narrow_peak(*points))
        yield from compare(found, 13, "For a network with a peak", mistake, narrow)
    for outputs in ([-30, 20, 95], [80, 30, -45]):  # 20 MW at a load of 100, and 45 MW at 110
        mistakes = {
            "You count a kink that lies outside the domain.": 45,
            "You leave out the ends of the domain.": 0,
        }
        found = worst_violation(through_points([50, 80, 110, 111], [*outputs, outputs[-1]]))
        yield from compare(found, 20, "For a network that is worst at 100 MW", mistakes)
    mistake = {"By (22), a violation is never below 0.": -10}
    found = worst_violation(through_points([60, 80, 100], [10, 20, 10]))
    yield from compare(found, 0, "For a network that breaks no limit", mistake)
    weights = [np.array([[-4.0, 2.0]]), np.array([[-0.5], [-1.0]])]
    steep = Network(weights, [np.array([308.0, -154.0]), np.array([58.0])], "mw", "mw")  # 58 at 77
    hint = "A neuron's kink lies at -bias / weight, and a weight may be negative."
    yield from compare(worst_violation(steep), 8, "For a network with other weights", {}, hint)


@exercise
def check_extra_cost(extra_cost: Answer) -> Iterator[str]:
    dearer = make_case([0, 120], [(1, 0, 150, 20), (2, 0, 50, 70)], [(1, 2, 0.1, 75)])
    for name, case in (("the two-bus grid", two_bus()), ("a grid with other costs", dearer)):
        grid = load_case(case)
        network = two_neurons()
        full = grid.cost @ optimal_dispatch(grid, grid.load_mw)
        for p_d in np.array([[80.0], [100.0], [60.0]]):
            p_g = optimal_dispatch(grid, p_d)
            error = predict(grid, network, p_d) - p_g
            value = 100 * grid.cost @ error / full
            mistakes = {
                "Subtract the optimum from the prediction, and keep the sign.": -value,
                "Keep the sign: a prediction that breaks a limit can cost less.": 0,
                "Give it in per cent.": value / 100,
                "Divide by the optimal cost at full load.": value * full / (grid.cost @ p_g),
                "The slack's cost counts too.": 100 * grid.cost[1] * error[1] / full,
                "Errors cancel, so do not take their sizes.": 100 * grid.cost @ abs(error) / full,
                "Compute the cost at full load from the grid.": value * full / 1400,
            }
            where = f"On {name}, at {p_d[0]:g} MW,"
            yield from compare(extra_cost(grid, network, p_d), value, where, mistakes)


def _in_turn(order: np.ndarray, limits: np.ndarray, demand: float) -> np.ndarray:
    """Each generator in this order makes as much as is still needed."""
    dispatch = np.zeros(len(order))
    dispatch[order] = np.diff(np.minimum(np.cumsum(limits[order]), demand), prepend=0)
    return dispatch


@exercise
def check_add_cheapest(add_cheapest: Answer) -> Iterator[str]:
    for costs, limits in map(np.array, (([10, 30], [80, 50]), ([9e3, 20, 500], [900, 2e4, 700]))):
        size = max(*costs, *limits)
        order = np.argsort(costs)
        for load in limits.sum() * np.array([0.02, 0.7, 0.98]):
            problem = pulp.LpProblem("cheapest")
            demand = problem.add_variable("demand", 0, limits.sum())
            p = add_cheapest(problem, demand, costs, limits)
            problem += demand == load
            where = f"With the costs {costs}, the limits {limits} and a demand of {load:g},"
            if not hasattr(p, "__len__") or len(p) != len(costs):
                yield f"You return {p!r}, and it should be one variable for each generator."
                return
            yield from guessed_constants(problem, size, "the costs and the limits")
            total = allowed(problem, pulp.lpSum(p))
            if total is None:
                yield (
                    f"{where} your conditions allow nothing. A constant that is too small cuts "
                    "the optimum off, so derive it from the costs and the limits."
                )
                return
            least, most = np.transpose([allowed(problem, each) for each in p])
            if not close(total, (load, load), 1e-4 * size):
                yield f"{where} your dispatch need not meet the demand. Add (10)."
            elif not close(least, most, 1e-4 * size):
                cause = "Each limit needs a multiplier, which is zero unless the limit is reached."
                cause = cause if has_binary(problem) else "You need binaries for (8)."
                yield f"{where} your conditions allow more than the cheapest dispatch. {cause}"
            elif not close(least, cheapest := _in_turn(order, limits, load), 1e-4 * size):
                dearest = _in_turn(order[::-1], limits, load)
                mistake = {"That is the dearest dispatch, so a sign in (5) is wrong.": dearest}
                yield from compare(least, cheapest, where, mistake)


@exercise
def check_smallest_delta(smallest_delta: Answer) -> Iterator[str]:
    """The lowest load is 60 + 100 δ, so each answer can be read off the network's graph."""
    bent = through_points([60, 62, 72, 100], [-30, -10, 0, 0])
    trials = [
        (two_neurons(), 3.3, 0.017, ""),
        (bent, 6.3, 0.057, "ν_g does not fall in a straight line, so search for δ."),
        (_narrow_peak(10, 10, -20), 1.0, 0.0630, "Samples miss this network's peak: use a proof."),
        (two_neurons(), 6.0, 0.0, ""),
    ]
    for network, limit_mw, delta, hint in trials:
        found = smallest_delta(two_bus(), network, limit_mw)
        where = f"For a limit of {limit_mw} MW"
        mistake = {"That is the δ for ν_line.": (5 - limit_mw) / 50}
        hint = hint or "Search until δ is known to within 0.001."
        yield from compare(found, delta, where, mistake, hint)
        worst = certify(two_bus(), network, metrics="gen", delta=max(found, 0))["gen"].lower
        if worst > limit_mw + 1e-3:
            yield (
                f"{where} you return {found:.5f}, where ν_g is still {worst:.4g} MW. "
                "Return the end of your interval at which the limit is proven."
            )


@exercise
def check_clipped(clipped: Answer) -> Iterator[str]:
    loads = np.linspace(40, 120, 81)[:, None]
    networks = [
        through_points([40, 120], [-60, 100]),
        *_random_networks(4),
        *_random_networks(3, 2),
    ]
    for network in networks:
        for low, high in ((5.0, 20.0), (-15.0, 0.0)):
            y = network.forward(loads)
            result = clipped(network, low, high)
            if not isinstance(result, Network):
                yield f"You return {result!r}, and it should be an opfcert.Network."
                return
            found = result.forward(loads)
            expected = y.clip(low, high)
            if close(found, expected):
                continue
            mistakes = {
                "You clip only from below.": np.maximum(y, low),
                "You clip only from above.": np.minimum(y, high),
                "Add low back in the last bias.": expected - low,
                "Take the limits from the arguments.": y.clip(5, 20),
                "A ReLU now follows the old output, and cuts it at 0.": y.clip(0).clip(low, high),
            }
            named = [words for words, values in mistakes.items() if close(found, values)]
            at = np.abs(found - expected).max(axis=1).argmax()
            where = f"With limits of {low:g} and {high:g} MW, at a load of {loads[at, 0]:g} MW,"
            yield from compare(found[at].squeeze(), expected[at, 0], where, {}, *named[:1])


@exercise
def check_breaking_load(breaking_load: Answer) -> Iterator[str]:
    grid = load_case(two_bus())
    sampled = "Samples miss so narrow a peak. Only a proof allows None."
    trials = [  # a network, a limit, the worst overload, and why a wrong answer may fail here
        (_narrow_peak(30, 30, -30), 10.0, PEAK_MW - 50, sampled),
        (two_neurons(), 5.5, 5.0, "Every certificate has a witness, so look at its verdict."),
        (through_points([60, 100], [60, 60]), 5.0, 0.0, "It breaks only a generator's limit."),
        (two_neurons(), 4.9, 5.0, "Gate on the line, with the limit that is given."),
    ]
    for network, limit_mw, worst, cause in trials:
        found = breaking_load(grid, network, limit_mw)
        by = f"the line by more than {limit_mw:g} MW"
        if found is None:
            if worst > limit_mw:
                yield f"Some load overloads {by}, and you return None. {cause}"
        elif worst <= limit_mw:
            yield f"No load overloads {by}, and you return {found}. {cause}"
        elif np.size(found) != 1 or not 60 <= np.ravel(found)[0] <= 100:
            yield f"You return {found}, which is no load of the domain. Return the witness."
        elif predict(grid, network, np.ravel(found))[0] <= 80 + limit_mw:
            yield f"The load {found} does not overload {by}. Return the witness of the line."
