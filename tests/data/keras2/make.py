"""Write small .keras files, and their own outputs, with TensorFlow 2.13 or 2.15."""

import json
from pathlib import Path

import numpy as np
import tensorflow as tf

keras, layers = tf.keras, tf.keras.layers
keras.utils.set_random_seed(0)
rng = np.random.default_rng(0)


def stack():
    inner = keras.Sequential([keras.Input((4,)), layers.Dense(4), layers.LeakyReLU(0.1)])
    square = [layers.Dense(4, "relu" if k == 2 else None) for k in range(6)]
    rest = [layers.BatchNormalization(), layers.Dropout(0.1), layers.PReLU(), inner]
    return [*square, *rest, layers.ReLU(max_value=1.5), layers.Dense(2, "sigmoid")]


value = start = keras.Input((3,))
for layer in stack():
    value = layer(value)
models = {
    "sequential": keras.Sequential([keras.Input((3,)), *stack()]),
    "functional": keras.Model(start, value),
}
for kind, model in models.items():
    for weight in model.weights:
        drawn = rng.normal(scale=0.6, size=weight.shape)
        weight.assign(1 + drawn**2 if "variance" in weight.name else drawn)
    model.compile("adam", "mse")
    inputs = rng.normal(size=(6, 3)).round(3)
    model.fit(inputs, inputs[:, :2], verbose=0)
    path = Path(__file__).parent / f"{kind}-{tf.__version__[:4]}.keras"
    model.save(str(path))
    known = {"inputs": inputs.tolist(), "outputs": model(inputs).numpy().tolist()}
    path.with_suffix(".json").write_text(json.dumps(known) + "\n")
