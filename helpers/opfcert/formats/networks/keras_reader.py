"""Read a chain of dense layers from a .keras or .h5 file.

Only its JSON and its arrays are read, so no stored code can run.
"""

import io
import json
import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import MAX_PARTS, open_zip, read_bytes, require_count, require_size
from opfcert.formats.networks.chain import Chain
from opfcert.formats.networks.comparison import Evaluator, Model
from opfcert.formats.networks.keras_config import MODELS, Config, input_shape, plain_model
from opfcert.formats.networks.keras_evaluator import file_evaluator
from opfcert.networks.network import Network

Layers = Iterator[tuple[Config, list[np.ndarray]]]


def _require_self_contained(file: h5py.File) -> None:
    """Links and external storage could reach into other files."""
    names: list[str] = []
    if outside := file.visititems_links(
        lambda name, link: names.append(name) if isinstance(link, h5py.HardLink) else name
    ):
        raise InputError(f"the weights {outside!r} are stored in another file")
    require_count(len(names), MAX_PARTS, "it", "arrays and groups")
    for name in (name for name in names if h5py.h5o.get_info(file[name].id).rc > 1):
        raise InputError(f"the weights {name!r} are linked from two places")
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


def _ranked(kind: str, seen: Counter[str]) -> str:
    seen[kind] += 1
    return kind if seen[kind] == 1 else f"{kind}_{seen[kind] - 1}"


def _archived_layers(model: Config, group: h5py.Group) -> Layers:
    """A .keras file names each layer's weights by its class and its rank within that class."""
    seen: Counter[str] = Counter()
    for layer in model["config"]["layers"]:
        kind = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        name = f"layers/{_ranked(kind, seen)}"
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
        if len(set(names)) < len(names):
            raise InputError(f"the layer {name!r} names the same weights twice")
        yield layer, [_array(root[name], n.decode() if isinstance(n, bytes) else n) for n in names]


def _activate(chain: Chain, activation: Any, where: str) -> None:
    known: dict[Any, Callable[[], None]] = {
        "linear": lambda: None,
        "relu": chain.relu,
        "relu6": partial(chain.clamp, 0.0, 6.0),
        "hard_tanh": partial(chain.clamp, -1.0, 1.0),
        "leaky_relu": partial(chain.leaky, 0.2),
        "sigmoid": chain.sigmoid,
        "tanh": chain.tanh,
    }
    if (activation := activation or "linear") not in known:
        raise InputError(
            f"{where} has the activation {activation}; only {', '.join(known)} are read"
        )
    known[activation]()


def _apply(chain: Chain, layer: Config, weights: list[np.ndarray]) -> None:
    kind, config = layer["class_name"], layer["config"]
    where = f"the layer {config['name']!r}"
    if kind.endswith("Normalization") and config.get("axis") not in (-1, 1, [-1], [1], None, []):
        raise InputError(f"{where} does not normalise along the last axis")
    if kind == "Dense":
        chain.matmul(weights[0])
        if config["units"] != chain.width:  # Keras would build a layer of that size
            raise InputError(f"{where} has {config['units']} units, and weights for {chain.width}")
        chain.shift(weights[1] if config["use_bias"] else 0.0)
        _activate(chain, config["activation"], where)
    elif kind == "Activation":
        _activate(chain, config["activation"], where)
    elif kind == "ReLU":
        if config.get("threshold"):
            raise InputError(
                f"{where} is a ReLU with threshold = {config['threshold']}, which jumps"
            )
        chain.leaky(config.get("negative_slope") or 0.0)
        chain.clamp(None, config.get("max_value"))
    elif kind in ("LeakyReLU", "PReLU"):
        chain.leaky(weights[0] if kind == "PReLU" else config["negative_slope"])
    elif kind == "BatchNormalization":
        *learnt, mean, variance = weights
        gain, offset = (
            learnt[0] if config["scale"] else 1.0,
            learnt[-1] if config["center"] else 0.0,
        )
        chain.normalise(mean, variance + config["epsilon"], gain, offset)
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
        _require_self_contained(old)
        new.require_group("vars")
        _copy_layers(old, new)
    return buffer.getvalue()


def read_keras(path: Path) -> Model:
    data, text = read_bytes(path), None
    if archived := data.startswith(b"PK"):
        with open_zip(path) as archive:
            text, data = archive.read("config.json"), archive.read("model.weights.h5")
            about = json.loads(archive.read("metadata.json"))
        data = _as_in_keras_3(data) if about.get("keras_version", "").startswith("2.") else data
    with h5py.File(io.BytesIO(data)) as file:
        if not archived and "model_config" not in file.attrs:
            raise InputError("it holds weights but no architecture; save it with model.save")
        _require_self_contained(file)
        stored = json.loads(text or file.attrs["model_config"])
        require_count(
            str(stored).count("class_name"), 10 * MAX_PARTS, "its configuration", "objects"
        )
        model, shape = plain_model(stored), input_shape(stored)
        if not shape or None in shape[1:] or math.prod(shape[1:]) != shape[-1]:
            raise InputError(f"the model's input must be a vector of fixed length, not {shape}")
        layers = (
            _archived_layers(model, file) if archived else _h5_layers(model, file["model_weights"])
        )
        return Model(_network(shape, layers), file_evaluator(model, shape[1:], data, archived))


def read_keras_model(model: Any) -> Model:
    """A model in memory is read as its file would be, and compared with its own predictions."""
    if not model.built:
        raise InputError("the Keras model has no weights yet; build or call it first")
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.keras"))
        network = read_keras(path).network

    def run(x: np.ndarray) -> np.ndarray:
        return np.asarray(model.predict_on_batch(x.reshape(-1, *model.input_shape[1:])))

    return Model(network, Evaluator("the Keras model itself", run))
