"""Files that hold only weights. tests/interop/ has those that need PyTorch itself."""

import sys
import zipfile

import numpy as np
import pytest
from safetensors.numpy import save_file

import opfcert
import tiny

RNG = np.random.default_rng(0)
CASE = tiny.random_case(0)
X = RNG.normal(size=(8, 3))


def dense(name, inputs, outputs):
    return {
        f"{name}.weight": RNG.normal(size=(outputs, inputs)),
        f"{name}.bias": RNG.normal(size=outputs),
    }


def norm(name, size):
    roles = ("weight", "bias", "running_mean", "running_var")
    return {f"{name}.{role}": 0.5 + RNG.random(size) for role in roles} | {
        f"{name}.num_batches_tracked": np.array(5)
    }


def through(state, name, x, epsilon=1e-5):
    if f"{name}.running_var" not in state:
        return x @ state[f"{name}.weight"].T + state[f"{name}.bias"]
    x = (x - state[f"{name}.running_mean"]) / np.sqrt(state[f"{name}.running_var"] + epsilon)
    return x * state[f"{name}.weight"] + state[f"{name}.bias"]


def read(state, path, activations):
    save_file(state, path) if path.suffix == ".safetensors" else np.savez(path, **state)
    return opfcert.load_network(path, inputs="mw", outputs="mw", activations=activations)


@pytest.mark.parametrize("suffix", [".npz", ".safetensors"])
def test_layers_are_taken_in_the_order_of_their_numbers(suffix, tmp_path):
    state = dense("net.0", 3, 4) | norm("net.1", 4) | dense("net.3", 4, 4) | dense("net.10", 4, 2)
    network = read(state, tmp_path / f"w{suffix}", "relu, leaky:0.1, sigmoid")
    x = through(state, "net.3", np.maximum(through(state, "net.1", through(state, "net.0", X)), 0))
    expected = 1 / (1 + np.exp(-through(state, "net.10", np.maximum(x, 0.1 * x))))
    assert network.forward(X) == pytest.approx(expected)


@pytest.mark.parametrize("suffix", [".npz", ".safetensors"])
def test_named_layers_with_a_norm_a_prelu_and_pruning(suffix, tmp_path):
    state = dense("out", 4, 2) | dense("hidden", 5, 4) | dense("input", 3, 5) | norm("bn", 5)
    mask = 1.0 * (RNG.random((4, 5)) < 0.5)
    stored = state | {"act.weight": np.array([0.3]), "hidden.weight_mask": mask}
    stored["hidden.weight_orig"] = stored.pop("hidden.weight")
    state["hidden.weight"] = state["hidden.weight"] * mask
    network = read(stored, tmp_path / f"w{suffix}", ["relu+norm:1e-1", "prelu", "clamp:-1:2e+0"])
    x = through(state, "bn", np.maximum(through(state, "input", X), 0), 0.1)
    x = through(state, "hidden", x)
    expected = np.clip(through(state, "out", np.maximum(x, 0.3 * x)), -1, 2)
    assert network.forward(X) == pytest.approx(expected)


TWO = dense("a", 3, 4) | dense("b", 4, 2)


