"""What a Keras model's configuration may hold. All else is refused, by name.

A configuration can name any Python object. `plain_model` returns one that names only Keras's own
layers from the list below, so Keras can be given it without running code from the file.
"""

import re
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.networks.chain import NO_CHAIN

Config = dict[str, Any]
MODELS = ("Sequential", "Functional", "Model")

# For each kind of layer, the options that decide its output. The reader understands them all.
OPTIONS = {
    "InputLayer": (),
    "Dense": ("units", "activation", "use_bias"),
    "Activation": ("activation",),
    "ReLU": ("max_value", "negative_slope", "threshold"),
    "LeakyReLU": ("negative_slope", "alpha"),  # Keras 2 calls it alpha
    "PReLU": ("shared_axes",),
    "BatchNormalization": ("axis", "epsilon", "center", "scale"),
    "Normalization": ("axis", "invert", "mean", "variance"),
    "Rescaling": ("scale", "offset"),
    "Flatten": ("data_format",),
    "Identity": (),
    # These three do nothing unless they are called for training, which `_require_call` refuses.
    "Dropout": ("rate",),
    "GaussianDropout": ("rate",),
    "GaussianNoise": ("stddev",),
}
_SHAPES = ("batch_shape", "batch_input_shape")
_ONLY_IN_TRAINING = re.compile(
    r".*_(initializer|regularizer|constraint)|trainable|seed|noise_shape|momentum|synchronized"
    r"|renorm_(momentum|clipping)|lora_alpha"
)
_FLOATS = ("float32", "float64")
_POLICIES = ("DTypePolicy", "FloatDTypePolicy", "Policy")


def _float_type(config: Config, where: str) -> str:
    policy = config.get("dtype") or "float32"
    if isinstance(policy, dict):
        kind = policy.get("class_name")
        policy = policy["config"]["name"] if kind in _POLICIES else kind
    if policy not in _FLOATS:
        raise InputError(f"{where} computes in {policy}, which is not float32 or float64")
    return policy


def _require_own(layer: Config, where: str) -> None:
    """A custom class may have the name of one of Keras's, but not its module."""
    kind, module = layer["class_name"], layer.get("module", "keras")
    registered = layer.get("registered_name") not in (None, kind if kind in MODELS else None)
    if registered or not re.fullmatch(r"(tf_)?keras(\.\w+)*", module or ""):
        raise InputError(f"{where} is the custom layer {kind}, which is not supported")


def _plain_value(value: Any, where: str) -> Any:
    if isinstance(value, dict) and value.get("class_name") in ("__numpy__", "__tensor__"):
        value = value["config"]["value"]
    if isinstance(value, dict):
        raise InputError(f"{where} is the object {value.get('class_name')}, which is not supported")
    return [_plain_value(item, where) for item in value] if isinstance(value, list) else value


def _plain_layer(layer: Config) -> Config:
    kind, config = layer["class_name"], layer["config"]
    where = f"the layer {config['name']!r}"
    if kind in MODELS:
        return plain_model(layer)
    if kind not in OPTIONS:
        hint = "; nor is a repair layer of any kind" if kind in ("Lambda", "TFOpLambda") else ""
        raise InputError(f"{where} is a {kind}, which is not supported{hint}")
    _require_own(layer, where)
    kept = {"name": config["name"], "dtype": _float_type(config, where)}
    for option, value in config.items():
        if option in OPTIONS[kind]:
            kept[option] = _plain_value(value, f"the {option} of {where}")
        elif value and option not in (*kept, *_SHAPES) and not _ONLY_IN_TRAINING.fullmatch(option):
            raise InputError(f"{where} sets {option}, which is not supported")
    if "alpha" in kept:
        kept["negative_slope"] = kept.pop("alpha")
    return {"class_name": kind, "config": kept}


def _calls(layer: Config) -> list[tuple[list[Any], Config]]:
    """The arguments and the keywords of each call of a layer. A tensor is its layer's name."""
    calls = []
    for node in layer["inbound_nodes"]:
        if isinstance(node, dict):  # Keras 3
            tensors = (
                a["config"]["keras_history"][0] if isinstance(a, dict) else a for a in node["args"]
            )
            calls.append((list(tensors), node["kwargs"]))
        else:
            entries = [node] if isinstance(node[0], str) else node
            calls.append(([entry[0] for entry in entries], dict(*entries[0][3:])))
    return calls


def _require_call(layer: Config, previous: str | None) -> None:
    where, calls = f"the layer {layer['name']!r} ({layer['class_name']})", _calls(layer)
    if [arguments for arguments, _ in calls] != ([] if previous is None else [[previous]]):
        raise InputError(f"{where} joins, skips or shares layers, {NO_CHAIN}")
    for _, keywords in calls:
        for name, value in keywords.items():
            if name not in ("training", "mask") or value not in (None, False):
                raise InputError(
                    f"{where} is called with {name}={value}, as for dropout that is left on; "
                    "only plain inference is supported"
                )


def _require_chain(config: Config) -> None:
    previous = None
    for layer in config["layers"]:
        _require_call(layer, previous)
        previous = layer["name"]
    outputs = config["output_layers"]
    outputs = list(outputs.values()) if isinstance(outputs, dict) else outputs
    if [end[0] for end in ([outputs] if isinstance(outputs[0], str) else outputs)] != [previous]:
        raise InputError("the model must have one output, from its last layer")


def input_shape(model: Config) -> list[Any] | None:
    config = model["config"]
    first = config["layers"][0]["config"]
    stated = (*map(first.get, _SHAPES), config.get("build_input_shape"))
    return next(filter(None, stated), model.get("build_config", {}).get("input_shape"))


def plain_model(model: Config) -> Config:
    """The same chain of layers, with their options that count and nothing else."""
    kind, config = model["class_name"], model["config"]
    if kind not in MODELS:
        raise InputError(f"the model class {kind} is not Sequential or Functional")
    _require_own(model, "the model")
    _float_type(config, "the model")
    if kind != "Sequential":
        _require_chain(config)
    layers = [_plain_layer(layer) for layer in config["layers"]]
    return {"class_name": kind, "config": {"name": config["name"], "layers": layers}}
