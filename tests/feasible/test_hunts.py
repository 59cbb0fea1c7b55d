"""The hunts, on a network for case39 that is built by hand, with two peaks that no sample meets.

Each hidden neuron fires only where all 21 loads are near one corner of the domain. It then takes
power from one generator, which the slack must make up.
"""

import numpy as np
import pytest

import opfcert
from opfcert.feasible.hunts import Hunter, worth_hunting
from opfcert.networks.predictor import bind
from opfcert.power.dc.limits import Limits

HEIGHTS_MW = np.array([3000.0, 2000.0])


@pytest.fixture(scope="module")
def hunter():
    grid = opfcert.load_case("case39", paper_conventions=True)
    domain, rng = opfcert.Domain.scaled(grid), np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (grid.n_load, 2))
    weight = signs / domain.width[:, None]
    bias = 1.0 - np.maximum(signs, 0).sum(axis=0) - domain.lower @ weight  # 1 at its own corner
    taken = -HEIGHTS_MW[:, None] * np.eye(2, grid.n_gen - 1)
    network = opfcert.Network([weight, taken], [bias, np.zeros(grid.n_gen - 1)], "mw", "mw")
    return Hunter(bind(network, grid), domain, Limits.of(grid, domain), rng)


def taken_mw(hunter, loads):
    return -hunter.predictor.dispatch(loads)[:, 1:].sum(axis=1)


def test_a_hunt_finds_each_peak_once_and_the_highest_first(hunter):
    assert not taken_mw(hunter, hunter.domain.sample(20_000, hunter.rng)).any()
    slack_too_high = hunter.limits.grid.n_gen
    loads = hunter.peaks(slack_too_high, 3)
    assert taken_mw(hunter, loads) == pytest.approx([*HEIGHTS_MW, 0.0])
    assert all(map(hunter.domain.contains, loads))


def test_the_summits_reach_what_highs_proves(hunter):
    grid, loads = hunter.limits.grid, hunter.summits()
    slack_mw = hunter.predictor.dispatch(loads)[:, 0]
    lines_mw = np.abs(grid.flows(hunter.predictor.dispatch(loads), loads)) - grid.rating
    core = hunter.predictor.core
    others = [core.weights[0], core.weights[1][:, 1:]], [core.biases[0], core.biases[1][1:]]
    network = opfcert.Network(*others, "mw", "mw")
    found = opfcert.certify(grid, network, metrics="gen,line", solver="highs")
    assert slack_mw.max() - grid.gen_max[0] == pytest.approx(found["gen"].upper, rel=1e-4)
    assert lines_mw.max() == pytest.approx(found["line"].upper, rel=1e-4)


def test_only_a_wide_reserve_starts_the_hunts(hunter):
    reserves = np.zeros(len(hunter.limits.h))  # the generators' mean range is 737 MW
    assert not worth_hunting(hunter.limits, reserves + 70)
    reserves[-1] = 80
    assert worth_hunting(hunter.limits, reserves)
