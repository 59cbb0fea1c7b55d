"""Read a graph of dense layers from a .keras or .h5 file.

Only its JSON and its arrays are read, so no stored code can run.
"""

import io
import json
import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import MAX_PARTS, open_zip, read_bytes, require_count
from opfcert.formats.hdf5 import require_self_contained
from opfcert.formats.networks.comparison import compared_at_random
from opfcert.formats.networks.keras_config import MODELS, Config, input_shape, plain_model
from opfcert.formats.networks.keras_evaluator import file_evaluator, side_by_side
from opfcert.formats.networks.keras_layers import computed
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.results import Results
from opfcert.formats.networks.values import Values
from opfcert.networks.network import Evaluator, Network

Weights = Iterator[list[Any]]  # those of each layer, or for a model those of its own layers


def _array(group: h5py.Group, name: str) -> np.ndarray:
    array = np.asarray(group[name][()])
    if array.ndim and array.dtype not in (np.float32, np.float64):  # a scalar only counts samples
        raise InputError(f"the weights {name!r} are {array.dtype}, not float32 or float64")
    return array.astype(float)


def _ranked(kind: str, seen: Counter[str]) -> str:
    seen[kind] += 1
    return kind if seen[kind] == 1 else f"{kind}_{seen[kind] - 1}"


def _archived_weights(model: Config, group: h5py.Group) -> Weights:
    """A .keras file names each layer's weights by its class and its rank within that class."""
    seen: Counter[str] = Counter()
    for layer in model["config"]["layers"]:
        kind = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        name = f"layers/{_ranked(kind, seen)}"
        if layer["class_name"] in MODELS:
            yield list(_archived_weights(layer, group[name]))
        else:
            yield [
                _array(group, f"{name}/vars/{k}") for k in range(len(group.get(f"{name}/vars", ())))
            ]


def _h5_weights(model: Config, root: h5py.Group) -> Weights:
    for layer in model["config"]["layers"]:
        name = layer["config"]["name"]
        if layer["class_name"] in MODELS:
            raise InputError(f"the model {name!r} is nested in another; save it as .keras")
        names = root[name].attrs["weight_names"] if name in root else []
        if len(set(names)) < len(names):
            raise InputError(f"the layer {name!r} names the same weights twice")
        yield [_array(root[name], n.decode() if isinstance(n, bytes) else n) for n in names]


def _results(model: Config, weights: list[Any], start: Values, flat: bool) -> list[Values]:
    def call(place: int, arguments: list[Any]) -> Any:
        layer = model["config"]["layers"][place]
        if layer["class_name"] in MODELS:
            return _results(layer, weights[place], arguments[0], flat)
        return computed(layer, weights[place], arguments, flat)

    return model["wiring"].run(start, call)


def _computes_in_float32(model: Config) -> bool:
    """An operation has no type of its own, and takes that of the layer before it."""
    return any(
        _computes_in_float32(layer)
        if layer["class_name"] in MODELS
        else layer["config"].get("dtype", "float32") != "float64"
        for layer in model["config"]["layers"]
        if not layer["class_name"].startswith("ops.")
    )


def _copy_layers(old: h5py.Group, new: h5py.Group) -> None:
    """Keras 2.13 names the folder of layers otherwise, and leaves gaps in their ranks. On Windows,
    Keras 2 joins the folder's name and the layer's with a backslash."""
    layers: dict[str, Any] = {}
    for name, group in old.items():
        folder, _, layer = name.partition("\\")
        if folder in ("layers", "_layer_checkpoint_dependencies"):
            layers |= {layer: group} if layer else dict(group.items())
    ranked = [(*re.fullmatch(r"(.*?)(?:_(\d+))?", name).groups("0"), name) for name in layers]  # type: ignore[union-attr]
    seen: Counter[str] = Counter()
    for kind, _, name in sorted(ranked, key=lambda entry: int(entry[1])):
        target = new.require_group(f"layers/{_ranked(kind, seen)}")
        if "vars" in layers[name]:
            old.copy(layers[name]["vars"], target)
        _copy_layers(layers[name], target)


def _as_in_keras_3(weights: bytes) -> bytes:
    buffer = io.BytesIO()
    with h5py.File(io.BytesIO(weights)) as old, h5py.File(buffer, "w") as new:
        require_self_contained(old)
        new.require_group("vars")
        _copy_layers(old, new)
    return buffer.getvalue()


def _read(path: Path, dispatch_output: str | None) -> tuple[Network, Results]:
    data = read_bytes(path)
    text = None
    archived = data.startswith(b"PK")
    if archived:
        with open_zip(path) as archive:
            text = archive.read("config.json")
            data = archive.read("model.weights.h5")
            about = json.loads(archive.read("metadata.json"))
        data = _as_in_keras_3(data) if about.get("keras_version", "").startswith("2.") else data
    with h5py.File(io.BytesIO(data)) as file:
        if not archived and "model_config" not in file.attrs:
            raise InputError("it holds weights but no architecture; save it with model.save")
        require_self_contained(file)
        stored = json.loads(text or file.attrs["model_config"])
        require_count(
            str(stored).count("class_name"), 10 * MAX_PARTS, "its configuration", "objects"
        )
        model = plain_model(stored)
        shape = input_shape(stored)
        if not shape or None in shape[1:] or math.prod(shape[1:]) != shape[-1]:
            raise InputError(f"the model's input must be a vector of fixed length, not {shape}")
        read = (
            _archived_weights(model, file)
            if archived
            else _h5_weights(model, file["model_weights"])
        )
        inputs = Values.inputs(shape[-1])
        found = _results(model, list(read), inputs, len(shape) == 2)
    results = Results.among(list(model["wiring"].results), dispatch_output)
    outputs = Values.joined([found[k] for k in results.chosen])
    network = network_from(outputs, inputs, _computes_in_float32(model))
    evaluator = file_evaluator(model, shape[1:], data, archived, results.chosen)
    return replace(results.noted_in(network), evaluator=evaluator), results


def read_keras(path: Path, dispatch_output: str | None) -> Network:
    return _read(path, dispatch_output)[0]


def read_keras_model(model: Any, dispatch_output: str | None) -> Network:
    """A model in memory is read as its file would be, and compared with its own predictions.

    Later comparisons use the file's copy, because the model itself may be trained further.
    """
    if not model.built:
        raise InputError("the Keras model has no weights yet; build or call it first")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.keras")
        model.save(path)
        network, results = _read(path, dispatch_output)

    def run(x: np.ndarray) -> np.ndarray:
        shape = next(iter(model.inputs)).shape[1:]
        found = model.predict_on_batch(x.reshape(1, *shape))
        found = [found[name] for name in results.names] if isinstance(found, dict) else found
        return side_by_side(found, results.chosen)

    compared_at_random(replace(network, evaluator=Evaluator("the Keras model itself", run)))
    return network
