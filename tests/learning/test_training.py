import json

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.formats.datasets import make_dataset
from opfcert.learning import training
from opfcert.learning.adam import Adam, as_tensor, mean_squared_error, random_layers
from opfcert.learning.hard_loads import region_loads
from opfcert.learning.pruning import prune_by_effect, prune_by_size
from opfcert.learning.recipes import Recipe
from opfcert.networks.attack import Terms, attack, worst_load
from opfcert.networks.predictor import bind
from opfcert.power.dc.bases import label
from opfcert.power.dc.limits import Limits

pytestmark = [pytest.mark.heavy]

SMALL = {"hidden": (16, 16), "sparsity": 0.5, "samples": 4000, "epochs": 30}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_epoch_equals_keras_with_the_same_batches():
    import keras

    rng = np.random.default_rng(0)
    x, y, adam = (
        rng.random((40, 3)),
        rng.random((40, 2)),
        Adam(random_layers([3, 5, 2], rng), mean_squared_error),
    )
    model = keras.Sequential(
        [keras.Input((3,)), keras.layers.Dense(5, "relu"), keras.layers.Dense(2)]
    )

    def ours():
        return [array for pair in zip(*adam.layers(adam.theta), strict=True) for array in pair]

    model.set_weights(ours())
    model.compile(keras.optimizers.Adam(0.01), "mse")
    model.fit(x, y, batch_size=8, shuffle=False, verbose=0)
    adam.epoch((as_tensor(x), as_tensor(y)), np.arange(40, dtype=np.int32).reshape(5, 8), 0.01)
    for mine, theirs in zip(ours(), model.get_weights(), strict=True):
        assert mine == pytest.approx(theirs, abs=1e-5)


@pytest.mark.parametrize("recipe", ["paper", "robust"])
@pytest.mark.slow
def test_training_is_repeatable_and_sparse(recipe):
    options = SMALL | {"recipe": recipe, "epochs": 8, "samples": 500, "hidden": (16,)}
    first, again, other = (opfcert.train("case9", seed=seed, **options) for seed in (1, 1, 2))
    assert first.fingerprint == again.fingerprint != other.fingerprint
    assert first.sparsity == pytest.approx(0.5, abs=0.01)


def test_the_best_sparse_weights_are_restored_and_training_stops(monkeypatch):
    grid = opfcert.load_case("case9")
    domain, recipe = opfcert.Domain.scaled(grid), Recipe(**SMALL)
    monkeypatch.setattr(Recipe, "rate_at", lambda _, epoch: 0.003 if epoch < 10 else 0.5)
    network = training.train_network(grid, domain, recipe, 0)
    history, best = network.record["history"]["test"], network.record["best_epoch"]
    assert 4 <= best < 10 and len(history) < recipe.epochs
    data = make_dataset(grid, domain, recipe.samples)
    error = (opfcert.predict(grid, network, data.load_mw) - data.dispatch)[data.test, 1:]
    assert np.mean((error / grid.gen_max[1:]) ** 2) == pytest.approx(min(history[4:]), rel=1e-3)


@pytest.mark.slow
def test_the_robust_recipe_has_the_smaller_proven_worst_case():
    plain, robust = (
        opfcert.certify("case39", opfcert.train("case39", recipe=r, **SMALL))
        for r in ("paper", "robust")
    )
    assert robust["gen"].upper < plain["gen"].lower and robust["line"].upper < plain["line"].lower


@pytest.mark.parametrize("recipe", ["paper", "robust"])
def test_a_margin_leaves_infeasible_loads_out(recipe, cli, tmp_path):
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    options = f"--recipe {recipe} --margin 0.4 --samples 120 --epochs 3 --hidden 4".split()
    status, out, _ = cli("train", tmp_path / "grid.m", *options, "--out", tmp_path / "n.npz")
    assert status == 0 and "10 infeasible samples" in out  # 20 to 140 MW, and 130 can be served
    out = cli("certify", tmp_path / "grid.m", tmp_path / "n.npz", "--json")[1]
    assert json.loads(out)["domain"]["upper_mw"] == [100]


@pytest.mark.parametrize(
    "option", ["--sparsity 1", "--hidden 0", "--margin -1", "--seed -1", "--samples 2"]
)
def test_bad_training_options(option, cli, tmp_path):
    assert cli("train", "case9", *option.split(), "--out", tmp_path / "n.npz")[0] == 2
    assert not list(tmp_path.iterdir())


def test_pruning_by_effect_drops_a_dead_neuron_that_pruning_by_size_keeps():
    def arrays():
        weights = [np.array([[0.1, -5.0]]), np.array([[0.1], [5.0]])]
        return weights, [np.ones_like(w) for w in weights]

    weights, masks = arrays()
    prune_by_size(weights, masks, 0.5)
    assert weights[0].tolist() == [[0, -5]]
    weights, masks = arrays()
    prune_by_effect(weights, [np.zeros(2), np.zeros(1)], masks, np.linspace(0, 1, 9)[:, None], 0.5)
    assert weights[0].tolist() == [[0.1, 0]]


def test_region_samples_reach_all_nine_regions_of_case39():
    grid = opfcert.load_case("case39")
    domain = opfcert.Domain.scaled(grid)
    limits = Limits.of(grid, domain)
    loads = region_loads(limits, domain, 90, np.random.default_rng(0))
    assert len(label(limits, loads)[1]) == 9 and domain.contains(loads).all()


def test_further_climbs_find_worse_loads_on_a_wide_network():
    grid, gains = opfcert.load_case("case57"), []
    domain, aim = opfcert.Domain.scaled(grid), Terms(np.eye(4)[[2]], np.zeros((1, 1)), np.zeros(1))
    for seed in range(4):
        predictor = bind(tiny.random_network(seed, [grid.n_load, 64, 64, 64, 3]), grid)
        starts = domain.sample(20, np.random.default_rng(seed))
        loads = [worst_load(predictor, domain, starts, aim, Clock(), wide=wide) for wide in (0, 1)]
        assert domain.contains(np.array(loads)).all()
        gains += np.diff(predictor.dispatch(np.array(loads))[:, 2]).tolist()
    assert min(gains) >= 0 and sum(gain > 0.1 for gain in gains) >= 3


def test_ascent_finds_a_neuron_that_no_start_switches_on():
    grid = opfcert.load_case("case39")
    domain = opfcert.Domain.scaled(grid)
    network = opfcert.Network([np.ones((21, 1)), np.eye(1, 9)], [[-16], np.zeros(9)])
    starts = domain.sample(10, np.random.default_rng(0))
    values = attack(bind(network, grid), domain, starts, np.eye(10)[[1] * 10])[1]
    assert values.max() == pytest.approx(5 * grid.gen_max[1])
