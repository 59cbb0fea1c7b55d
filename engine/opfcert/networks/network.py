"""A fully connected ReLU network, (13)-(16), as plain arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from opfcert.chunks import by_chunks
from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.networks.blocks import blocks_of, layout_of
from opfcert.networks.float32 import Computation
from opfcert.networks.repairs import REPAIRS

MAX_NEURONS = 5_000
SCALINGS = ("unit", "mw", "pu")
OUTPUT_SCALINGS = (*SCALINGS, "range")
LAYOUTS = ("others", "all", "movable-others", "movable")
INPUT_LAYOUTS = ("loads", "all")
VOLTAGE_LAYOUTS = ("none", "all", "others")
CHOICES = {
    "output_generators": LAYOUTS,
    "input_buses": INPUT_LAYOUTS,
    "voltage_outputs": VOLTAGE_LAYOUTS,
}

Choice = str | Sequence[int]  # a name, or a list of rows or of buses


@dataclass(frozen=True, eq=False)
class Scale:
    """The outer value, such as MW, = offset + factor × the network's own value."""

    offset: np.ndarray
    factor: np.ndarray

    def around(self, inner: "Scale | None") -> "Scale":
        """This scale, applied to the result of another."""
        if inner is None:
            return self
        return Scale(self.offset + self.factor * inner.offset, self.factor * inner.factor)

    def inner(self, outer: np.ndarray) -> np.ndarray:
        """The network's own values for these. One whose factor is 0 is only shifted."""
        return (outer - self.offset) / np.where(self.factor != 0, self.factor, 1.0)

    def at(self, places: np.ndarray) -> "Scale":
        return Scale(self.offset[places], self.factor[places])

    def joined(self, more: "Scale") -> "Scale":
        return Scale(np.append(self.offset, more.offset), np.append(self.factor, more.factor))


def sigmoid_slope(y: np.ndarray) -> np.ndarray:
    return expit(y) * expit(-y)


class Tail(NamedTuple):
    """What follows a last layer: a sigmoid on its `curved` values, and then an affine map."""

    curved: np.ndarray
    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def plain(cls, size: int) -> "Tail":
        """One that changes nothing."""
        return cls(np.zeros(size, bool), np.eye(size), np.zeros(size))

    def bent(self, last_layer: np.ndarray) -> np.ndarray:
        return np.where(self.curved, expit(last_layer), last_layer)

    def slopes(self, last_layer: np.ndarray) -> np.ndarray:
        return np.where(self.curved, sigmoid_slope(last_layer), 1.0)

    def of(self, last_layer: np.ndarray) -> np.ndarray:
        return self.bent(last_layer) @ self.matrix + self.offset

    def scaled(self, scale: Scale, columns: np.ndarray) -> "Tail":
        """With only these outputs, for which the scale has an entry each."""
        matrix = self.matrix[:, columns]
        offset = self.offset[columns]
        return Tail(self.curved, matrix * scale.factor, scale.offset + scale.factor * offset)


