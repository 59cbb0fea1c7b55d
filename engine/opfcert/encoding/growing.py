"""Piecewise linear functions on top of a network, as further ReLUs of its encoding."""

import copy
from collections.abc import Sequence
from functools import reduce

import numpy as np

from opfcert.encoding.relus import Encoding
from opfcert.tolerances import ROOF_ROUNDING


class Growing:
    """A form is a row of slopes on the variables, and last a constant. There is `room` in it for
    that many further ReLUs."""

    def __init__(self, encoding: Encoding, room: int):
        self._encoding = encoding
        self._size = encoding.slope.shape[1]
        slopes = np.pad(encoding.output_slope, ((0, 0), (0, room)))
        self.outputs = np.column_stack([slopes, encoding.output_offset])
        self.one = np.eye(1, self._size + room + 1, self._size + room)[0]
        self.total_load = np.pad(encoding.total_load, (0, len(self.one) - encoding.n_inputs))
        self.last_input = np.eye(1, len(self.one), encoding.n_inputs - 1)[0]
        none = np.zeros((0, len(self.one)))
        self._relus = [none]
        self._ends = [np.zeros((2, 0))]
        self._roofs = [none]
        self._roof_of = [encoding.roof_of]

    def curve(
        self,
        y: np.ndarray,
        knots: np.ndarray,
        heights: np.ndarray,
        unit: tuple[np.ndarray, float] | None = None,
        roofed: bool = True,
    ) -> np.ndarray:
        """The function of the form y that has heights[i] at knots[i]. A height may be a row.

        If there are more than two knots, the first and the last must be proven bounds on y. Each
        inner knot is a ReLU, z = relu(y - knot). As a function of the knot, z is convex, and roofs
        that say so make the LP relaxation of the function its convex hull. A function that is
        concave in the objective needs none.

        A `unit` is a positive form u with an upper bound. It gives u times the function of y / u.
        """
        one, most = unit or (self.one, 1.0)
        count = len(knots) - 2
        lengths = np.diff(knots)
        if self._size + count >= len(one):
            raise ValueError("there is no room for more ReLUs")
        z = np.vstack([y - knots[0] * one, np.eye(count, len(one), self._size), 0 * one])
        self._relus.append(y - knots[1:-1, None] * one)
        self._ends.append(most * (knots[[0, -1], None] - knots[1:-1]))
        if count > 1 and roofed:
            share = (lengths[1:] / (lengths[1:] + lengths[:-1]))[:, None]
            roof = z[1:-1] - share * z[:-2] - (1 - share) * z[2:]
            self._roofs.append(roof - ROOF_ROUNDING * most * np.abs(knots).max() * self.one)
            self._roof_of.append(self._size - self._encoding.n_inputs + np.arange(count))
        self._size += count
        rises = np.diff(np.diff(heights.T) / lengths, prepend=0.0)
        return np.multiply.outer(heights[0], one) + rises @ z[:-1]

    def clamp(
        self, y: np.ndarray, ends: Sequence[float] | np.ndarray, low: float, high: float
    ) -> np.ndarray:
        """Clamp a form that lies between the two `ends`, and return the result as a form."""
        room = 1e-3 * (ends[1] - ends[0]) + 1e-6  # so that no piece is tiny
        inner = [x for x in sorted({low, high}) if ends[0] < x < ends[1] and low < high]
        if not inner and (low == high or ends[1] <= low or ends[0] >= high):
            return (low if ends[1] <= low else high) * self.one
        knots = np.array([ends[0] - room, *inner, ends[1] + room])
        heights = np.clip(
            knots, low if low in inner else -np.inf, high if high in inner else np.inf
        )
        return self.curve(y, knots, heights)

    def finished(self, outputs: np.ndarray) -> Encoding:
        old = self._encoding
        size = self._size
        new = copy.copy(old)
        grow = ((0, 0), (0, size - old.slope.shape[1]))
        relus = np.vstack(self._relus)
        roofs = np.vstack(self._roofs)
        low, high = np.hstack(self._ends)
        new.slope = np.vstack([np.pad(old.slope, grow), relus[:, :size]])
        new.offset = np.append(old.offset, relus[:, -1])
        new.low, new.high = np.append(old.low, low), np.append(old.high, high)
        new.output_slope = outputs[:, :size]
        new.output_offset = outputs[:, -1]
        new.roof_slope = np.vstack([np.pad(old.roof_slope, grow), roofs[:, :size]])
        new.roof_limit = np.append(old.roof_limit, -roofs[:, -1])
        new.roof_of = np.concatenate(self._roof_of)
        return new


def bent(encoding: Encoding, pieces: Sequence[tuple[np.ndarray, np.ndarray]]) -> Encoding:
    """Each new output is a sum of functions, one of each present output, by knots and heights."""
    growing = Growing(encoding, sum(len(knots) - 2 for knots, _ in pieces))
    each = zip(growing.outputs, pieces, strict=True)
    return growing.finished(reduce(np.add, (growing.curve(y, *function) for y, function in each)))
