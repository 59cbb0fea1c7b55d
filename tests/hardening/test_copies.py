"""A model is taken apart and put together again, and stays the same model."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator
from safetensors.numpy import save_file

import opfcert
import tiny
from graphs import random_graph
from opfcert.formats.networks.onnx_copies import onnx_copy
from opfcert.formats.networks.rebuilding import rebuilt, with_clamps
from opfcert.hardening.layers import dense_layers
from opfcert.networks.network import Scale, Tail

X = np.random.default_rng(0).normal(size=(20, 3))
MW = {"inputs": "mw", "outputs": "mw"}


@pytest.mark.parametrize("seed", range(12))
def test_a_copy_of_a_random_graph_runs_as_the_file_does(seed, tmp_path):
    do, last = random_graph(seed, 3, 4, np.float32 if seed % 2 else np.float64)
    run = do.saved(tmp_path / "net.onnx", mine=last)
    network = opfcert.load_network(tmp_path / "net.onnx", **MW)
    content = onnx_copy(network.operations, 3, {"mine": np.arange(3)}, tmp_path / "net.onnx")
    copy = onnx.load_from_string(content)
    (found,) = ReferenceEvaluator(copy).run(["mine"], {"x": X.astype(do.kind)})
    assert found.dtype == do.kind and found == pytest.approx(run(X)[0], abs=1e-5)
    assert rebuilt(network).forward(X) == pytest.approx(run(X)[0], abs=1e-5)
    layers = dense_layers(network.operations, None)
    assert layers and all(layer.bias_place is not None for layer in layers)


@pytest.mark.parametrize(
    "ending",
    [
        {},
        {"squash": Scale(np.array([1.0, 2]), np.array([3.0, -4]))},
        {"tail": Tail(np.array([False, True]), np.array([[1.0, 2], [3, 4]]), np.ones(2))},
    ],
)
def test_a_network_without_operations_gets_those_of_its_layers(ending):
    network = replace(tiny.random_network(0, [3, 4, 2]), **ending)
    assert rebuilt(network).forward(X) == pytest.approx(network.forward(X))


def test_only_what_a_state_dictionary_holds_is_trained():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(4, 4))
    state = {"0.weight": rng.normal(size=(4, 3)), "1.weight": shared, "2.weight": shared}
    state |= {"3.weight_orig": rng.normal(size=(2, 4)), "3.weight_mask": np.eye(2, 4)}
    state |= {"3.bias": np.zeros(2)}
    network = opfcert.load_network(state, activations="relu,leaky:0.1,relu,none", **MW)
    first, last = dense_layers(network.operations, state)
    assert (first.key, first.bias_place, first.is_first, first.is_last) == (
        "0.weight",
        None,
        True,
        False,
    )
    assert (last.key, last.bias_key, last.is_last) == ("3.weight_orig", "3.bias", True)


def test_clamps_from_a_file_are_part_of_the_certificate(cli, tmp_path):
    """Without them, the network of `two_neurons` is 5 MW below 0 at a load of 60."""
    network = tiny.two_neurons()
    state = {
        f"{k}.weight": np.array(w.T, np.float32, order="C") for k, w in enumerate(network.weights)
    }
    state |= {f"{k}.bias": b.astype(np.float32) for k, b in enumerate(network.biases)}
    save_file(state, weights := tmp_path / "net.safetensors")
    (grid := tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    (clamps := tmp_path / "clamps.csv").write_text("upper,lower\ninf,-2\n")
    options = [
        "--activations",
        "relu,none",
        "--inputs",
        "mw",
        "--outputs",
        "mw",
        "--metrics",
        "gen",
    ]
    out = tmp_path / "c.json"
    status, text, _ = cli("certify", grid, weights, *options, "--clamps", clamps, "--out", out)
    assert status == 0 and "your code must apply them" in text
    assert opfcert.load_certificate(out)["gen"].lower == pytest.approx(2)
    assert cli("check", out, grid, weights)[0] == 0
    clamps.write_text("lower,upper\n-1,inf\n")
    assert cli("check", out, grid, weights, "--clamps", clamps)[0] == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lower,upper\n3,2\n", "output 1 leaves it no value"),
        ("lower,upper\nnan,2\n", "output 1 leaves it no value"),
        ("lower,upper\ninf,inf\n", "output 1 leaves it no value"),
        ("lower,upper\n0,1\n0,1\n", "each of 1 outputs"),
        ("0,1\n", "titled lower and upper"),
    ],
)
def test_bad_clamps(text, cause, tmp_path):
    (tmp_path / "clamps.csv").write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_network(tiny.two_neurons(), clamps=tmp_path / "clamps.csv")


def test_clamps_hold_only_the_outputs_that_have_limits():
    network = tiny.random_network(0, [3, 4, 2])
    limits = np.array([[-np.inf, 0.3], [np.inf, 0.5]])
    expected = np.clip(network.forward(X), *limits)
    assert with_clamps(network, limits).forward(X) == pytest.approx(expected)
