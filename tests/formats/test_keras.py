import json
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

import opfcert

X = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)
pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


def read(model, path):
    model.save(path)
    return opfcert.load_network(path, inputs="mw", outputs="mw")


def functional(stack):
    value = start = keras.Input((3,))
    for layer in stack:
        value = layer(value)
    return keras.Model(start, value)


def sequential(stack):
    return keras.Sequential([keras.Input((3,)), *stack])


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("build", [sequential, functional])
def test_against_keras_own_forward_pass(build, suffix, tmp_path):
    adapted = layers.Normalization()
    adapted.adapt(3 * X + 1)
    model = build(
        [
            adapted,
            layers.Dense(4, "relu", name="zeta"),
            layers.BatchNormalization(),
            layers.Dropout(0.5),
            *(layers.Dense(4) for _ in range(10)),  # "dense_10" sorts before "dense_2"
            layers.BatchNormalization(scale=False),
            layers.ReLU(),
            layers.Dense(5, use_bias=False, name="alpha"),
            layers.Activation("relu"),
            layers.Dense(2),
            layers.Normalization(mean=[1.0, 2.0], variance=[4.0, 9.0], invert=True),
            layers.Rescaling(2.0, 1.0),
        ]
    )
    rng = np.random.default_rng(1)
    for weight in model.weights:
        if weight.name in ("moving_variance", "gamma"):
            weight.assign(rng.uniform(0.5, 2, weight.shape))
        elif weight.name in ("kernel", "bias", "beta", "moving_mean"):
            weight.assign(rng.normal(scale=0.6, size=weight.shape))
    expected = model(X).numpy()
    assert expected.std(axis=0).min() > 1e-3
    assert read(model, tmp_path / f"m{suffix}").forward(X) == pytest.approx(
        expected, rel=1e-4, abs=1e-4
    )


@pytest.mark.parametrize("last", ["sigmoid", "tanh", "relu6"])
@pytest.mark.parametrize("suffix", [".keras", ".h5", "in memory"])
def test_other_activations_against_keras(suffix, last, tmp_path):
    keras.utils.set_random_seed(0)
    stack = [layers.ReLU(0.4, 0.1), layers.LeakyReLU(0.25), layers.PReLU("random_normal")]
    stack += [layers.Activation("leaky_relu"), layers.Activation("hard_tanh")]
    hidden = [layer for activation in stack for layer in (layers.Dense(6), activation)]
    model = sequential(
        [layers.Rescaling(3.0), *hidden, layers.Dense(4, last), layers.Rescaling(5.0, 1.0)]
    )
    if suffix == "in memory":
        network = opfcert.load_network(model, inputs="mw", outputs="mw")
    else:
        network = read(model, tmp_path / f"m{suffix}")
    assert "Keras" in network.record["comparison"]["evaluator"]
    assert network.forward(X) == pytest.approx(model(X).numpy(), abs=1e-5)


@pytest.mark.parametrize("version", ["2.13", "2.15"])
@pytest.mark.parametrize("kind", ["sequential", "functional"])
def test_files_of_keras_2_against_its_own_outputs(kind, version):
    """data/keras2/make.py wrote both."""
    path = Path(__file__).parents[1] / "data" / "keras2" / f"{kind}-{version}.keras"
    known = json.loads(path.with_suffix(".json").read_text())
    found = opfcert.load_network(path, inputs="mw", outputs="mw").forward(np.array(known["inputs"]))
    assert found == pytest.approx(np.array(known["outputs"]), abs=1e-5)


