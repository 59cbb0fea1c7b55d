"""Cheap bounds through a repair layer, in the terms of `repair_pieces.py`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.networks.predictor import Predictor
from opfcert.networks.repairs import Proportional, Shifted
from opfcert.power.domain import Domain
from opfcert.search.lp.simplex import UnitLP
from opfcert.tolerances import (
    AMPLE_ROUNDING,
    FEW_ROUNDINGS,
    MIN_ROOM_MW,
    ROUNDING,
    SHIFT_ROUNDING_MW,
)

OUTWARD = np.array([-1.0, 1.0])


def demand_ends(predictor: Predictor, domain: Domain) -> np.ndarray:
    """Proven. The proportional repair has no finite η at a demand that no dispatch exceeds."""
    grid = predictor.grid
    inputs = domain.inputs
    ways = np.outer(OUTWARD, np.ones(grid.n_load))
    most = domain.span(ways)[1]
    if len(domain.limit):
        rows, low, high = inputs.rows
        lp = UnitLP.of(rows, np.append(inputs.lower, low), np.append(inputs.upper, high))
        most = np.minimum(most, lp.bound_each(domain.on_inputs(ways), np.full(2, -np.inf), Clock()))
    ends = OUTWARD * (most + ROUNDING * np.abs(most)) + grid.shunt_mw.sum()
    least = grid.gen_min.sum()
    capacity = grid.gen_max.sum()
    if (
        isinstance(predictor.repair, Proportional)
        and min(ends[0] - least, capacity - ends[1]) < MIN_ROOM_MW
    ):
        raise InputError(
            f"--repair proportional needs a demand strictly between {least:g} and {capacity:g} MW, "
            f"which the generators can make, and the domain has {ends[0]:.8g} to {ends[1]:.8g} MW; "
            "narrow it, with --load-range or --max-total-load"
        )
    return ends


class Side(NamedTuple):
    """A shortfall (sign 1), or a surplus (-1). Its way u is sign × (limit - p)."""

    sign: float
    limit: np.ndarray
    way_ends: np.ndarray
    room_ends: np.ndarray  # of H - S, which is sign × (Σ limit - demand)
    most: float  # of S

    def highest_average(self, weights: np.ndarray) -> np.ndarray:
        """An upper bound on weights·u / max(Σ u, the least room), for each row.

        For a given Σ u, the highest weights take all that they can. The ratio then peaks where one
        of them is full.
        """
        low, high = self.way_ends
        least = self.room_ends[0]
        order = np.argsort(-weights, axis=1)
        sorted_weights = np.take_along_axis(weights, order, axis=1)
        lengths = (high - low)[order]
        totals = low.sum() + np.cumsum(np.pad(lengths, ((0, 0), (1, 0))), axis=1)
        totals_before = totals[:, :-1]
        start = weights @ low
        gains = start[:, None] + np.cumsum(
            np.pad(sorted_weights * lengths, ((0, 0), (1, 0))), axis=1
        )
        at_least = start + (sorted_weights * np.clip(least - totals_before, 0, lengths)).sum(axis=1)
        best = np.maximum((gains / np.maximum(totals, least)).max(axis=1), at_least / least)
        return best + AMPLE_ROUNDING * np.abs(weights) @ np.abs(self.way_ends).max(axis=0) / least

    def averages(self, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Ends of ρ - centre. They also hold where S is 0, with the room in the place of H."""
        ends = [sign * self.highest_average(sign * (weights - centre[:, None])) for sign in OUTWARD]
        return np.array([np.minimum(ends[0], 0.0), np.maximum(ends[1], 0.0)])


