"""What a model computes for one sample, as affine functions of its inputs, ReLUs and sigmoids.

Every reader runs its model on `Values` in place of numbers. ReLUs are enough for all that is
piecewise linear: a leaky ReLU is two, and a clamp is two in a row. Each operation also leaves a
step, from which `networks/float32.py` bounds its rounding.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, Union, cast

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.networks.refusals import nonlinear
from opfcert.networks import float32
from opfcert.networks.network import require_neurons

FAR = 1e6  # adding and subtracting a bound beyond this would cost the value its digits
NO_BOUND = 1e30  # exporters write the largest float where there is none
MAX_ENTRIES = 1e9  # that folding all operations may compute; a product's hundred terms count as one
MAX_HELD = 2**27  # of them at one time
Numbers = np.ndarray | float
Operand = Union["Values", Numbers]


@dataclass
class Account:
    """Small arrays can fold into large ones, and a small file can do that over and over."""

    spent: float = 0.0
    held: int = 0
    neurons: int = 0

    def spend(self, entries: float, held: int = 0) -> None:
        self.spent += entries
        self.held += held
        if self.spent > MAX_ENTRIES or (held > 0 and self.held > MAX_HELD):
            raise InputError("the model is too large: folding its operations would take too long")


@dataclass(frozen=True, eq=False)
class Source:
    """The inputs, or what a ReLU, a sigmoid or a tanh makes of the values `before` it."""

    width: int
    before: "Values | None" = None
    curve: str = ""  # the name of a sigmoid or tanh
    depth: int = 0  # the most ReLUs on a way from the inputs


class Part(NamedTuple):
    """What one source adds to some values: source @ weights, or else weights × source[rows]."""

    weights: np.ndarray
    rows: np.ndarray | None = None  # -1 for a value to which it adds nothing

    def matrix(self, source: Source) -> np.ndarray:
        if self.rows is None:
            return self.weights
        return (np.arange(source.width)[:, None] == self.rows) * self.weights

    @property
    def reached(self) -> np.ndarray:
        return np.asarray(self.weights.any(axis=0)) if self.rows is None else self.rows >= 0


Method = TypeVar("Method", bound=Callable[..., "Values"])


def _rounded_as(rule: Callable[..., float32.Bounds]) -> Callable[[Method], Method]:
    """The method is one operation of the model, whichever others we compute it from."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def recorded(values: "Values", *operands: Any) -> "Values":
            return method(values, *operands)._made_by(rule, values, *operands)

        return cast(Method, recorded)

    return decorate


