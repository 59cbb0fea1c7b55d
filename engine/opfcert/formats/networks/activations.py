"""`--activations`: what follows each layer of a file that holds only weights."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from opfcert.errors import InputError
from opfcert.formats.networks.values import Values

# For each name, how many numbers may follow it.
_NUMBERS = {"relu": (0,), "leaky": (1,), "clamp": (2,), "sigmoid": (0,), "tanh": (0,), "none": (0,)}
_NUMBERS_WITH_WEIGHTS = {"prelu": (0,), "norm": (0, 1)}
_FORMS = "relu, leaky:0.01, clamp:0:1, sigmoid, tanh, none, prelu and norm, or such as norm+relu"


class Step(NamedTuple):
    name: str
    numbers: tuple[float, ...] = ()

    def __str__(self) -> str:
        return ":".join([self.name, *map(repr, self.numbers)])

    def applied(self, values: Values) -> Values:
        """Apply a step that has no weights of its own."""
        if self.name in _NUMBERS_WITH_WEIGHTS:
            raise InputError(f"--activations names {self.name}, and the file has no weights for it")
        return values if self.name == "none" else getattr(values, self.name)(*self.numbers)


def _step(text: str) -> Step:
    name, *parts = (part.strip() for part in text.lower().split(":"))
    try:
        numbers = tuple(map(float, parts))
    except ValueError:
        numbers = (math.nan,)
    known = len(numbers) in (_NUMBERS | _NUMBERS_WITH_WEIGHTS).get(name, ())
    if not known or any(map(math.isnan, numbers)) or list(numbers) != sorted(numbers):
        raise InputError(f"--activations takes {_FORMS}; not {text!r}")
    return Step(name, numbers)


def parse(activations: str | Sequence[str] | None, layers: int) -> list[list[Step]]:
    """The steps after each layer."""
    example = ",".join(["relu"] * (layers - 1) + ["none"]) if layers < 30 else "relu,relu,…,none"
    if activations is None:
        raise InputError(
            f"it holds only weights; say what follows each of its {layers} layers, "
            f"as in --activations {example}"
        )
    texts = activations.split(",") if isinstance(activations, str) else activations
    if len(texts) != layers:
        raise InputError(
            f"it has {layers} layers, and --activations names {len(texts)}; "
            f"give one for each, as in {example}"
        )
    return [[_step(part) for part in re.split(r"\+(?=\s*[A-Za-z]{4})", text)] for text in texts]


def as_text(steps: list[list[Step]]) -> str:
    return ",".join("+".join(map(str, after)) for after in steps)