@dataclass(frozen=True, eq=False)
class RepairBounds:
    """What follows from proven ends of each p, of the demand, and of the shortfall."""

    repair: Proportional | Shifted
    slack: int
    ends: np.ndarray
    demand: np.ndarray
    shortfall: np.ndarray

    @cached_property
    def sides(self) -> list[Side]:
        sides = []
        for sign, limit in ((1.0, self.repair.most), (-1.0, self.repair.least)):
            ways = np.sort(sign * (limit - self.ends), axis=0)
            rooms = np.sort(sign * (limit.sum() - self.demand))
            sides.append(Side(sign, limit, ways, rooms, (sign * self.shortfall).max()))
        return [side for side in sides if side.most > 0]

    @cached_property
    def unserved(self) -> np.ndarray:
        """The ends of what (12) adds to the slack."""
        return self.demand - np.clip(self.demand, self.repair.least.sum(), self.repair.most.sum())

    @cached_property
    def shifts(self) -> np.ndarray:
        """The higher p is, and the lower the demand, the lower is s."""
        assert isinstance(self.repair, Shifted)
        ends = self.repair.shift(self.ends[::-1], self.demand[:, None])[:, 0]
        return np.sort(ends) + OUTWARD * (
            SHIFT_ROUNDING_MW + AMPLE_ROUNDING * np.abs(self.ends).max()
        )

    @cached_property
    def dispatch_ends(self) -> np.ndarray:
        if isinstance(self.repair, Shifted):
            ends = np.clip(self.ends + self.shifts[:, None], self.repair.least, self.repair.most)
            ends[:, self.slack] += self.unserved
        else:
            shares = ((side.most / (side.most + side.room_ends[0]), side) for side in self.sides)
            moved = [self.ends + eta * (side.limit - self.ends) for eta, side in shares]
            each = np.vstack([self.ends, *moved])
            ends = np.array([each.min(axis=0), each.max(axis=0)])
        return ends + OUTWARD[:, None] * FEW_ROUNDINGS * (1 + np.abs(ends))

    def prices(self, weights: np.ndarray) -> np.ndarray:
        """For each row, the ends of what one more MW of demand can add to weights·p̂_g."""
        if isinstance(self.repair, Shifted):
            moving = (self.repair.least < self.repair.most) | (
                np.arange(weights.shape[1]) == self.slack
            )
            return np.array([weights[:, moving].min(axis=1), weights[:, moving].max(axis=1)])
        sizes = self.repair.most - self.repair.least
        centre = weights @ sizes / sizes.sum()
        each = np.vstack([0 * centre, *(side.averages(weights, centre) for side in self.sides)])
        return centre + np.array([each.min(axis=0), each.max(axis=0)])

    def gains(self, weight_ends: np.ndarray) -> np.ndarray:
        """The ends of what one MW of each p can add, if the weights lie between these two rows."""
        spread = np.ptp(weight_ends, axis=0).max() / 2
        if isinstance(self.repair, Proportional):  # some ways may be negative
            back = (np.minimum(s.way_ends[0], 0).sum() / s.room_ends[0] for s in self.sides)
            spread *= 1 - 2 * min(back, default=0.0)
        prices = self.prices(weight_ends.mean(axis=0, keepdims=True))[:, 0] + OUTWARD * spread
        return np.array(
            [np.minimum(weight_ends[0] - prices[1], 0), np.maximum(weight_ends[1] - prices[0], 0)]
        )

    def bound(
        self, weights: np.ndarray, before: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """An upper bound on weights·p̂_g and a rest, for each row.

        `before` is given some weights on p and a price, and bounds their sum with the price times
        the demand, and that rest.
        """
        prices = self.prices(weights)
        outside = np.zeros(weights.shape[1])
        if isinstance(self.repair, Shifted):  # it first clamps p
            outside = np.abs(
                self.ends - np.clip(self.ends, self.repair.least, self.repair.most)
            ).max(axis=0)
        net = [weights - price[:, None] for price in prices]
        linear = np.maximum(
            *(before(w, price) + np.abs(w) @ outside for w, price in zip(net, prices, strict=True))
        )
        # Since p̂_g meets the demand, any price will do here.
        for price in (0 * prices[0], prices.mean(axis=0)):
            terms = (weights - price[:, None]) * self.dispatch_ends[:, None]
            by_ends = terms.max(axis=0).sum(axis=1) + FEW_ROUNDINGS * np.abs(terms).max(axis=0).sum(
                axis=1
            )
            linear = np.minimum(linear, by_ends + before(0 * weights, price))
        return linear
