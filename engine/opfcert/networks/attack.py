"""Attack a network by gradient ascent. That proves nothing, but gives a proof a value to beat."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain
from opfcert.tuning import WITNESSES


class Terms(NamedTuple):
    """Each row is the affine function weights·p̂_g + on_loads·p_d + constant."""

    weights: np.ndarray
    on_loads: np.ndarray
    constant: np.ndarray


class Gait(NamedTuple):
    first_step: float  # as a share of the domain's width
    blurs: tuple[float, ...]  # the climbs take them by turns
    last_step: float = 0.02


BOLD = Gait(0.5, (6.0, 0.0, 15.0, 3.0, 8.0))  # most climbs end on the same few broad peaks
STEADY = Gait(0.35, (1.0, 2.0, 3.0, 4.0, 0.0))  # from one peak to a better one nearby
CAREFUL = Gait(0.15, (0.0, 1.0, 2.0, 1.0, 3.0))  # each stays near its start, on narrow peaks too


def backward(
    core: Network, hidden: list[np.ndarray], slope: np.ndarray, blur: np.ndarray
) -> np.ndarray:
    """Carry a slope on the last layer back to the loads, with each ReLU's kink smoothed.

    The kink is spread over `blur` times the neuron's spread among these loads. The true gradient
    cannot see a neuron that is off, and the worst cases hide behind those that hardly ever fire.
    """
    for weight, z in zip(core.weights[:0:-1], hidden[::-1], strict=True):
        slope = (slope @ weight.T) * np.clip(0.5 + z / (blur * z.std(axis=0) + 1e-12), 0.0, 1.0)
    return slope @ core.weights[0].T


def _value_and_slope(
    predictor: Predictor, load_mw: np.ndarray, weights: np.ndarray, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """weights·p̂_g at each load, and its gradient."""
    core = predictor.core
    grid = predictor.grid
    *hidden, last = core.pre_activations(load_mw)
    outputs = predictor.outputs(last)
    demand = grid.demand(load_mw)
    slope, on_demand = predictor.slopes(outputs, demand, weights)
    if predictor.repair is not None:
        outputs = predictor.repair.of(outputs, demand[:, None])
        demand = demand - outputs.sum(axis=1)
    if predictor.tail is not None:
        slope = slope @ predictor.tail.matrix.T * predictor.tail.slopes(last)
    value = (outputs * weights).sum(axis=1) + weights[:, grid.slack] * demand
    return value, backward(core, hidden, slope, blur) + on_demand[:, None]


def ascend(
    measure: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    domain: Domain,
    starts: np.ndarray,
    steps: int,
    clock: Clock | None,
    gait: Gait = BOLD,
) -> tuple[np.ndarray, np.ndarray]:
    """`measure` takes loads and their blur, and gives values (NaN if infeasible) and slopes."""
    loads = starts
    best = starts.copy()
    highest = np.full(len(starts), -np.inf)
    heading = np.zeros_like(starts)
    blur = np.resize(gait.blurs, len(starts))[:, None]
    sizes = np.geomspace(gait.first_step, gait.last_step, steps)
    for size, haze in zip(sizes, np.linspace(1, -0.3, steps), strict=True):
        value, slope = measure(loads, blur * max(haze, 0.0))
        better = value > highest
        lost = np.isnan(value)
        best[better] = loads[better]
        highest[better] = value[better]
        if clock is not None and clock.expired:
            break
        # Worst cases lie on ridges, and the momentum averages the slopes of their two sides.
        heading = np.where(lost[:, None], heading, 0.5 * heading + slope)
        origin = np.where(lost[:, None], best, loads)
        loads = domain.stepped(origin, heading, size)
    return best, highest


def attack(
    predictor: Predictor,
    domain: Domain,
    starts: np.ndarray,
    weights: np.ndarray,
    on_loads: np.ndarray | float = 0.0,
    limits: Limits | None = None,
    steps: int = 40,
    clock: Clock | None = None,
    gait: Gait = BOLD,
) -> tuple[np.ndarray, np.ndarray]:
    """From each start, climb weights·p̂_g + on_loads·p_d, with one row of each for each start.

    With `limits`, p̂_g gives way to its error p̂_g - p_g, and infeasible loads count as -inf.
    Returns the best load of each climb, and its value.
    """

    def measure(loads: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = _value_and_slope(predictor, loads, weights, blur)
        value = value + (loads * on_loads).sum(axis=1)
        slope = slope + on_loads
        if limits is None:
            return value, slope
        optimal, optimal_slope = optimal_dispatch(limits, loads, weights)
        return value - (optimal * weights).sum(axis=1), slope - optimal_slope

    return ascend(measure, domain, starts, steps, clock, gait)


def costliest_load(
    predictor: Predictor, domain: Domain, starts: np.ndarray, limits: Limits, clock: Clock
) -> np.ndarray:
    """Climb the extra cost where costs are curved, so that its weights change on the way."""
    grid = predictor.grid

    def measure(loads: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = predictor.dispatch(loads)
        optimal = optimal_dispatch(limits, loads)[0]
        slope = _value_and_slope(predictor, loads, grid.costs.marginal(predicted), blur)[1]
        optimal_slope = optimal_dispatch(limits, loads, grid.costs.marginal(optimal))[1]
        return grid.costs.extra(predicted, optimal), slope - optimal_slope

    loads, values = ascend(measure, domain, starts[: WITNESSES.climbs], 40, clock)
    return loads[values.argmax()]


def _bred(
    climb: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]],
    domain: Domain,
    loads: np.ndarray,
    values: np.ndarray,
    clock: Clock,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb slowly from new loads. Then climb again and again from the best peaks so far, each
    with some of its loads drawn anew."""
    rng = np.random.default_rng(0)
    count = WITNESSES.climbs
    new = climb(domain.sample(2 * count, rng), 200)
    loads = np.vstack([loads, new[0]])
    values = np.append(values, new[1])
    for _ in range(WITNESSES.generations):
        if clock.expired:
            break
        order = np.argsort(-values)[: np.isfinite(values).sum() or 1]
        distinct = -np.diff(values[order], prepend=np.inf) > 2e-3 * abs(values.max())
        parents = loads[np.resize(order[distinct | (order == order[0])][: count // 4], count)]
        drawn = rng.random(parents.shape) < rng.random((count, 1))
        new = climb(domain.pull_inside(np.where(drawn, domain.sample(count, rng), parents)), 80)
        loads = np.vstack([loads, new[0]])
        values = np.append(values, new[1])
    return loads, values


def worst_load(
    predictor: Predictor,
    domain: Domain,
    starts: np.ndarray,
    aims: Terms,
    clock: Clock,
    limits: Limits | None = None,
    wide: bool = False,
) -> np.ndarray:
    """The best load for any of the `aims`.

    Each aim gets a few climbs. Then the first aim, and the two that did best, get many. A `wide`
    network has narrow peaks that a proof would take long to find, so there the climbs go on.
    """
    weights, on_loads, constants = aims

    def climb(
        rows: np.ndarray | int, origins: np.ndarray, steps: int = 40, gait: Gait = BOLD
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.broadcast_to(rows, len(origins))
        loads, values = attack(
            predictor, domain, origins, weights[rows], on_loads[rows], limits, steps, clock, gait
        )
        return loads, values + constants[rows]

    def cycled(count: int) -> np.ndarray:
        return starts[np.arange(count) % len(starts)]

    rows = np.repeat(np.arange(len(weights)), 3)
    results = [climb(rows, cycled(len(rows)))]
    leading = list(dict.fromkeys(rows[np.argsort(-results[0][1])]))[:2]
    for aim in {0, *leading}:
        if not clock.expired:
            results.append(climb(aim, cycled(WITNESSES.climbs)))
            if wide:
                again = partial(climb, aim, gait=STEADY)
                with clock.part(WITNESSES.share_of_generations) as share:
                    results[-1] = _bred(again, domain, *results[-1], share)
    loads, values = (np.concatenate(parts) for parts in zip(*results, strict=True))
    return loads[values.argmax()]
