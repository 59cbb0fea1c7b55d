import keras
import numpy as np
import pytest
from keras import layers

import opfcert

X = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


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


def test_a_model_inside_a_model(tmp_path):
    model = functional([sequential([layers.Dense(4, "relu"), layers.Dense(3)]), layers.Dense(2)])
    assert read(model, tmp_path / "m.keras").forward(X) == pytest.approx(model(X).numpy(), abs=1e-5)


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (lambda: layers.ReLU(max_value=6), "max_value = 6"),
        (lambda: layers.ReLU(negative_slope=0.1), "negative_slope = 0.1"),
        (lambda: layers.Dense(3, "tanh"), "activation tanh"),
        (lambda: layers.LayerNormalization(), "is a LayerNormalization"),
        (lambda: layers.Lambda(lambda x: x), "is a Lambda"),
        (lambda: layers.Dense(3, dtype="mixed_float16"), "not float32"),
    ],
)
def test_other_layers_are_refused_by_name(layer, cause, suffix, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        read(sequential([layer(), layers.Dense(2)]), tmp_path / f"m{suffix}")


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_skips_shared_layers_and_cut_files_are_refused(suffix, tmp_path):
    path, start, shared = tmp_path / f"m{suffix}", keras.Input((3,)), layers.Dense(3)
    for model in (
        functional([shared, shared]),
        keras.Model(start, layers.Add()([start, layers.Dense(3)(start)])),
    ):
        with pytest.raises(opfcert.InputError, match="joins, skips or shares"):
            read(model, path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_network(path, inputs="mw", outputs="mw")
