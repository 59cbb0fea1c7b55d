"""Let Keras itself load a file's weights and run the model, to compare our reading with."""

import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.formats.networks.comparison import Evaluator
from opfcert.formats.networks.keras_config import MODELS, Config


def _built(model: Config, shape: list[int]) -> Any:
    """From a configuration that `plain_model` has made, so only listed layers can be named."""
    from opfcert.learning.framework import keras  # imports TensorFlow, which is slow

    layers = model["config"]["layers"]
    dtype = layers[0]["config"].get("dtype", "float32")
    value = start = keras.Input(tuple(shape), dtype=dtype)
    stack = []
    for layer in layers:
        kind, options = layer["class_name"], dict(layer["config"])
        if kind == "BatchNormalization" and isinstance(options["axis"], list):  # as in Keras 2
            (options["axis"],) = options["axis"]
        if kind in MODELS:
            stack.append(_built(layer, list(value.shape[1:])))
        elif kind != "InputLayer":
            stack.append(getattr(keras.layers, kind)(**options))
        else:
            continue
        value = stack[-1](value)
    if model["class_name"] == "Sequential":
        return keras.Sequential([start, *stack], name=model["config"]["name"])
    return keras.Model(start, value, name=model["config"]["name"])


def file_evaluator(model: Config, shape: list[int], weights: bytes, archived: bool) -> Evaluator:
    """`weights` is the HDF5 file inside a .keras archive, or a whole .h5 file."""

    def run(x: np.ndarray) -> np.ndarray:
        built = _built(model, shape)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.weights.h5" if archived else "model.h5")
            path.write_bytes(weights)
            built.load_weights(path)
        return np.asarray(built.predict_on_batch(x.reshape(-1, *shape)))

    return Evaluator(f"Keras {version('keras')}", run)
