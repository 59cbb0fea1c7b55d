"""Straight pieces around a smooth curve, with finer ones where they matter."""

import heapq
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from opfcert.tuning import PIECES

Function = Callable[[np.ndarray], np.ndarray]
Name = tuple[str, int]


class Curve(NamedTuple):
    """A smooth curve that bends only one way between any two of its `knots`.

    The first and the last are its range.

    `weight` says how much an error in its value can add to the objective. Outside a range of
    the length `bending`, it is all but straight.
    """

    value: Function
    slope: Function
    knots: np.ndarray
    weight: float
    bending: float = np.inf

    def _spreads(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much the slope at each end of a piece differs from that of its chord."""
        chord = (self.value(ends) - self.value(starts)) / (ends - starts)
        return np.abs(self.slope(starts) - chord), np.abs(self.slope(ends) - chord)

    def tents(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the apex and height of a tent that covers |curve - chord|.

        The curve lies between its chord and its tangents at the ends. Any apex will do, as long
        as both sides of the tent are as steep as those tangents are against the chord.
        """
        return self._tents(self.knots[:-1], self.knots[1:])

    def _tents(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = self._spreads(starts, ends)
        share = np.clip(right / (left + right + 1e-300), 0.05, 0.95)
        height = np.maximum(left * share, right * (1 - share)) * (ends - starts)
        return starts + share * (ends - starts), height

    def looseness(self, start: float, end: float, x: float) -> float:
        """What the tent over this piece adds to the objective at x."""
        apex, height = map(float, self._tents(np.array(start), np.array(end)))
        return self.weight * float(np.interp(x, [start, apex, end], [0.0, height, 0.0]))

    def piece_at(self, x: float) -> tuple[float, float]:
        k = np.clip(np.searchsorted(self.knots, x), 1, len(self.knots) - 1)
        return float(self.knots[k - 1]), float(self.knots[k])

    def with_knots(self, more: tuple[float, ...]) -> "Curve":
        """The curve with more knots.

        It leaves out those outside its range, and those so close to another that the LP would
        suffer.
        """
        knots = self.knots.tolist()
        shortest = PIECES.min_length * min(knots[-1] - knots[0], self.bending)
        for x in more:
            if knots[0] < x < knots[-1] and min(abs(x - knot) for knot in knots) >= shortest:
                knots.insert(-1, x)
        return self._replace(knots=np.sort(knots))


def evenly_loose(curves: Mapping[Name, Curve], count: int) -> dict[Name, tuple[float, ...]]:
    """`count` knots in all, each of which halves the loosest piece."""
    heap: list[tuple[float, Name, float, float]] = []
    knots: dict[Name, tuple[float, ...]] = dict.fromkeys(curves, ())

    def add(name: Name, start: float, end: float) -> None:
        looseness = curves[name].looseness(start, end, (start + end) / 2)
        if looseness > 1e-9:
            heapq.heappush(heap, (-looseness, name, start, end))

    for name, curve in curves.items():
        for start, end in zip(curve.knots[:-1].tolist(), curve.knots[1:].tolist(), strict=True):
            add(name, start, end)
    for _ in range(count):
        if heap:
            _, name, start, end = heapq.heappop(heap)
            middle = (start + end) / 2
            knots[name] += (middle,)
            add(name, start, middle)
            add(name, middle, end)
    return knots


def closer_at(
    curves: Mapping[Name, Curve], points: Mapping[Name, float], excess: float
) -> dict[Name, tuple[float, ...]]:
    """New knots for the curves that may cause an overestimate of `excess` at these points."""
    pieces = {name: curve.piece_at(points[name]) for name, curve in curves.items()}
    loose = {name: curves[name].looseness(*pieces[name], points[name]) for name in curves}
    least = max(excess / (4 * len(curves)), PIECES.min_looseness * max(loose.values()))
    knots: dict[tuple[str, int], tuple[float, ...]] = {}
    for name in (name for name in curves if loose[name] >= least):
        x = points[name]
        start, end = pieces[name]
        near, far = (start, end) if x - start < end - x else (end, start)
        share = (x - near) / (far - near)
        # Without the second knot, the worst point would creep away from the first in tiny steps.
        new = (x, near + share**0.5 * (far - near)) if share < PIECES.near_knot else (x,)
        if len(curves[name].with_knots(new).knots) > len(curves[name].knots):
            knots[name] = new
    return knots