@pytest.mark.parametrize(
    ("state", "activations", "cause"),
    [
        (TWO, None, "as in --activations relu,none"),
        (TWO, "relu", "has 2 layers, and --activations names 1"),
        (TWO, "gelu,none", "not 'gelu'"),
        (TWO, "clamp:1:0,none", "not 'clamp:1:0'"),
        (TWO, "leaky:nan,none", "not 'leaky:nan'"),
        (TWO, "tanh,relu", "hidden tanh"),
        (TWO, "prelu,none", "no weights for it"),
        (TWO | norm("bn", 4), "relu,none", "does not say where 'bn' acts"),
        (TWO | {"p_max": np.ones(2)}, "relu,none", "'p_max' is no Linear"),
        (
            TWO | {"ln.weight": np.ones(4), "ln.bias": np.ones(4)},
            "relu,none",
            "ln.weight.* is no Linear",
        ),
        (TWO | dense("head", 4, 9), "relu,none,none", "do not form one chain"),
        (
            dense("a", 3, 3) | dense("b", 3, 3),
            "relu,none",
            r"--layer-order a,b \| --layer-order b,a",
        ),
        (TWO | {"b.bias": np.ones(2, "f2")}, "relu,none", "the type F16"),
        (TWO | {"b.bias": np.full(2, np.inf)}, "relu,none", "NaN or infinite"),
        (dense("a", 1, 5001), "relu", "the limit is 5000"),
    ],
)
def test_what_is_not_understood_is_refused(state, activations, cause, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        read(state, tmp_path / "w.safetensors", activations)


@pytest.mark.parametrize("suffix", [".npz", ".safetensors"])
def test_a_cut_file_is_refused(suffix, tmp_path):
    read(TWO, path := tmp_path / f"w{suffix}", "relu,none")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_network(path, inputs="mw", outputs="mw", activations="relu,none")


def test_a_pickle_inside_an_archive_is_never_loaded(tmp_path):
    with pytest.raises(opfcert.InputError, match="allow_pickle"):
        read({"state": np.array(TWO, dtype=object)}, tmp_path / "w.npz", "relu,none")


def test_without_pytorch_a_pt_file_gets_advice(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with zipfile.ZipFile(tmp_path / "w.pt", "w") as archive:
        archive.writestr("w/data.pkl", b".")
    with pytest.raises(opfcert.InputError, match=r"extra \[torch\]"):
        opfcert.load_network(tmp_path / "w.pt", inputs="mw", outputs="mw", activations="none")


def test_a_csv_folder_takes_activations_and_an_onnx_file_does_not(tmp_path):
    plain = tiny.random_network(0, [3, 4, 2])
    folder = tiny.write_csv_folder(plain, tmp_path / "net")
    network = opfcert.load_network(folder, activations="relu,tanh")
    assert network.forward(X) == pytest.approx(np.tanh(plain.forward(X)))
    opfcert.save_network(
        plain, tmp_path / "m.onnx", opfcert.load_case("case9", paper_conventions=True)
    )
    with pytest.raises(opfcert.InputError, match="leave --activations out"):
        opfcert.load_network(
            tmp_path / "m.onnx", inputs="mw", outputs="mw", activations="relu,none"
        )


def test_the_order_of_layers_and_of_normalisations_is_never_guessed():
    state = dense("head", 4, 2) | norm("deep_norm", 4) | dense("deep", 4, 4)
    state |= dense("first", 3, 4) | norm("first_norm", 4)
    options = {"inputs": "mw", "outputs": "mw", "activations": "norm+relu,norm+relu,none"}
    order = "first,deep,head,first_norm,deep_norm"
    with pytest.raises(opfcert.InputError, match=f"--layer-order {order}"):
        opfcert.load_network(state, **options)
    x = np.maximum(through(state, "first_norm", through(state, "first", X)), 0)
    x = np.maximum(through(state, "deep_norm", through(state, "deep", x)), 0)
    network = opfcert.load_network(state, layer_order=order, **options)
    assert network.forward(X) == pytest.approx(through(state, "head", x))
    found = opfcert.certify(CASE, state, layer_order=order, metrics="gen", **options)
    assert "norm:1e-05 'first_norm'" in repr(found) and opfcert.check(found, CASE, state).ok
    with pytest.raises(opfcert.InputError, match="must name each of"):
        opfcert.load_network(state, layer_order="first,deep,head", **options)


def test_several_sets_of_weights_in_a_checkpoint(tmp_path):
    other = dense("a", 3, 4) | dense("b", 4, 2)
    moments = {0: {"step": np.ones(1), "exp_avg": np.ones((4, 3))}}
    checkpoint = {"last": other, "best": {"state_dict": TWO, "epoch": 3}, "optimiser": moments}
    options = {"inputs": "mw", "outputs": "mw", "activations": "relu,none"}
    with pytest.raises(opfcert.InputError, match=r"--weights last \| --weights best/state_dict\]"):
        opfcert.load_network(checkpoint, **options)
    best = opfcert.load_network(checkpoint, weights="best/state_dict", **options)
    assert best.fingerprint == opfcert.load_network(TWO, **options).fingerprint
    assert (
        opfcert.load_network(checkpoint | {"last": TWO}, **options).fingerprint == best.fingerprint
    )
    with pytest.raises(opfcert.InputError, match="--weights ema it would be refused"):
        opfcert.load_network({"model": TWO, "ema": list(other.values())}, **options)
    loads = np.array([[40.0, 50.0, 60.0]])
    np.savetxt(tmp_path / "e.csv", np.hstack([loads, opfcert.predict(CASE, best, loads)]))
    found = opfcert.certify(CASE, checkpoint, metrics="gen", examples=tmp_path / "e.csv", **options)
    assert found.network["weights"] == "best/state_dict" and opfcert.check(found, CASE, checkpoint)
