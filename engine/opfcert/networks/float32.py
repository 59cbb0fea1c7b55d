"""How far float32 can move a model's outputs, for all inputs between two ends.

A Network folds a model's operations into layers, which round differently. So a reader also records
each operation as the model runs it, and the rule for that operation bounds its rounding. The rules
follow Higham, "Accuracy and Stability of Numerical Algorithms" (2002), chapter 3. They hold if

- each operation is rounded to nearest, or a product is fused with the sum that it enters;
- the terms of a sum are added in any order;
- a sigmoid or tanh is off by at most CURVE_ERROR, and never leaves its range.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit

from opfcert.errors import InputError
from opfcert.tolerances import CURVE_ERROR, FLOAT32_ROUNDING, FLOAT32_UNDERFLOW

SCALING_ROUNDINGS = 4  # of a factor, of its reciprocal or root, and of the product
NORMALISING_ROUNDINGS = 16  # in whichever order a library takes the root, the gain and the offset


def relative_error(roundings: np.ndarray | int) -> np.ndarray:
    """What so many roundings in a row can build up."""
    return np.asarray(roundings * FLOAT32_ROUNDING / (1 - roundings * FLOAT32_ROUNDING))


def _nearest(numbers: np.ndarray) -> np.ndarray:
    return np.asarray(numbers).astype(np.float32).astype(float)


class Bounds(NamedTuple):
    """Where some values lie.

    The exact one and the computed one both lie from `low` to `high`, and differ by at most `error`.

    A sum stays **open** while more terms may join it, because the order of its additions is not
    known. The three fields then leave out its `roundings`, and `terms` adds up the terms' sizes.
    """

    low: np.ndarray
    high: np.ndarray
    error: np.ndarray
    terms: np.ndarray
    roundings: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, error: np.ndarray) -> "Bounds":
        """Bounds on values that are no open sums."""
        size = np.maximum(np.abs(low), np.abs(high))
        return cls(low, high, np.fmin(error, high - low), size, np.zeros(len(low)))

    def closed(self) -> "Bounds":
        """Rounding keeps the order of numbers, so after just one the ends can be rounded too."""
        once = self.roundings == 1
        terms = np.where(once, np.maximum(np.abs(self.low), np.abs(self.high)), self.terms)
        added = relative_error(self.roundings) * terms + FLOAT32_UNDERFLOW * self.roundings
        low = np.where(once, np.minimum(self.low, _nearest(self.low)), self.low - added)
        high = np.where(once, np.maximum(self.high, _nearest(self.high)), self.high + added)
        return Bounds.of(low, high, self.error + added)

    def where(self, chosen: np.ndarray, others: "Bounds") -> "Bounds":
        pairs = zip(self, others, strict=True)
        return Bounds(*(np.where(chosen, ours, theirs) for ours, theirs in pairs))


Operand = Bounds | np.ndarray | float
Rule = Callable[..., Bounds]  # one of the functions below; it also names the operation
T = TypeVar("T")


def _each(numbers: np.ndarray | float, values: Bounds) -> np.ndarray:
    return np.broadcast_to(np.asarray(numbers, float).ravel(), values.low.shape)


def constant(numbers: np.ndarray) -> Bounds:
    """The model may hold it in float64, and round it only when it is used."""
    rounded = _nearest(numbers)
    low, high = np.minimum(numbers, rounded), np.maximum(numbers, rounded)
    return Bounds.of(low, high, np.where(low == high, 0.0, high - low))


def _beside(values: Bounds, other: Operand) -> Bounds:
    return other if isinstance(other, Bounds) else constant(_each(other, values))


def picked(values: Bounds, places: np.ndarray) -> Bounds:
    return Bounds(*(part[places] for part in values))


def joined(*pieces: Bounds) -> Bounds:
    return Bounds(*map(np.concatenate, zip(*pieces, strict=True)))


def added(values: Bounds, other: Operand) -> Bounds:
    other = _beside(values, other)
    total = Bounds(*map(np.add, values, other))
    return total._replace(roundings=total.roundings + (other.terms != 0))


def _scaled(values: Bounds, factor: np.ndarray, as_computed: list[np.ndarray]) -> Bounds:
    """`as_computed` has the factors that the model may use in place of the exact one."""
    is_exact = np.isin(np.frexp(np.abs(factor))[0], (0.0, 0.5))  # 0, or a power of two
    roundings = SCALING_ROUNDINGS * ~is_exact
    # A dense layer may scale its terms one by one, so a sum of several stays open.
    ends = np.sort([values.low * factor, values.high * factor], axis=0)
    still_open = Bounds(
        ends[0],
        ends[1],
        np.abs(factor) * values.error,
        np.abs(factor) * values.terms,
        values.roundings + roundings,
    )
    before = values.closed()
    products = [end * each for end in (before.low, before.high) for each in (factor, *as_computed)]
    products += [_nearest(product) for product in products]
    error = np.abs(factor) * (before.error + relative_error(roundings) * before.terms)
    after = Bounds.of(np.min(products, 0), np.max(products, 0), error + FLOAT32_UNDERFLOW)
    return still_open.where(is_exact | (values.roundings > 1), after)


def multiplied(values: Bounds, factor: np.ndarray | float) -> Bounds:
    factor = _each(factor, values)
    return _scaled(values, factor, [_nearest(factor)])


def divided(values: Bounds, divisor: np.ndarray | float) -> Bounds:
    """A library may multiply by the reciprocal instead."""
    divisor = _each(divisor, values)
    reciprocals = [1 / _nearest(divisor), _nearest(1 / _nearest(divisor)), _nearest(1 / divisor)]
    return _scaled(values, 1 / divisor, reciprocals)


def times_matrix(values: Bounds, matrix: np.ndarray) -> Bounds:
    before = values.closed()
    sizes = np.abs(matrix)
    rising = np.maximum(matrix, 0.0)
    falling = np.minimum(matrix, 0.0)
    counts = np.count_nonzero(matrix, axis=0)
    sums = Bounds(
        before.low @ rising + before.high @ falling,
        before.high @ rising + before.low @ falling,
        before.error @ sizes,
        before.terms @ sizes,
        counts + 1.0,  # the additions, a product, and its weight
    )
    products = multiplied(picked(before, sizes.argmax(axis=0)), matrix.sum(axis=0))
    return products.where(counts <= 1, sums)


def normalised(values: Bounds, mean: Any, variance: Any, gain: Any, offset: Any) -> Bounds:
    before = values.closed()
    mean, variance, gain, offset = (_each(x, before) for x in (mean, variance, gain, offset))
    factor = gain / np.sqrt(variance)
    low, high = np.sort([(end - mean) * factor + offset for end in before[:2]], axis=0)
    terms = np.abs(factor) * (before.terms + np.abs(mean)) + np.abs(offset)
    own = relative_error(NORMALISING_ROUNDINGS) * terms + FLOAT32_UNDERFLOW
    return Bounds.of(low - own, high + own, np.abs(factor) * before.error + own)


def larger(values: Bounds, other: Operand) -> Bounds:
    """Taking the larger of two numbers rounds nothing."""
    a = values.closed()
    b = _beside(values, other)
    b = b.closed() if isinstance(other, Bounds) else b
    either = np.maximum(a.error, b.error)
    error = np.select([a.low >= b.high, b.low >= a.high], [a.error, b.error], either)
    return Bounds.of(np.maximum(a.low, b.low), np.maximum(a.high, b.high), error)


def smaller(values: Bounds, other: Operand) -> Bounds:
    negated = multiplied(other, -1.0) if isinstance(other, Bounds) else -np.asarray(other, float)
    return multiplied(larger(multiplied(values, -1.0), negated), -1.0)


def leaky(values: Bounds, slope: np.ndarray | float) -> Bounds:
    """Only one of its two parts is not 0, so adding them rounds nothing."""
    before = values.closed()
    slope = _each(slope, values)
    above, below = larger(before, 0.0), multiplied(smaller(before, 0.0), slope).closed()
    rounding = relative_error(SCALING_ROUNDINGS) * below.terms + FLOAT32_UNDERFLOW
    error = np.maximum(np.abs(slope), 1.0) * before.error + rounding
    return Bounds.of(above.low + below.low, above.high + below.high, error)


def sigmoid(values: Bounds) -> Bounds:
    before = values.closed()
    steepest = np.clip(0.0, before.low, before.high)
    error = expit(steepest) * expit(-steepest) * before.error + CURVE_ERROR
    low = np.maximum(expit(before.low) - CURVE_ERROR, 0.0)
    return Bounds.of(low, np.minimum(expit(before.high) + CURVE_ERROR, 1.0), error)


def tanh(values: Bounds) -> Bounds:
    """It is 2 sigmoid(2 x) - 1."""
    half = sigmoid(multiplied(values, 2.0))
    return Bounds.of(2 * half.low - 1, 2 * half.high - 1, 2 * half.error)


@dataclass(frozen=True, eq=False)
class Step:
    """One operation, as a reader records it. An operand is an earlier step or a constant."""

    rule: Rule | None  # None for the model's inputs
    operands: Sequence[Any] = ()


class _Result(NamedTuple):
    """An operand that stands for the result of the step in this place."""

    place: int


@dataclass(frozen=True, eq=False)
class Computation:
    """The steps that lead to a model's outputs, each after those that it needs."""

    steps: Sequence[Step]

    @classmethod
    def ending_in(cls, last: Step) -> "Computation":
        places: dict[Step, _Result] = {}
        steps: list[Step] = []
        waiting = [last]
        while waiting:
            step = waiting[-1]
            needed = [o for o in step.operands if isinstance(o, Step) and o not in places]
            if needed:
                waiting += needed
            elif waiting.pop() not in places:
                places[step] = _Result(len(steps))
                operands = [places[o] if isinstance(o, Step) else o for o in step.operands]
                steps.append(Step(step.rule, operands))
        return cls(steps)

    def run(self, inputs: T, apply: Callable[[int, Rule, list[Any]], T]) -> T:
        """The model's outputs, as `apply` computes each step from its place, rule and operands."""
        results: list[T] = []
        for place, step in enumerate(self.steps):
            operands = [results[o.place] if type(o) is _Result else o for o in step.operands]
            results.append(inputs if step.rule is None else apply(place, step.rule, operands))
        return results[-1]

    def outputs(self, inputs: Bounds) -> Bounds:
        with np.errstate(over="ignore", invalid="ignore"):
            found = self.run(_in_range(inputs), lambda _, rule, given: _in_range(rule(*given)))
            return found.closed()


def _in_range(values: Bounds) -> Bounds:
    if not values.terms.max(initial=0.0) < np.finfo(np.float32).max / 2:
        raise InputError(
            "the model may overflow in float32; if you run it in float64, say so with --float64"
        )
    return values
