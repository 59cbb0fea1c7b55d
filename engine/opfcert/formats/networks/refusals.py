"""Why a model is refused, in the same words for every framework."""

import re

from opfcert.errors import InputError

REPAIR = "leave it out of the model, and state it with --repair proportional or --repair shift"
_KINDS = {
    "softmax": f"Classifiers and attention are not read. If it is part of a repair layer, {REPAIR}",
    "attention|transformer|bmm|einsum": "Attention is not read",
    "scatter|index_?add|segment|sparse|graph|g[ac][nt]?conv": "Graph neural networks are not read",
    "argm(ax|in)|topk|classifier|zipmap|one_?hot|round|^sign$": "Classifiers are not read",
    "where|^[gl][te]$|greater|less|sort|cumsum|loop|^if$|cond$|lambda|custom|recipro": (
        f"If it is part of a repair layer, {REPAIR}"
    ),
}


def unsupported(what: str, name: str) -> InputError:
    """`what` is such as "the ONNX operation Elu", and `name` tells what kind of model has it."""
    kinds = (text for pattern, text in _KINDS.items() if re.search(pattern, name.lower()))
    return InputError(". ".join([f"{what} is not supported", *[*kinds][:1]]))


def nonlinear(does: str) -> InputError:
    return InputError(
        f"the model {does}, as attention and repair layers do. Attention is not read. "
        f"If it is a repair layer, {REPAIR}"
    )