class Values:
    """A vector: `bias`, plus a part from each source. No operation changes it."""

    __array_ufunc__ = None  # so that an array leaves `array + values` to us

    def __init__(self, parts: dict[Source, Part], bias: np.ndarray, account: Account):
        self.parts = {s: p for s, p in parts.items() if p.rows is None or p.reached.any()}
        self.bias = bias
        self.account = account
        self.width = len(bias)
        self._fresh = False  # whether its one part is a ReLU's output, as it is
        size = sum(part.weights.size for part in self.parts.values())
        account.spend(self.width + 1000 * len(parts), size)
        weakref.finalize(self, account.spend, 0, -size)
        self.step = float32.Step(None) if parts else float32.Step(float32.constant, [bias])

    def _made_by(self, rule: Callable[..., float32.Bounds], *operands: Any) -> "Values":
        """These values, with a record of the step that has made them.

        An operation may have returned its operand as it is.
        """
        made = self
        if any(operand is self for operand in operands):
            made = Values(self.parts, self.bias, self.account)
            made._fresh = self._fresh
        made.step = float32.Step(rule, [o.step if isinstance(o, Values) else o for o in operands])
        size = sum(o.size for o in operands if isinstance(o, np.ndarray))
        self.account.spend(0, size)
        weakref.finalize(made.step, self.account.spend, 0, -size)
        return made

    @classmethod
    def inputs(cls, width: int) -> "Values":
        require_neurons(width // 2)
        return cls.of(Source(width), Account())

    @classmethod
    def of(cls, source: Source, account: Account) -> "Values":
        part = Part(np.ones(source.width), np.arange(source.width))
        return cls({source: part}, np.zeros(source.width), account)

    @property
    def depth(self) -> int:
        return max((source.depth for source in self.parts), default=0)

    def matrix(self, source: Source) -> np.ndarray:
        """The weights of one source, as a matrix."""
        self.account.spend(3 * source.width * self.width)
        part = self.parts.get(source)
        return np.zeros((source.width, self.width)) if part is None else part.matrix(source)

    def _vector(self, constant: Numbers) -> np.ndarray:
        values = np.asarray(constant, dtype=float)
        if values.size not in (1, self.width) or any(n != 1 for n in values.shape[:-1]):
            raise InputError(f"a constant of shape {values.shape} meets {self.width} values")
        if np.isnan(values).any():
            raise InputError("a constant of the model is NaN")
        return np.broadcast_to(values.ravel(), self.width)

    def __getitem__(self, places: np.ndarray) -> "Values":
        places = np.arange(self.width)[places]
        if np.array_equal(places, np.arange(self.width)):
            return self
        require_neurons(len(places) // 2)
        parts = {}
        for source, (weights, rows) in self.parts.items():
            self.account.spend(3 * len(places) * (len(weights) if rows is None else 1))
            parts[source] = Part(weights[..., places], None if rows is None else rows[places])
        return Values(parts, self.bias[places], self.account)._made_by(float32.picked, self, places)

    @staticmethod
    def joined(pieces: Sequence["Values"]) -> "Values":
        """One after the other."""
        if len(pieces) == 1:
            return pieces[0]
        parts = {}
        account = pieces[0].account
        for source in dict.fromkeys(source for piece in pieces for source in piece.parts):
            account.spend(sum(1000 + 3 * piece.width for piece in pieces))
            each = [
                p.parts.get(source, Part(np.zeros(p.width), np.full(p.width, -1))) for p in pieces
            ]
            if all(part.rows is not None for part in each):
                parts[source] = Part(*map(np.concatenate, zip(*each, strict=True)))
            else:
                parts[source] = Part(np.hstack([piece.matrix(source) for piece in pieces]))
        bias = np.concatenate([piece.bias for piece in pieces])
        return Values(parts, bias, account)._made_by(float32.joined, *pieces)

    @_rounded_as(float32.added)
    def __add__(self, other: Operand) -> "Values":
        if not isinstance(other, Values):
            shifted = Values(self.parts, self.bias + self._vector(other), self.account)
            shifted._fresh = self._fresh
            return shifted
        if other.width != self.width:
            raise InputError(f"{self.width} values are added to {other.width}")
        both = (source for source in self.parts if source in other.parts)
        sums = {source: Part(self.matrix(source) + other.matrix(source)) for source in both}
        return Values(self.parts | other.parts | sums, self.bias + other.bias, self.account)

    @_rounded_as(float32.multiplied)
    def __mul__(self, other: Operand) -> "Values":
        if isinstance(other, Values):
            raise nonlinear("multiplies two values that both depend on the load")
        factor = self._vector(other)
        self.account.spend(3 * sum(part.weights.size for part in self.parts.values()))
        parts = {s: Part(weights * factor, rows) for s, (weights, rows) in self.parts.items()}
        return Values(parts, self.bias * factor, self.account)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Values":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Values":
        return self + -other

    def __rsub__(self, other: Numbers) -> "Values":
        return -self + other

    @_rounded_as(float32.divided)
    def __truediv__(self, other: Operand) -> "Values":
        if isinstance(other, Values):
            return other.__rtruediv__(self)
        if not self._vector(other).all():
            raise InputError("the model divides by zero")
        return self * (1 / self._vector(other))

    def __rtruediv__(self, other: Operand) -> "Values":
        raise nonlinear("divides by a value that depends on the load")

    @_rounded_as(float32.times_matrix)
    def __matmul__(self, matrix: np.ndarray) -> "Values":
        matrix = np.asarray(matrix, dtype=float)
        if matrix.ndim != 2 or len(matrix) != self.width:
            raise InputError(f"a matrix of shape {matrix.shape} meets {self.width} values")
        self.account.spend(matrix.size)
        if self._curves and np.array_equal(matrix, np.diag(np.diag(matrix))):
            return self * np.diag(matrix)
        require_neurons(matrix.shape[1])
        parts = {}
        for source, part in self.parts.items():
            if part.rows is not None and np.array_equal(part.rows, np.arange(source.width)):
                self.account.spend(matrix.size)
                parts[source] = Part(part.weights[:, None] * matrix)
            else:
                self.account.spend(source.width * matrix.shape[1] * (3 + self.width / 100))
                parts[source] = Part(self.matrix(source) @ matrix)
        return Values(parts, self.bias @ matrix, self.account)

    @_rounded_as(float32.normalised)
    def normalised(
        self, mean: Numbers, variance: Numbers, gain: Numbers, offset: Numbers
    ) -> "Values":
        """Batch normalisation as it acts after training. `variance` includes its ε."""
        if (self._vector(variance) < 0).any():
            raise InputError("a variance of the model is negative")
        return (self - self._vector(mean)) / np.sqrt(self._vector(variance)) * gain + offset

    @property
    def _curves(self) -> list[Source]:
        return [source for source in self.parts if source.curve]

    def _activated(self, curve: str = "") -> "Values":
        hidden = list(self._curves)
        if hidden:
            source = hidden[0]
            raise InputError(
                f"the model has a hidden {source.curve}; it is supported only on the outputs, "
                "where no other activation may follow it"
            )
        if not curve:
            self.account.neurons += self.width
            require_neurons(self.account.neurons)
        after = Values.of(Source(self.width, self, curve, self.depth + (not curve)), self.account)
        after._fresh = not curve
        return after

    def _relus(self, *groups: tuple[np.ndarray, float, Numbers, Numbers]) -> "Values":
        """Each group is (which, sign, shift, gain). For each value x that `which` picks, it adds
        gain × relu(sign × x + shift) to that value's result. The first has all, and the gain 1."""
        taken = [group for group in groups if group[0].any()]
        before = [(self * sign + shift)[which] for which, sign, shift, _ in taken]
        after = Values.joined(before)._activated()
        if len(taken) == 1:
            return after
        self.account.spend(3 * after.width * self.width)
        rows = [(np.flatnonzero(g[0])[:, None] == np.arange(self.width)) * g[3] for g in taken]
        return after @ np.vstack(rows)

    @_rounded_as(float32.leaky)
    def leaky(self, slope: Operand) -> "Values":
        """relu(x) - slope × relu(-x)."""
        if isinstance(slope, Values):
            return self * slope
        slope = self._vector(slope)
        every = np.ones(self.width, dtype=bool)
        if not slope.any():
            return self.relu()
        return self._relus((every, 1.0, 0.0, 1.0), (slope != 0, -1.0, 0.0, -slope))

    def relu(self) -> "Values":
        return self.at_least(0.0)

    def _kept_by_curves(self, bound: np.ndarray) -> np.ndarray:
        """The values that only sigmoids move, and never below the bound."""
        least = self.bias
        curved = np.zeros(self.width, dtype=bool)
        for source, part in self.parts.items():
            if source.curve:
                least = least + np.minimum(np.atleast_2d(part.weights), 0.0).sum(axis=0)
                curved |= part.reached
            else:
                least = np.where(part.reached, -np.inf, least)
        return curved & (least >= bound)

    @_rounded_as(float32.larger)
    def at_least(self, bound: Operand) -> "Values":
        """bound + relu(x - bound). For a far bound it is x + relu(bound - x) instead."""
        if isinstance(bound, Values):
            return bound + (self - bound).relu()
        bound = self._vector(bound)
        every = np.ones(self.width, dtype=bool)
        bounded = bound > -NO_BOUND
        kept = self._kept_by_curves(bound)
        if not (bounded & ~kept).any() or (self._fresh and not (self.bias.any() or bound.any())):
            return self
        if kept.any():
            both = Values.joined([self[kept], self[~kept].at_least(bound[~kept])])
            return both[np.argsort(np.argsort(~kept, kind="stable"))]
        far = np.abs(bound) > FAR
        near = np.where(far, 0.0, bound)
        groups = (every, 1.0, -near, 1.0), (far, -1.0, 0.0, -1.0), (far & bounded, -1.0, bound, 1.0)
        return self._relus(*groups) + near

    @_rounded_as(float32.smaller)
    def at_most(self, bound: Operand) -> "Values":
        if isinstance(bound, Values) or (self._vector(bound) < NO_BOUND).any():
            return -(-self).at_least(-bound)
        return self

    def clamp(self, low: Operand | None, high: Operand | None) -> "Values":
        return self.at_least(-np.inf if low is None else low).at_most(
            np.inf if high is None else high
        )

    @_rounded_as(float32.sigmoid)
    def sigmoid(self) -> "Values":
        return self._activated("sigmoid")

    @_rounded_as(float32.tanh)
    def tanh(self) -> "Values":
        """2 sigmoid(2 x) - 1."""
        return (self * 2.0)._activated("tanh") * 2.0 - 1.0


def extreme(largest: bool, *operands: Operand) -> Values:
    """The largest or the smallest of these, of which at least one is no constant."""
    found = next(operand for operand in operands if isinstance(operand, Values))
    for other in [operand for operand in operands if operand is not found]:
        found = found.at_least(other) if largest else found.at_most(other)
    return found
