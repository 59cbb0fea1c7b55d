"""Bounds on each neuron's input ẑ: by interval arithmetic, by LP and by MILP (Section III-A)."""

from dataclasses import replace
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.objective import Objective
from opfcert.encoding.relus import Encoding, NeuronBounds, encodable
from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.search.engine import Engine
from opfcert.search.program import Budget, Node, Target
from opfcert.tolerances import ROUNDING
from opfcert.tuning import EFFORTS, WORK

LARGEST = 1e100
LP = 1
MILP = len(EFFORTS)


def _box_maximum(
    slopes: np.ndarray, offset: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The largest slopes·x + offset for low ≤ x ≤ high, rounded upward."""
    reach = np.abs(slopes) @ np.column_stack([(high - low) / 2, np.abs(low) + np.abs(high)])
    rounding = ROUNDING * (reach[:, 1] + np.abs(offset))
    return slopes @ (low + high) / 2 + reach[:, 0] + offset + rounding


def _domain_maximum(slopes: np.ndarray, offset: np.ndarray, domain: Domain) -> np.ndarray:
    if domain.noise is None:
        return _box_maximum(slopes, offset, domain.lower, domain.upper)
    sizes = np.abs(slopes) @ (np.abs(domain.lower) + np.abs(domain.upper)) + np.abs(offset)
    return domain.span(slopes)[1] + offset + ROUNDING * sizes


def interval_bounds(core: Network, domain: Domain) -> NeuronBounds:
    lower = []
    upper = []
    most = partial(_domain_maximum, domain=domain)
    for k, (weight, bias) in enumerate(zip(core.weights, core.biases, strict=True)):
        lower.append(-most(-weight.T, -bias))
        upper.append(most(weight.T, bias))
        if not (upper[-1] - lower[-1] < LARGEST).all():  # a NaN would pass for a closed node
            raise InputError(f"the values of layer {k} may exceed {LARGEST:g}; check the scaling")
        most = partial(
            _box_maximum, low=np.maximum(lower[-1], 0.0), high=np.maximum(upper[-1], 0.0)
        )
    return NeuronBounds(lower[:-1], upper[:-1], 0, core.passing)


def linear_bound(
    core: Network,
    domain: Domain,
    bounds: NeuronBounds,
    weights: np.ndarray,
    on_loads: np.ndarray | float = 0.0,
    layer: int | None = None,
) -> np.ndarray:
    """A cheap proven bound on weights·ẑ + on_loads·p_d, for each row at once.

    ẑ is that of `layer`, by default the output. Going back through the layers, each ReLU gives way
    to its chord where it counts positively, and to 0 or ẑ where negatively (Zhang et al., 2018).
    """
    offset = np.zeros(len(weights))
    for k in range(len(core.weights) - 1 if layer is None else layer, 0, -1):
        offset = offset + weights @ core.biases[k]
        weights = weights @ core.weights[k].T
        low, high = np.minimum(bounds.lower[k - 1], 0.0), np.maximum(bounds.upper[k - 1], 0.0)
        chord = high / np.maximum(high - low, 1e-300)
        offset -= np.maximum(weights, 0.0) @ (chord * low * ~core.passing[k - 1])
        slopes = np.where(weights > 0, chord, high > -low)
        weights = weights * np.where(core.passing[k - 1], 0.5, slopes)
    slopes = weights @ core.weights[0].T + on_loads
    return _domain_maximum(slopes, offset + weights @ core.biases[0], domain)


def _feeding_outputs(core: Network, bounds: NeuronBounds, layer: int) -> np.ndarray:
    feeding = np.ones(core.sizes[-1], dtype=bool)
    for k in range(len(bounds.upper) - 1, layer - 1, -1):
        feeding = core.weights[k + 1][:, feeding].any(axis=1) & (bounds.upper[k] > 0)
    return feeding


def _tighten_layer(
    encoding: Encoding,
    low: np.ndarray,
    high: np.ndarray,
    neurons: np.ndarray,
    effort: int,
    engine: Engine,
    clock: Clock,
) -> None:
    nodes, looseness = EFFORTS[effort - 1]

    def tighten_neuron(j: int) -> None:
        gap = looseness * (high[j] - low[j])
        # The cutoff is 0: once a bound is beyond it, the neuron is stable and needs no more.
        for sign, ends in ((1.0, high), (-1.0, low)):
            if sign > 0 or high[j] > 0:
                output = Objective(sign * np.eye(1, len(low), j)[0], np.zeros(encoding.n_load))
                program = encoding.program(output)
                node = Node(sign * ends[j])
                ends[j] = sign * engine.bound(
                    program, node, Target(-gap, gap), Budget(nodes), clock
                )

    engine.for_each(tighten_neuron, neurons, clock)


def tighten(
    core: Network,
    domain: Domain,
    start: NeuronBounds,
    effort: int,
    engine: Engine,
    clock: Clock,
    most_work: float = np.inf,
) -> NeuronBounds:
    """Minimise and maximise each unstable neuron, layer by layer.

    Out of time, or where a layer's LPs would cost more than `most_work`, it gets linear bounds.
    `start` must hold on this domain, as any bounds for a larger domain do.
    """
    boxes = interval_bounds(core, domain)
    lower = [np.maximum(a, b) for a, b in zip(start.lower, boxes.lower, strict=True)]
    upper = [np.minimum(a, b) for a, b in zip(start.upper, boxes.upper, strict=True)]
    bounds = NeuronBounds(lower, upper, start.effort, core.passing)
    complete = True
    for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if k == 0 and not len(domain.limit):  # on a box, the first layer's intervals are exact
            continue
        for sign, ends in ((1.0, high), (-1.0, low)):
            cheap = linear_bound(core, domain, bounds, sign * np.eye(len(low)), layer=k)
            ends[:] = sign * np.minimum(sign * ends, cheap)
        earlier = bounds.first(k)
        rows, columns = 2 * earlier.unstable, earlier.unstable + len(domain.lower)
        open_ = (low < 0) & ~core.passing[k]
        if 2 * open_.sum() * WORK.pivot_entry * rows**2 * columns > most_work:
            complete = False
        elif encodable(domain, earlier, engine.thresholds) and not clock.expired:
            feeding = _feeding_outputs(core, bounds, k)
            mirrored = core.mirrors[k] >= 0
            partners = core.mirrors[k][mirrored]
            feeding[partners[feeding[mirrored]]] = True
            neurons = np.flatnonzero(open_ & feeding & ~mirrored)
            _tighten_layer(
                Encoding(core, domain, bounds, k), low, high, neurons, effort, engine, clock
            )
            low[mirrored], high[mirrored] = -high[partners], -low[partners]
    return replace(bounds, effort=effort) if complete and not clock.expired else bounds


def tighten_outputs(
    encoding: Encoding, ends: np.ndarray, effort: int, engine: Engine, clock: Clock
) -> np.ndarray:
    """`ends` holds a row of proven lower bounds on the outputs, and a row of upper bounds."""
    nodes, looseness = EFFORTS[min(effort, LP + 1) - 1]
    ends = ends.copy()
    for j, side in np.ndindex(ends.shape[::-1]):
        if clock.expired:
            break
        sign = 1.0 if side else -1.0
        output = Objective(sign * np.eye(1, ends.shape[1], j)[0], np.zeros(encoding.n_load))
        target = Target(sign * ends[1 - side, j], looseness * (ends[1, j] - ends[0, j]))
        node = Node(sign * ends[side, j])
        program = encoding.program(output)
        ends[side, j] = sign * engine.bound(program, node, target, Budget(nodes), clock)
    return np.sort(ends, axis=0)