@dataclass(frozen=True)
class Evaluator:
    """The framework's own forward pass of the model that a network was read from."""

    name: str
    run: Callable[[np.ndarray], np.ndarray]  # the outputs for the inputs of one load

    def __deepcopy__(self, _: object) -> "Evaluator":
        return self

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A pickled network goes without it, as a saved one does."""
        return type(None), ()


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Layer k computes z @ weights[k] + biases[k]; a ReLU follows every layer but the last.

    `inputs` and `outputs` say how its values relate to MW: by a name from `SCALINGS`, which takes
    its numbers from the grid, or by the numbers themselves. `unit` inputs run from 0 to 1 as a load
    runs over `unit_range` times its value in the case. `record` says how it was made.

    `output_generators` says what the first outputs stand for, and `slack` which generator (12)
    sets. Both name generators by their row in the case, from 1. None leaves it to the grid.
    `input_buses` says what the inputs stand for, and `voltage_outputs` for which generators a |V|
    in p.u. follows the dispatch. An `output_layout` says all about the outputs, in place of those.
    `unread` has each output that comes from an operation which we do not read, with the reason.
    Such an output is 0 here, and can be no set-point.

    With `squash`, the outputs are that scale of the sigmoid of the last layer. A `tail` takes its
    place where some outputs have no sigmoid, or several. The two scalers lie between the network's
    own values and those that `inputs` and `outputs` describe. A `repair` acts last, on the MW.

    The last four fields come from a reader, and are not saved. `unstated` names the scalings for
    which the values here only stand in. `operations` are the model's own, which the layers here
    fold together. `float32` has them too, if the model computes in that type.
    """

    weights: Sequence[np.ndarray]
    biases: Sequence[np.ndarray]
    inputs: str | Scale = "unit"
    outputs: str | Scale = "unit"
    unit_range: tuple[float, float] = (0.6, 1.0)
    record: Mapping[str, Any] = field(default_factory=dict)
    output_generators: Choice | None = None
    slack: int | None = None
    input_buses: Choice | None = None
    squash: Scale | None = None
    input_scaler: Scale | None = None
    output_scaler: Scale | None = None
    tail: Tail | None = None
    repair: str | None = None
    voltage_outputs: Choice | None = None
    output_layout: str | None = None
    unread: Mapping[int, str] = field(default_factory=dict)
    unstated: frozenset[str] = frozenset()
    evaluator: Evaluator | None = None
    float32: Computation | None = None
    operations: Computation | None = None

    def __post_init__(self) -> None:
        for name in ("weights", "biases"):
            arrays = tuple(np.array(array, dtype=float) for array in getattr(self, name))
            object.__setattr__(self, name, arrays)
        if not self.weights or len(self.weights) != len(self.biases):
            raise InputError("a network needs at least one layer, and a bias for each")
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if weight.ndim != 2 or bias.shape != weight.shape[1:] or not weight.size:
                raise InputError(
                    f"layer {k} has weights {weight.shape} but biases {bias.shape}; the weights "
                    "must be a matrix with a row for each input and a column for each bias"
                )
            if k and len(weight) != len(self.biases[k - 1]):
                raise InputError(
                    f"layer {k} takes {len(weight)} inputs, "
                    f"and layer {k - 1} gives {len(self.biases[k - 1])}"
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise InputError(f"layer {k} holds a weight or bias that is NaN or infinite")
        require_neurons(sum(self.sizes[1:-1]))
        for name, names in CHOICES.items():
            option = f"--{name.replace('_', '-')}"
            blank = None if name == "input_buses" else 0
            choice = parsed_choice(getattr(self, name), names, option, blank)
            object.__setattr__(self, name, choice)
        if self.output_layout is not None:
            object.__setattr__(self, "output_layout", layout_of(blocks_of(self.output_layout)))
            if self.output_generators is not None or self.voltage_outputs is not None:
                raise InputError(
                    "--output-layout takes the place of --output-generators and --voltage-outputs, "
                    "and the network has one of those too"
                )
        for side, known in (("inputs", SCALINGS), ("outputs", OUTPUT_SCALINGS)):
            scale = getattr(self, side)
            if not isinstance(scale, Scale) and scale not in known:
                raise InputError(f"unknown scaling {scale!r}; choose from {', '.join(known)}")
        if self.repair is not None and self.repair not in REPAIRS:
            raise InputError(f"unknown repair {self.repair!r}; choose from {', '.join(REPAIRS)}")
        tail = self.tail
        if tail is not None:
            shapes = tail.curved.shape + tail.offset.shape, (self.sizes[-1], self.n_outputs)
            finite = np.isfinite(tail.matrix).all() and np.isfinite(tail.offset).all()
            if {*shapes} != {tail.matrix.shape} or not finite or self.squash is not None:
                raise InputError("the tail must be finite, fit the last layer, and have no squash")
        for name, scale in self.scales.items():
            size = self.sizes[0] if "input" in name else self.n_outputs
            numbers = scale.offset, scale.factor
            if any(a.shape != (size,) for a in numbers) or not np.isfinite(numbers).all():
                raise InputError(f"a scaling needs {size} finite offsets and factors")
        if not -np.inf < self.unit_range[0] < self.unit_range[1] < np.inf:
            raise InputError("the range of unit inputs must run from a lower to a higher number")

    def __repr__(self) -> str:
        return f"Network({' → '.join(map(str, self.sizes))}, {self.sparsity:.0%} zero weights)"

    @property
    def sizes(self) -> list[int]:
        return [len(self.weights[0]), *(len(bias) for bias in self.biases)]

    @property
    def n_outputs(self) -> int:
        return self.sizes[-1] if self.tail is None else self.tail.offset.size

    @cached_property
    def ending(self) -> Tail | None:
        """The `tail`, or the `squash` as one."""
        squash = self.squash
        if squash is None:
            return self.tail
        return Tail(np.ones(len(squash.offset), bool), np.diag(squash.factor), squash.offset)

    @property
    def scales(self) -> dict[str, Scale]:
        """The fields that hold a scale as numbers, by their names."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Scale)}

    @property
    def sparsity(self) -> float:
        return sum(int((w == 0).sum()) for w in self.weights) / sum(w.size for w in self.weights)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with every weight, the scaling and the layout, and with nothing else."""
        scalings: list[Any] = []
        for scale in (self.inputs, self.outputs):
            scalings += [scale.offset, scale.factor] if isinstance(scale, Scale) else [scale]
        unit_range = np.array(self.unit_range if self.inputs == "unit" else ())
        layout = [] if self.output_generators is None else [self.output_generators]
        more: list[Any] = [] if self.input_buses is None else ["input_buses", self.input_buses]
        for name in ("squash", "input_scaler", "output_scaler"):
            extra = getattr(self, name)
            if extra is not None:
                more += [name, extra.offset, extra.factor]
        more += [] if self.tail is None else ["tail", *self.tail]
        more += [] if self.repair is None else ["repair", self.repair]
        more += [] if self.voltage_outputs is None else ["voltage_outputs", self.voltage_outputs]
        more += [] if self.output_layout is None else ["output_layout", self.output_layout]
        return digest(*self.weights, *self.biases, *scalings, unit_range, *layout, *more)

    @cached_property
    def mirrors(self) -> list[np.ndarray]:
        """For each hidden neuron, an earlier one of its layer whose ẑ is its own -ẑ, or else -1.

        A leaky ReLU is such a pair, and needs only one decision: relu(-ẑ) = relu(ẑ) - ẑ.
        """
        found = []
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            partners = np.full(len(bias), -1)
            seen = dict[bytes, int]()
            for j, column in enumerate(np.vstack([weight, bias]).T):
                partners[j] = seen.get((0.0 - column).tobytes(), -1)
                if partners[j] < 0 and column[:-1].any():
                    seen[(0.0 + column).tobytes()] = j
            found.append(partners)
        return found

    @cached_property
    def passing(self) -> list[np.ndarray]:
        """For each hidden neuron, whether it is in a pair that only passes a value on.

        The next layer sees only relu(ẑ) - relu(-ẑ), so ẑ / 2 may stand in for each one's output.
        """
        found = []
        for partners, weight in zip(self.mirrors, self.weights[1:], strict=True):
            later = np.flatnonzero(partners >= 0)
            alone = np.bincount(partners[later], minlength=len(partners))[partners[later]] == 1
            later = later[alone & (weight[later] == -weight[partners[later]]).all(axis=1)]
            found.append(np.isin(np.arange(len(partners)), [later, partners[later]]))
        return found

    def pre_activations(self, x: np.ndarray) -> list[np.ndarray]:
        """ẑ of each hidden layer, then that of the last layer."""
        layers = [x @ self.weights[0] + self.biases[0]]
        for weight, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            layers.append(np.maximum(layers[-1], 0.0) @ weight + bias)
        return layers

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The output for inputs in the network's own scaling."""
        last = by_chunks(lambda rows: self.pre_activations(rows)[-1], x, sum(self.sizes))
        return last if self.ending is None else self.ending.of(last)


def parsed_choice(
    given: Choice | None, names: Sequence[str], option: str, blank: int | None = None
) -> Choice | None:
    """One of the names, or a tuple of whole numbers, which may be given as "2,3".

    Only the number `blank`, which stands for nothing, may come twice.
    """
    if given is None or (isinstance(given, str) and given in names):
        return given
    try:
        parts = given.split(",") if isinstance(given, str) else map(str, given)
        numbers = tuple(map(int, parts))
    except (TypeError, ValueError):
        numbers = ()
    named = [number for number in numbers if number != blank]
    if not numbers or len(set(named)) < len(named):
        raise InputError(
            f"{option} takes {', '.join(names)}, or distinct numbers such as 2,3; not {given!r}"
        )
    return numbers


def require_neurons(count: int) -> None:
    if count > MAX_NEURONS:
        raise InputError(f"the network has {count} hidden neurons; the limit is {MAX_NEURONS}")
