"""What a Keras model's configuration may hold. All else is refused, by name.

A configuration can name any Python object. `plain_model` returns one that names only Keras's own
layers from the list below, so Keras can be given it without running code from the file.
"""

import re
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.networks.keras_wiring import Wiring
from opfcert.formats.networks.refusals import unsupported

Config = dict[str, Any]
MODELS = ("Sequential", "Functional", "Model")
# The functions of keras.ops, by the names of their classes.
OPERATIONS = {name: name.lower() for name in ("Add", "Subtract", "Multiply", "Divide", "Negative")}
OPERATIONS |= {name: name.lower() for name in ("Maximum", "Minimum", "Relu", "Sigmoid", "Tanh")}
OPERATIONS |= {"TrueDivide": "true_divide", "GetItem": "get_item"}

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
    **dict.fromkeys(("Add", "Subtract", "Average", "Multiply", "Maximum", "Minimum"), ()),
    **dict.fromkeys(("Concatenate", "ops.Concatenate"), ("axis",)),
    **dict.fromkeys((f"ops.{name}" for name in OPERATIONS), ()),
    # These three do nothing unless they are called for training, which `Wiring` refuses.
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


def _require_own(layer: Config, where: str, operation: bool) -> None:
    """A custom class may have the name of one of Keras's, but not its module."""
    kind = layer["class_name"]
    module = layer.get("module", "keras")
    registered = layer.get("registered_name") not in (
        None,
        kind if kind in MODELS or operation else None,
    )
    if registered or not re.fullmatch(r"(tf_)?keras(\.\w+)*", module or ""):
        raise unsupported(f"{where} is the custom layer {kind}, which", f"custom {kind}")


def _plain_value(value: Any, where: str) -> Any:
    if isinstance(value, dict) and value.get("class_name") in ("__numpy__", "__tensor__"):
        value = value["config"]["value"]
    if isinstance(value, dict):
        raise InputError(f"{where} is the object {value.get('class_name')}, which is not supported")
    return [_plain_value(item, where) for item in value] if isinstance(value, list) else value


def _plain_layer(layer: Config) -> Config:
    kind = layer["class_name"]
    config = layer["config"]
    where = f"the layer {config.get('name', kind)!r}"
    if kind in MODELS:
        return plain_model(layer)
    operation = is_operation(layer)
    if operation:
        kind = f"ops.{kind}"
    if kind not in OPTIONS:
        raise unsupported(f"{where} is a {kind}, which", kind)
    _require_own(layer, where, operation)
    kept = {"name": config.get("name", layer.get("name")), "dtype": _float_type(config, where)}
    for option, value in config.items():
        if option in OPTIONS[kind]:
            kept[option] = _plain_value(value, f"the {option} of {where}")
        elif value and option not in (*kept, *_SHAPES) and not _ONLY_IN_TRAINING.fullmatch(option):
            raise InputError(f"{where} sets {option}, which is not supported")
    if "alpha" in kept:
        kept["negative_slope"] = kept.pop("alpha")
    return {"class_name": kind, "config": kept}


def is_operation(layer: Config) -> bool:
    """Such as the `+` between two tensors."""
    return (layer.get("module") or "").startswith("keras.src.ops.")


def input_shape(model: Config) -> list[Any] | None:
    config = model["config"]
    first = config["layers"][0]["config"]
    stated = (*map(first.get, _SHAPES), config.get("build_input_shape"))
    return next(filter(None, stated), model.get("build_config", {}).get("input_shape"))


def plain_model(model: Config) -> Config:
    """The same graph of layers, with their options that count and nothing else."""
    kind = model["class_name"]
    config = model["config"]
    if kind not in MODELS:
        raise unsupported(
            f"the model class {kind} is not Sequential or Functional, so it", "custom"
        )
    _require_own(model, "the model", False)
    _float_type(config, "the model")
    layers = [_plain_layer(layer) for layer in config["layers"]]
    wiring = Wiring.in_a_row(layers) if kind == "Sequential" else Wiring.of(config)
    return {
        "class_name": kind,
        "config": {"name": config["name"], "layers": layers},
        "wiring": wiring,
    }
