"""Loads that a Latin hypercube misses. In many dimensions it stays near the domain's centre."""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.learning.tuning import ROBUST
from opfcert.networks.attack import attack
from opfcert.networks.errors import percent_per_mw
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.curved_regions import kind_of_regions
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain


def corner_loads(
    limits: Limits, domain: Domain, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Loads pushed toward corners, along mixtures of the total load and a few lines' PTDFs."""
    return pushed_loads(limits.H[2 * limits.grid.n_gen :], domain, count, rng)


def pushed_loads(
    slopes: np.ndarray, domain: Domain, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Loads that are pushed along mixtures of the total load and a few of these slopes."""
    axes = np.vstack([np.ones(len(domain.lower)), slopes]) * domain.width
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-12)
    way = rng.normal(size=(count, 1)) * axes[0]
    for _ in range(3):
        way += rng.normal(size=(count, 1)) ** 3 / 3 * axes[rng.integers(len(axes), size=count)]
    way /= np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-12)
    # From a nudge of the heaviest loads up to a push that sends nearly all to an end.
    push = np.sqrt(way.shape[1]) * 10 ** rng.uniform(-1.5, 1.0, (count, 1))
    spread = np.where(rng.random((count, 1)) < 0.5, 1.0, 4.0)
    share = 0.5 + spread * (rng.random(way.shape) - 0.5) + push * way
    return domain.pull_inside(domain.lower + share * domain.width)


def region_loads(
    limits: Limits, domain: Domain, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Equally many loads in and around each critical region, however small it is."""
    regions = kind_of_regions(limits).begin(limits, domain)
    regions.explore(Clock(), ROBUST.max_regions)
    loads = []
    for index in range(min(len(regions), ROBUST.max_regions)):
        _, matrix, limit = regions.walls(regions[index])
        cut = np.vstack([matrix, domain.matrix]), np.append(limit + 1e-6, domain.limit)
        region = replace(domain, matrix=cut[0], limit=cut[1])
        try:
            loads.append(region.sample(1 + count // len(regions), rng))
        except InputError:  # a region is listed when in doubt, so it may be empty
            continue
    return domain.pull_inside(np.vstack([domain.centre, *loads]))


def neuron_loads(core: Network, domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Corners that drive the network's own neurons to extremes, where no sample has tamed them.

    Each follows the gradient of a few neurons of one layer, as if a random set of ReLUs were on.
    """
    way = np.zeros((count, 0))
    depth = rng.integers(len(core.weights), size=(count, 1))
    for k in reversed(range(len(core.weights))):
        weight = core.weights[k]
        aims = rng.normal(size=(count, weight.shape[1])) ** 3 * weight.any(axis=0)
        if way.size:
            aims = np.where(
                depth == k, aims, way * (rng.random(way.shape) < rng.random((count, 1)) + 0.2)
            )
        way = aims @ weight.T
    return domain.pull_inside(
        np.where(way > 0, domain.upper, np.where(way < 0, domain.lower, domain.centre))
    )


def kink_loads(core: Network, domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points on the box's edges at which a ReLU of the last two layers, such as a clamp, switches.

    Where a generator leaves its limit the optimum bends, and a network that bends too late breaks
    a limit along a thin ridge. Each point is found by bisection, on a path from the least loads to
    the largest that raises one load at a time.
    """
    n = len(domain.lower)
    if len(core.weights) == 1:  # it has no ReLU
        return np.zeros((0, n))
    turn = np.argsort(rng.random((count, n)), axis=1)

    def loads(way: np.ndarray) -> np.ndarray:
        return domain.lower + domain.width * np.clip(way - turn, 0.0, 1.0)

    def phases(way: np.ndarray) -> np.ndarray:
        return np.hstack(core.pre_activations(loads(way))[-3:-1]) > 0

    way = np.zeros((count, 1))
    first = phases(way)
    chosen = np.arange(count), ((first != phases(way + n)) * rng.random(first.shape)).argmax(axis=1)
    for step in n * 0.5 ** np.arange(1, 7 + n.bit_length()):
        way[:, 0] += step * (phases(way + step)[chosen] == first[chosen])
    return domain.pull_inside(loads(way))


def chosen_climbs(
    scores: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a start (row) and an aim (column). The worse an aim looks, the more it gets."""
    chance = 1 / (3 + np.argsort(np.argsort(-scores.max(axis=0))))
    aims = rng.choice(len(chance), count, p=chance / chance.sum())
    ranks = (len(scores) ** (rng.random(count) ** 1.5)).astype(int) - 1  # mostly the worst starts
    distinct, which = np.unique(aims, return_inverse=True)
    return np.argsort(-scores[:, distinct], axis=0)[ranks, which], aims


def breaking_loads(
    predictor: Predictor,
    domain: Domain,
    limits: Limits,
    loads: np.ndarray,
    count: int,
    rng: np.random.Generator,
    tries: int = 1,
) -> np.ndarray:
    """Climb toward broken limits, from the worst of `loads`. Each result is the best of `tries`."""
    starts, aims = chosen_climbs(-limits.room(predictor.dispatch(loads), loads), count * tries, rng)
    found, values = attack(predictor, domain, loads[starts], limits.G[aims], -limits.H[aims])
    groups = np.argsort(aims).reshape(count, tries)
    best = (values - limits.h[aims])[groups].argmax(axis=1)
    return found[np.sort(groups[np.arange(count), best])]


def costly_loads(
    predictor: Predictor,
    domain: Domain,
    limits: Limits,
    loads: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Climb toward extra cost, from the worst of `loads`."""
    grid = predictor.grid
    predicted = predictor.dispatch(loads)
    extra = grid.costs.extra(predicted, optimal_dispatch(limits, loads)[0])
    starts = chosen_climbs(np.nan_to_num(extra)[:, None], count, rng)[0]
    weights = grid.costs.marginal(predicted[starts]) + np.zeros((count, 1))
    return attack(predictor, domain, loads[starts], weights, limits=limits, steps=25)[0]


def witness_loads(
    predictor: Predictor,
    domain: Domain,
    limits: Limits,
    known: tuple[np.ndarray, np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Where the network is worst now, by the attack that gives a proof its first witness.

    The climbs start from `known` loads, which come with their optimal dispatch (or NaN).
    """
    grid = predictor.grid
    loads, optimal = known
    fresh = neuron_loads(predictor.core, domain, len(loads), rng)
    loads = np.vstack([loads, fresh])
    optimal = np.vstack([optimal, optimal_dispatch(limits, fresh)[0]])
    predicted = predictor.dispatch(loads)
    broken = breaking_loads(predictor, domain, limits, loads, count // 2, rng)

    distance = np.diag(percent_per_mw(grid))
    rows = np.vstack([distance, -distance])
    starts, aims = chosen_climbs(np.nan_to_num(predicted - optimal) @ rows.T, count // 2, rng)
    weights = rows[aims]
    weights[::5] = grid.costs.marginal(predicted[starts[::5]])
    far = attack(predictor, domain, loads[starts], weights, limits=limits, steps=25)[0]
    return np.vstack([broken, far])
