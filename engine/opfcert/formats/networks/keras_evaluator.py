"""Let Keras itself load a file's weights and run the model, to compare our reading with."""

import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.formats.networks.keras_config import MODELS, OPERATIONS, Config
from opfcert.networks.network import Evaluator


def side_by_side(results: Any, chosen: list[int]) -> np.ndarray:
    results = results if isinstance(results, list | tuple) else [results]
    return np.hstack([np.reshape(results[k], (len(results[k]), -1)) for k in chosen])


def _built(model: Config, shape: list[int]) -> Any:
    """Build a model from a configuration of `plain_model`, so only listed layers can be named."""
    from opfcert.learning.framework import keras  # imports TensorFlow, which is slow

    layers = model["config"]["layers"]
    name = model["config"]["name"]
    built = {}
    dtype = layers[0]["config"].get("dtype", "float32")

    def call(place: int, arguments: list[Any]) -> Any:
        kind = layers[place]["class_name"]
        options = dict(layers[place]["config"])
        if kind == "InputLayer":
            return arguments[0]
        if kind == "ops.Concatenate":
            return keras.ops.concatenate(*arguments, options["axis"])
        if kind == "ops.GetItem":
            return arguments[0][tuple(arguments[1])]
        if kind.startswith("ops."):
            numbers = (np.asarray(a, dtype) if isinstance(a, np.ndarray) else a for a in arguments)
            return getattr(keras.ops, OPERATIONS[kind.removeprefix("ops.")])(*numbers)
        if kind == "BatchNormalization" and isinstance(options["axis"], list):  # as in Keras 2
            (options["axis"],) = options["axis"]
        if kind in MODELS:
            built[place] = _built(layers[place], list(arguments[0].shape[1:]))
        elif place not in built:
            built[place] = getattr(keras.layers, kind)(**options)
        return built[place](*arguments)

    start = keras.Input(tuple(shape), dtype=dtype)
    results = model["wiring"].run(start, call)
    if model["class_name"] == "Sequential":
        return keras.Sequential([start, *built.values()], name=name)
    return keras.Model(start, results if len(results) > 1 else results[0], name=name)


def file_evaluator(
    model: Config, shape: list[int], weights: bytes, archived: bool, chosen: list[int]
) -> Evaluator:
    """`weights` is the HDF5 file inside a .keras archive, or a whole .h5 file."""

    @cache
    def loaded() -> Any:
        built = _built(model, shape)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.weights.h5" if archived else "model.h5")
            path.write_bytes(weights)
            built.load_weights(path)
        return built

    def run(x: np.ndarray) -> np.ndarray:
        return side_by_side(loaded().predict_on_batch(x.reshape(1, *shape)), chosen)

    return Evaluator(f"Keras {version('keras')}", run)
