"""Hulls of a network's outputs and its loads, by which many goals share one lifted proof."""

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.hulls import first_layer, to_outputs
from opfcert.encoding.objective import Objective
from opfcert.encoding.relus import Encoding, NeuronBounds, encodable
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.power.domain import Domain
from opfcert.search.engine import Engine
from opfcert.search.hull import Hull
from opfcert.search.lifted.sizes import Size
from opfcert.search.program import Affine
from opfcert.tuning import Thresholds


def is_wide(bounds: NeuronBounds, thresholds: Thresholds) -> bool:
    return bounds.unstable > thresholds.dived_pairs


def count_forms(domain: Domain, bounds: NeuronBounds) -> int:
    return (
        1
        + len(domain.lower)
        + 2 * len(domain.lower) * (domain.noise is not None)
        + 2 * bounds.unstable
    )


def aims_of(predictor: Predictor, domain: Domain, objectives: Objective, cutoff: float) -> Affine:
    """The forms that a hull should keep small to dismiss these objectives.

    They are forms of the core's outputs and the loads.
    """
    load_mw = domain.centre
    weights = objectives.on_outputs
    outputs = predictor.core.pre_activations(load_mw)[-1]
    if predictor.tail is None:
        values = weights @ predictor.outputs(outputs) + objectives.on_loads @ load_mw
        room = cutoff - values - objectives.constant
        room = np.maximum(room, 0.1 * np.abs(room).mean() + 1e-100)
        slopes = np.hstack([weights, objectives.on_loads]) / room[:, None]
    else:  # the ends of each sigmoid's input matter most
        slopes = np.eye(len(outputs), len(outputs) + len(load_mw))
    return Affine(slopes, -slopes @ np.append(outputs, load_mw))


def _aims_within(core: Network, domain: Domain, aims: Affine, depth: int) -> Affine:
    """The same aims for the ẑ that follows `depth` hidden layers, by each one's effect on them."""
    effects = (aims.slopes[:, : core.sizes[-1]] ** 2).sum(axis=0)
    for weight in core.weights[:depth:-1]:
        effects = weight**2 @ effects
    slopes = np.diag(effects**0.25)
    return Affine(slopes, -slopes @ core.pre_activations(domain.centre)[depth])


def _liftable_depth(domain: Domain, bounds: NeuronBounds, engine: Engine, clock: Clock) -> int:
    """How many hidden layers can be lifted in the memory and the time that are left."""
    for depth in range(len(bounds.lower), 0, -1):
        first = bounds.first(depth)
        size = Size(count_forms(domain, first), len(domain.lower) + first.unstable)
        if encodable(domain, first, engine.thresholds) and engine.encloses(size, clock):
            return depth
    return 0


def shared_hulls(
    core: Network, domain: Domain, bounds: NeuronBounds, aims: Affine, engine: Engine, clock: Clock
) -> list[Hull]:
    """One lifted hull, if it succeeds. A wide network also gets one that needs no lifting."""
    hulls = []
    if is_wide(bounds, engine.thresholds):
        hulls.append(to_outputs(core, domain, bounds, first_layer(core, domain), 0))
    depth = _liftable_depth(domain, bounds, engine, clock)
    if not depth:
        return hulls
    program, forms = Encoding(core, domain, bounds, depth).whole()
    partly = depth < len(bounds.lower)
    if partly:
        aims = _aims_within(core, domain, aims, depth)
        width = core.sizes[depth + 1]
        forms = Affine(forms.slopes[:width], forms.offsets[:width])
    aims = Affine(aims.slopes @ forms.slopes, aims.slopes @ forms.offsets + aims.offsets)
    hull = engine.enclose(program, forms, aims, clock)
    if hull is not None:
        hulls.append(to_outputs(core, domain, bounds, hull, depth) if partly else hull)
    return hulls
