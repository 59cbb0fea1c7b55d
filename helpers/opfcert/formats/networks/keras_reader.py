"""Read a chain of dense layers from a .keras or .h5 file.

Only its JSON and its arrays are read, so no stored code can run.
"""

import io
import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import open_zip, read_bytes, require_size
from opfcert.formats.networks.chain import Chain
from opfcert.formats.networks.comparison import Model
from opfcert.formats.networks.keras_config import MODELS, Config, input_shape, plain_model
from opfcert.formats.networks.keras_evaluator import file_evaluator
from opfcert.learning.network import Network

Layers = Iterator[tuple[Config, list[np.ndarray]]]


def _require_self_contained(file: h5py.File) -> None:
    """Links and external storage could reach into other files."""
    names: list[str] = []
    if outside := file.visititems_links(
        lambda name, link: names.append(name) if isinstance(link, h5py.HardLink) else name
    ):
        raise InputError(f"the weights {outside!r} are stored in another file")
    datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
    for name, dataset in datasets.items():
        if dataset.external or dataset.is_virtual:
            raise InputError(f"the weights {name!r} are stored in another file")
    require_size(
        sum(8 * (dataset.size or 0) for dataset in datasets.values()), "the model, in memory,"
    )


def _array(group: h5py.Group, name: str) -> np.ndarray:
    array = np.asarray(group[name][()])
    if array.ndim and array.dtype not in (np.float32, np.float64):  # a scalar only counts samples
        raise InputError(f"the weights {name!r} are {array.dtype}, not float32 or float64")
    return array.astype(float)


def _archived_layers(model: Config, group: h5py.Group) -> Layers:
    """A .keras file names each layer's weights by its class and its rank within that class."""
    seen: Counter[str] = Counter()
    for layer in model["config"]["layers"]:
        kind = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        name = f"layers/{kind}" + (f"_{seen[kind]}" if seen[kind] else "")
        seen[kind] += 1
        if layer["class_name"] in MODELS:
            yield from _archived_layers(layer, group[name])
        else:
            count = len(group.get(f"{name}/vars", ()))
            yield layer, [_array(group, f"{name}/vars/{k}") for k in range(count)]


def _h5_layers(model: Config, root: h5py.Group) -> Layers:
    for layer in model["config"]["layers"]:
        name = layer["config"]["name"]
        if layer["class_name"] in MODELS:
            raise InputError(f"the model {name!r} is nested in another; save it as .keras")
        names = root[name].attrs["weight_names"] if name in root else []
        yield layer, [_array(root[name], n.decode() if isinstance(n, bytes) else n) for n in names]


def _activate(chain: Chain, activation: Any, where: str) -> None:
    if activation == "relu":
        chain.relu()
    elif activation not in ("linear", None):
        raise InputError(f"{where} has the activation {activation}; only relu and linear are read")


def _apply(chain: Chain, layer: Config, weights: list[np.ndarray]) -> None:
    kind, config = layer["class_name"], layer["config"]
    where = f"the layer {config['name']!r}"
    if kind.endswith("Normalization") and config.get("axis") not in (-1, 1, [-1], [1], None, []):
        raise InputError(f"{where} does not normalise along the last axis")
    if kind == "Dense":
        chain.matmul(weights[0])
        chain.shift(weights[1] if config["use_bias"] else 0.0)
        _activate(chain, config["activation"], where)
    elif kind == "Activation":
        _activate(chain, config["activation"], where)
    elif kind == "ReLU":
        for option in ("max_value", "negative_slope", "threshold"):
            if config.get(option) is not None and (config[option] or option == "max_value"):
                raise InputError(
                    f"{where} is a ReLU with {option} = {config[option]}, not a plain one"
                )
        chain.relu()
    elif kind == "BatchNormalization":
        *learnt, mean, variance = weights
        chain.shift(-mean)
        chain.divide(np.sqrt(variance + config["epsilon"]))
        chain.scale(learnt[0] if config["scale"] else 1.0)
        chain.shift(learnt[-1] if config["center"] else 0.0)
    elif kind == "Normalization":
        stated = config.get("mean") is not None
        mean, variance = (
            (np.array(config[k], float) for k in ("mean", "variance")) if stated else weights[:2]
        )
        deviation = np.maximum(np.sqrt(variance), 1e-7)  # Keras's epsilon
        if config.get("invert"):
            chain.scale(deviation)
            chain.shift(mean)
        else:
            chain.shift(-mean)
            chain.divide(deviation)
    elif kind == "Rescaling":
        chain.scale(config["scale"])
        chain.shift(config["offset"])


def _network(shape: list[Any], layers: Layers) -> Network:
    chain = Chain(shape[-1])
    for layer, weights in layers:
        if len(shape) > 2 and layer["config"].get("axis") in (1, [1]):
            raise InputError(f"the layer {layer['config']['name']!r} normalises the wrong axis")
        _apply(chain, layer, weights)
    return chain.network()


def read_keras(path: Path) -> Model:
    data, text = read_bytes(path), None
    if archived := data.startswith(b"PK"):
        with open_zip(path) as archive:
            text, data = archive.read("config.json"), archive.read("model.weights.h5")
    with h5py.File(io.BytesIO(data)) as file:
        if not archived and "model_config" not in file.attrs:
            raise InputError("it holds weights but no architecture; save it with model.save")
        _require_self_contained(file)
        stored = json.loads(text or file.attrs["model_config"])
        model, shape = plain_model(stored), input_shape(stored)
        if not shape or None in shape[1:] or math.prod(shape[1:]) != shape[-1]:
            raise InputError(f"the model's input must be a vector of fixed length, not {shape}")
        layers = (
            _archived_layers(model, file) if archived else _h5_layers(model, file["model_weights"])
        )
        return Model(_network(shape, layers), file_evaluator(model, shape[1:], data, archived))
