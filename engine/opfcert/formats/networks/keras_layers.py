"""What each Keras layer and operation computes."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.networks.keras_config import Config
from opfcert.formats.networks.refusals import unsupported
from opfcert.formats.networks.values import Values, extreme

_ACTIVATIONS: dict[Any, Callable[[Values], Values]] = {
    "linear": lambda x: x,
    "relu": Values.relu,
    "relu6": lambda x: x.clamp(0.0, 6.0),
    "hard_tanh": lambda x: x.clamp(-1.0, 1.0),
    "leaky_relu": lambda x: x.leaky(0.2),
    "sigmoid": Values.sigmoid,
    "tanh": Values.tanh,
}
_JOINS: dict[str, Callable[..., Values]] = {
    "Add": operator.add,
    "Subtract": operator.sub,
    "Multiply": operator.mul,
    **dict.fromkeys(("Divide", "TrueDivide"), operator.truediv),
    "Maximum": partial(extreme, True),
    "Minimum": partial(extreme, False),
}


def _activated(x: Values, activation: Any, where: str) -> Values:
    activation = activation or "linear"
    if activation not in _ACTIVATIONS:
        raise unsupported(f"{where} has the activation {activation}, which", str(activation))
    return _ACTIVATIONS[activation](x)


def _normalised(x: Values, config: Config, weights: list[np.ndarray]) -> Values:
    stated = config.get("mean") is not None
    mean, variance = (
        (np.array(config[k], float) for k in ("mean", "variance")) if stated else weights[:2]
    )
    deviation = np.maximum(np.sqrt(variance), 1e-7)  # Keras's epsilon
    return x * deviation + mean if config.get("invert") else (x - mean) / deviation


def _sliced(x: Values, key: Any, where: str) -> Values:
    if not isinstance(key, list) or len(key) != 2 or key[0] not in (slice(None), ...):
        raise InputError(f"{where} must keep all samples of a batch, as x[:, 2:5] does")
    return x[np.atleast_1d(np.arange(x.width)[key[1]])]


def computed(layer: Config, weights: list[np.ndarray], arguments: list[Any], flat: bool) -> Values:
    """`flat` says whether the model's input has just the batch's axis and one more."""
    kind = layer["class_name"].removeprefix("ops.")
    config = layer["config"]
    x = arguments[0]
    where = f"the layer {config['name']!r}"
    last = (-1, [-1], None, [], *(1, [1]) * flat)
    if config.get("axis") not in last:
        raise InputError(f"{where} does not act along the last axis")
    operands = x if isinstance(x, list) else arguments
    match kind:
        case "Dense":
            x = x @ weights[0]
            if config["units"] != x.width:  # Keras would build a layer of that size
                raise InputError(f"{where} has {config['units']} units, and weights for {x.width}")
            x = x + (weights[1] if config["use_bias"] else 0.0)
            return _activated(x, config["activation"], where)
        case "Activation" | "Relu" | "Sigmoid" | "Tanh":
            return _activated(x, config.get("activation", kind.lower()), where)
        case "ReLU" if config.get("threshold"):
            raise InputError(
                f"{where} is a ReLU with threshold = {config['threshold']}, which jumps"
            )
        case "ReLU":
            return x.leaky(config.get("negative_slope") or 0.0).clamp(None, config.get("max_value"))
        case "LeakyReLU" | "PReLU":
            return x.leaky(weights[0] if kind == "PReLU" else config["negative_slope"])
        case "BatchNormalization":
            *learnt, mean, variance = weights
            gain = learnt[0] if config["scale"] else 1.0
            offset = learnt[-1] if config["center"] else 0.0
            return x.normalised(mean, variance + config["epsilon"], gain, offset)
        case "Normalization":
            return _normalised(x, config, weights)
        case "Rescaling":
            return x * config["scale"] + config["offset"]
        case "Negative":
            return -x
        case "GetItem":
            return _sliced(x, arguments[1], where)
        case "Concatenate":
            return Values.joined(x)
        case "Average":
            return reduce(operator.add, x) / len(x)
        case _ if kind in _JOINS:
            width = max(o.width for o in operands if isinstance(o, Values))
            spread = (
                o[np.zeros(width, int)] if getattr(o, "width", 0) == 1 else o for o in operands
            )
            return reduce(_JOINS[kind], spread)
    return x
