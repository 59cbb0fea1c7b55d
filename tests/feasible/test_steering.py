"""The network of the recipe `feasible` on the AC grid: its skip, and its steered voltages."""

import numpy as np
import pytest

import ac_grids
import opfcert
from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.ac_trainer import AcTrainer
from opfcert.formats.grids.cases import read_tables
from opfcert.learning.recipes import named_recipe
from opfcert.networks.network import Scale
from opfcert.power.ac.loads import usual_mvar
from opfcert.search.engine import Engine
from opfcert.verify.models import new_cache

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]


@pytest.fixture(scope="module")
def trainer():
    grid = opfcert.load_case("case14_ieee", model="ac")
    lesson = FeasibleAc(grid, opfcert.Domain.scaled(grid), 10)
    recipe = named_recipe("feasible", hidden=(6, 5), samples=10)
    return AcTrainer(lesson, recipe, np.random.default_rng(0))


def with_random_weights(trainer):
    adam = trainer.adam()
    adam.theta += np.random.default_rng(1).normal(0, 0.2, len(adam.theta))
    return adam


def test_the_chain_of_layers_predicts_what_is_trained(trainer):
    """So with its own set-points as labels, nothing is left of the loss."""
    lesson, adam = trainer.lesson, with_random_weights(trainer)
    loads = lesson.domain.sample(60, np.random.default_rng(0))
    own = lesson.predicted(trainer.network(adam), loads)
    at_limit = np.isclose(own[:, 1], 0, atol=1e-3) | np.isclose(own[:, 1], 59)
    assert at_limit.any() and not at_limit.all()

    def loss(labels):
        inputs, targets = trainer.rows(loads, labels)
        targets[:, 7:] = 1e6  # the room under each limit
        return adam.epoch((inputs, targets), np.arange(60, dtype=np.int32)[None], 0.0)

    assert loss(own) < 1e-4 < 0.01 < loss(own + 0.01 * np.eye(10)[-1])


def test_the_skip_adds_no_relu_that_a_proof_must_decide(trainer):
    lesson = trainer.lesson
    network = trainer.network(with_random_weights(trainer))
    bounds = new_cache(network, lesson.grid, lesson.domain, Engine()).known.bounds
    own = 6, 5, 1, 1  # the hidden layers, and the two of one generator's clamp
    assert all((low[count:] > 0).all() for low, count in zip(bounds.lower, own, strict=True))


def test_steered_voltages_hold_a_narrow_reactive_output_in_pypower(trainer):
    """With no weights, only the steering is left. Bus 1 has the narrowest range, of 10 Mvar."""
    lesson, adam = trainer.lesson, trainer.adam()
    adam.theta[:] = 0.0
    case = read_tables("case14_ieee")
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    loads = lesson.domain.sample(20, np.random.default_rng(0))
    dispatch, steered = np.split(lesson.predicted(trainer.network(adam), loads), 2, axis=1)

    def spread(voltages):
        mvar = usual_mvar(lesson.grid, loads)
        return ac_grids.pypower_flow(case, loads, mvar, dispatch, voltages).reactive.std(axis=0)

    assert spread(steered)[0] < 0.2 * spread(0 * steered + steered.mean(axis=0))[0]


@pytest.mark.parametrize(("voltage", "broken"), [(1.05, True), (1.0499, False)])
def test_float32_counts_against_a_voltage_that_has_no_clamp(voltage, broken):
    case = ac_grids.two_bus(20)
    case["bus"][1, 11] = 1.1
    grid = opfcert.load_case(case, model="ac")
    lesson = FeasibleAc(grid, domain := opfcert.Domain.scaled(grid), 10)
    lesson.clamps_voltages = False
    lesson._climbed = lambda *_: (np.zeros(0, int), [], np.zeros(0))
    plain = Scale(np.zeros(1), np.ones(1))
    network = lesson.network(([np.zeros((1, 1))], [np.array([voltage])]), plain, plain)
    last = lesson.examined(network, grid, domain, Engine(), np.random.default_rng(0))
    assert [breach.name for breach in last.breaches] == ["bus 1"] * broken
