"""Read a chain of dense layers from a .keras or .h5 file.

Only its JSON and its arrays are read. Keras itself is not imported, so no stored code can run.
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
from opfcert.learning.network import Network

Config = dict[str, Any]
_MODELS = ("Sequential", "Functional", "Model")
_IDLE = ("InputLayer", "Dropout", "GaussianDropout", "GaussianNoise", "Flatten", "Identity")


def _member(group: h5py.Group, name: str) -> Any:
    """Links and external storage could reach into other files, so they are not followed."""
    for part in name.split("/"):
        if not isinstance(group.get(part, getlink=True), h5py.HardLink):
            raise InputError(f"the weights {name!r} are missing or stored in another file")
        group = group[part]
    return group


def _array(group: h5py.Group, name: str) -> np.ndarray:
    dataset = _member(group, name)
    if dataset.external or dataset.is_virtual:
        raise InputError(f"the weights {name!r} are stored in another file")
    require_size(8 * dataset.size, f"the array {name!r}")
    return np.array(dataset[()], dtype=float)


def _sources(value: Any) -> list[str]:
    """The layers that a wiring entry names, as Keras 2 or Keras 3 writes it."""
    if isinstance(value, dict):
        return [name for item in value.values() for name in _sources(item)]
    if not isinstance(value, list):
        return []
    if len(value) > 2 and isinstance(value[0], str) and isinstance(value[1], int):
        return [value[0]]
    return [name for item in value for name in _sources(item)]


def _require_chain(model: Config) -> None:
    if model["class_name"] not in _MODELS:
        raise InputError(f"the model class {model['class_name']} is not Sequential or Functional")
    if model["class_name"] == "Sequential":
        return
    previous: list[str] = []
    for layer in model["config"]["layers"]:
        if _sources(layer["inbound_nodes"]) != previous or '"training": true' in json.dumps(
            layer["inbound_nodes"]
        ):
            raise InputError(
                f"the layer {layer['name']!r} ({layer['class_name']}) joins, skips or shares "
                "layers, or is fixed in training mode; only a plain chain is read"
            )
        previous = [layer["name"]]
    if _sources(model["config"]["output_layers"]) != previous:
        raise InputError("the model must have one output, from its last layer")


def _archived_layers(model: Config, group: h5py.Group) -> Iterator[tuple[Config, list[np.ndarray]]]:
    """A .keras file names each layer's weights by its class and its rank within that class."""
    _require_chain(model)
    seen: Counter[str] = Counter()
    for layer in model["config"]["layers"]:
        kind = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        name, seen[kind] = (
            f"layers/{kind}" + (f"_{seen[kind]}" if seen[kind] else ""),
            seen[kind] + 1,
        )
        if layer["class_name"] in _MODELS:
            yield from _archived_layers(layer, _member(group, name))
        elif f"{name}/vars" in group:
            count = len(_member(group, f"{name}/vars"))
            yield layer, [_array(group, f"{name}/vars/{k}") for k in range(count)]
        else:
            yield layer, []


def _h5_layers(model: Config, root: h5py.Group) -> Iterator[tuple[Config, list[np.ndarray]]]:
    _require_chain(model)
    for layer in model["config"]["layers"]:
        name = layer["config"]["name"]
        if layer["class_name"] in _MODELS:
            raise InputError(f"the model {name!r} is nested in another; save it as .keras")
        group = _member(root, name) if name in root else None
        names = [] if group is None else group.attrs["weight_names"]
        yield layer, [_array(group, n.decode() if isinstance(n, bytes) else n) for n in names]


def _activate(chain: Chain, activation: Any, where: str) -> None:
    if activation == "relu":
        chain.relu()
    elif activation not in ("linear", None):
        name = activation if isinstance(activation, str) else activation.get("class_name")
        raise InputError(f"{where} has the activation {name}; only relu and linear are supported")


def _apply(chain: Chain, layer: Config, weights: list[np.ndarray]) -> None:
    kind, config = layer["class_name"], layer["config"]
    where = f"the layer {config['name']!r}"
    policy = config.get("dtype") or "float32"
    policy = policy if isinstance(policy, str) else json.dumps(policy["config"])
    if not re.search(r"^float(32|64)$|\"float(32|64)\"", policy) or config.get("lora_rank"):
        raise InputError(f"{where} is quantised, has LoRA weights or is not float32 or float64")
    if not (layer.get("module") or "keras").startswith("keras"):
        raise InputError(f"{where} is the custom layer {kind}, which is not supported")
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
    elif kind == "BatchNormalization" and not config.get("renorm"):
        *learnt, mean, variance = weights
        chain.shift(-mean)
        chain.divide(np.sqrt(variance + config["epsilon"]))
        chain.scale(learnt[0] if config["scale"] else 1.0)
        chain.shift(learnt[-1] if config["center"] else 0.0)
    elif kind == "Normalization":
        stated = config.get("mean") is not None
        mean, variance = (
            (_stated(config[k]) for k in ("mean", "variance")) if stated else weights[:2]
        )
        deviation = np.maximum(np.sqrt(variance), 1e-7)  # Keras's epsilon
        if config.get("invert"):
            chain.scale(deviation)
            chain.shift(mean)
        else:
            chain.shift(-mean)
            chain.divide(deviation)
    elif kind == "Rescaling":
        chain.scale(_stated(config["scale"]))
        chain.shift(_stated(config["offset"]))
    elif kind not in _IDLE:
        raise InputError(f"{where} is a {kind}, which is not supported")


def _stated(value: Any) -> np.ndarray:
    return np.array(value["config"]["value"] if isinstance(value, dict) else value, dtype=float)


def _network(model: Config, layers: Iterator[tuple[Config, list[np.ndarray]]]) -> Network:
    _require_chain(model)
    first = model["config"]["layers"][0]["config"]
    shape = first.get("batch_shape") or first.get("batch_input_shape")
    shape = shape or model["config"].get("build_input_shape")
    if not shape or None in shape[1:] or math.prod(shape[1:]) != shape[-1]:
        raise InputError(f"the model's input must be a vector of fixed length, not {shape}")
    chain = Chain(shape[-1])
    for layer, weights in layers:
        if len(shape) > 2 and layer["config"].get("axis") in (1, [1]):
            raise InputError(f"the layer {layer['config']['name']!r} normalises the wrong axis")
        _apply(chain, layer, weights)
    return chain.network()


def read_keras(path: Path) -> Network:
    data = read_bytes(path)
    if data.startswith(b"PK"):
        with open_zip(path) as archive:
            model, data = json.loads(archive.read("config.json")), archive.read("model.weights.h5")
        with h5py.File(io.BytesIO(data)) as weights:
            return _network(model, _archived_layers(model, weights))
    with h5py.File(io.BytesIO(data)) as file:
        if "model_config" not in file.attrs:
            raise InputError("it holds weights but no architecture; save it with model.save")
        model = json.loads(file.attrs["model_config"])
        return _network(model, _h5_layers(model, _member(file, "model_weights")))
