"""The network of the recipe `feasible` on the AC grid: its skip, and its steering."""

import functools

import numpy as np
import pytest

import ac_grids
import opfcert
import tiny
from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.ac_trainer import AcTrainer
from opfcert.formats.grids.cases import read_tables
from opfcert.learning.recipes import named_recipe
from opfcert.networks.network import Scale
from opfcert.power.ac.loads import usual_mvar
from opfcert.search.engine import Engine
from opfcert.verify.models import new_cache

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]


def with_a_full_slack():
    """The two cheap generators are always full, and the dear one at the load makes the rest."""
    gens = [(1, 0, 20, 10), (2, 0, 15, 11), (3, -100, 250, 30)]
    case = tiny.make_case([0, 0, 100], gens, [(1, 2, 0.1, 0), (2, 3, 0.1, 0)])
    case["bus"][1:, 1] = 2
    case["branch"][:, 2] = 0.02
    return ac_grids.with_ac_data(case, [0, 0, 20], (0.95, 1.05), (-30, 30))


CASES = {"case14": lambda: read_tables("case14_ieee"), "a full slack": with_a_full_slack}


@functools.cache
def trainer_for(name):
    grid = opfcert.load_case("case14_ieee" if name == "case14" else CASES[name](), model="ac")
    lesson = FeasibleAc(grid, opfcert.Domain.scaled(grid), 10)
    recipe = named_recipe("feasible", hidden=(6, 5), samples=10)
    return AcTrainer(lesson, recipe, np.random.default_rng(0))


def with_random_weights(trainer):
    adam = trainer.adam()
    adam.theta += np.random.default_rng(1).normal(0, 0.3, len(adam.theta))
    (*_, last, skip), biases = adam.layers(adam.theta)
    last[:, 0], skip[:, 0], biases[-1][0] = 0.0, 1.0, 0.0  # its clamp acts on half of the loads
    return adam


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_chain_of_layers_predicts_what_is_trained(name):
    """So with its own set-points as labels, nothing is left of the loss."""
    trainer = trainer_for(name)
    lesson, adam = trainer.lesson, with_random_weights(trainer)
    loads = lesson.domain.sample(60, np.random.default_rng(0))
    own = lesson.predicted(trainer.network(adam), loads)
    at_limit = (own[:, 1] < 1e-3) | (own[:, 1] > lesson.grid.gen_max[1] - 1e-3)
    assert at_limit.any() and not at_limit.all()

    def loss(labels):
        inputs, targets = trainer.rows(loads, labels)
        targets[:, -len(lesson.reserves_mw) :] = 1e6  # the room under each limit
        return adam.epoch((inputs, targets), np.arange(60, dtype=np.int32)[None], 0.0)

    assert loss(own) < 1e-4 < 0.01 < loss(own + 0.01 * np.eye(own.shape[1])[-1])


@pytest.mark.slow
def test_the_skip_adds_no_relu_that_a_proof_must_decide():
    trainer = trainer_for("case14")
    lesson = trainer.lesson
    network = trainer.network(with_random_weights(trainer))
    bounds = new_cache(network, lesson.grid, lesson.domain, Engine()).known.bounds
    own = 6, 5, 1, 1  # the hidden layers, and the two of one generator's clamp
    assert all((low[count:] > 0).all() for low, count in zip(bounds.lower, own, strict=True))


@pytest.mark.parametrize(("name", "aim"), [("case14", "reactive"), ("a full slack", "dispatch")])
def test_the_steering_alone_holds_its_aim_in_pypower(name, aim):
    """That is at bus 1, which in case14 has the narrowest reactive range. No weight is trained."""
    trainer, case = trainer_for(name), CASES[name]()
    lesson, adam = trainer.lesson, trainer.adam()
    adam.theta[:] = 0.0
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    loads = lesson.domain.sample(20, np.random.default_rng(0))
    steered = lesson.predicted(trainer.network(adam), loads)

    def spread(setpoints):
        mvar = usual_mvar(lesson.grid, loads)
        flow = ac_grids.pypower_flow(case, loads, mvar, *np.split(setpoints, 2, axis=1))
        return getattr(flow, aim)[:, 0].std()

    assert spread(steered) < 0.2 * spread(0 * steered + steered.mean(axis=0))


@pytest.mark.parametrize(("voltage", "broken"), [(1.05, True), (1.0499, False)])
def test_float32_counts_against_a_voltage_that_has_no_clamp(voltage, broken):
    case = ac_grids.two_bus(20)
    case["bus"][1, 11] = 1.1
    grid = opfcert.load_case(case, model="ac")
    lesson = FeasibleAc(grid, domain := opfcert.Domain.scaled(grid), 10)
    lesson.unclamped = True
    lesson._climbed = lambda *_: (np.zeros(0, int), [], np.zeros(0))
    plain = Scale(np.zeros(1), np.ones(1))
    network = lesson.network(([np.zeros((1, 1))], [np.array([voltage])]), plain, plain)
    last = lesson.examined(network, grid, domain, Engine(), np.random.default_rng(0))
    assert [breach.name for breach in last.breaches] == ["bus 1"] * broken