def test_a_model_inside_a_model(tmp_path):
    model = functional([sequential([layers.Dense(4, "relu"), layers.Dense(3)]), layers.Dense(2)])
    assert read(model, tmp_path / "m.keras").forward(X) == pytest.approx(model(X).numpy(), abs=1e-5)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (lambda: layers.ReLU(threshold=0.5), "threshold = 0.5"),
        (lambda: layers.Dense(3, "gelu"), "activation gelu"),
        (lambda: layers.Dense(3, "tanh"), "hidden tanh"),
        (lambda: layers.LayerNormalization(), "is a LayerNormalization"),
        (lambda: layers.Lambda(lambda x: x), "is a Lambda"),
        (lambda: layers.Dense(3, dtype="mixed_float16"), "not float32"),
        (lambda: layers.Dense(3, dtype="bfloat16"), "computes in bfloat16"),
        (lambda: layers.Dense(3, lora_rank=1), "sets lora_rank"),
    ],
)
def test_other_layers_are_refused_by_name(layer, cause, suffix, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        read(sequential([layer(), layers.Dense(2, "relu")]), tmp_path / f"m{suffix}")


def by_layers(start, shared):
    hidden = layers.Add()([start, shared(layers.Dense(3, "relu")(start))])
    wide = layers.Concatenate()([layers.Maximum()([shared(hidden), start]), hidden])
    return layers.Average()([layers.Dense(2, "sigmoid")(wide), layers.Dense(2)(hidden)])


def by_operations(start, shared):
    hidden = keras.ops.relu(shared(start) - start / 2) * np.float32([1, 2, 3]) + shared(-start)
    return keras.ops.concatenate([keras.ops.sigmoid(hidden[:, 1:2]), 1 - hidden[..., :1]], axis=1)


@pytest.mark.parametrize(
    ("wire", "suffix"), [(by_layers, ".keras"), (by_layers, ".h5"), (by_operations, ".keras")]
)
def test_graphs_against_keras_own_forward_pass(wire, suffix, tmp_path):
    model = keras.Model(start := keras.Input((3,)), wire(start, layers.Dense(3, "relu")))
    assert read(model, tmp_path / f"m{suffix}").forward(X) == pytest.approx(model(X), abs=1e-5)


@pytest.mark.parametrize("named", [False, True])
def test_several_heads(named, tmp_path):
    hidden = layers.Dense(4, "relu")(start := keras.Input((3,)))
    heads = {"va": layers.Dense(3)(hidden), "pg": layers.Dense(2, "sigmoid")(hidden)}
    model = keras.Model(start, heads if named else [*heads.values()])
    model.save(path := tmp_path / "m.keras")
    for source in (model, path):
        options = {"inputs": "mw", "outputs": "mw", "dispatch_output": None if named else "2"}
        found = opfcert.load_network(source, **options).forward(X)
        assert found == pytest.approx(model(X)["pg" if named else 1], abs=1e-5)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_products_attention_and_cut_files_are_refused(suffix, tmp_path):
    path, start = tmp_path / f"m{suffix}", keras.Input((3,))
    for join, cause in ((layers.Multiply(), "--repair"), (layers.Attention(), "Attention is not")):
        with pytest.raises(opfcert.InputError, match=cause):
            read(keras.Model(start, join([start, layers.Dense(3)(start)])), path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_network(path, inputs="mw", outputs="mw")


@pytest.mark.parametrize("mode", ["int8", "float8"])
def test_quantised_layers_are_refused(mode, tmp_path):
    model = sequential([layers.Dense(4, "relu"), layers.Dense(2)])
    model.quantize(mode)
    with pytest.raises(opfcert.InputError, match="computes in Quantized"):
        read(model, tmp_path / "m.keras")


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("training", [True, 1])
def test_dropout_that_is_left_on_is_refused(training, suffix, tmp_path):
    model = functional([lambda x: layers.Dropout(0.5)(x, training=training), layers.Dense(2)])
    with pytest.raises(opfcert.InputError, match="dropout that is left on"):
        read(model, tmp_path / f"m{suffix}")


def test_a_subclass_with_the_name_of_its_parent_is_refused(tmp_path):
    class Dropout(layers.Dropout):
        def call(self, x):
            return super().call(x, training=True)

    with pytest.raises(opfcert.InputError, match="custom layer Dropout"):
        read(sequential([Dropout(0.5), layers.Dense(2)]), tmp_path / "m.keras")


def test_integer_inputs_are_refused(tmp_path):
    model = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Dense(2)])
    with pytest.raises(opfcert.InputError, match="computes in int32"):
        read(model, tmp_path / "m.keras")


def test_no_object_that_the_file_names_is_loaded(tmp_path, monkeypatch):
    path = tmp_path / "m.keras"
    expected = read(sequential([layers.Dense(2)]), path).fingerprint
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    (tmp_path / "stranger.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    members["config.json"] = members["config.json"].replace(b"keras.initializers", b"stranger")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    assert opfcert.load_network(path, inputs="mw", outputs="mw").fingerprint == expected


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_keras_itself_confirms_or_refutes_our_reading(suffix, tmp_path, monkeypatch):
    keras.utils.set_random_seed(0)
    model, path = sequential([layers.Dense(4, "relu"), layers.Dense(2)]), tmp_path / f"m{suffix}"
    options = {"metrics": "gen", "paper_conventions": True, "slack": 1}
    found = opfcert.certify("case9", read(model, path), **options)
    comparison = found.network["comparison"]
    assert "Keras" in comparison["evaluator"] and comparison["largest_relative_difference"] < 1e-6
    monkeypatch.setattr("opfcert.formats.networks.values.Values.at_least", lambda x, _: x)
    with pytest.raises(opfcert.InputError, match="not understood"):
        read(model, path)
