"""A repair layer in a program. p is the network's own dispatch.

`shift` is exact. Its s is one more input, and a dispatch that misses the demand pays a price at
which the true s is always best.

`proportional` adds S × ρ to weights·p. S is the shortfall, and ρ = weights·u / H is an average
of the weights, by each generator's way u to its limit, with H = Σ u. With η = S / H, that is
H [(η + κρ)² - (η - κρ)²] / 4κ for any κ > 0. Chords lie above the first parabola and tangents
below the second. Times H, their pieces are linear in p. A surplus is the same, mirrored.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfcert.encoding.growing import Growing
from opfcert.encoding.pieces import Curve, Name
from opfcert.encoding.relus import Encoding
from opfcert.encoding.repair_bounds import RepairBounds, Side
from opfcert.networks.repairs import Proportional, Shifted
from opfcert.tolerances import AMPLE_ROUNDING


class Product(NamedTuple):
    """S × ρ of one side and one row of weights."""

    side: Side
    weights: np.ndarray  # on u, less the centre
    centre: float
    ends: np.ndarray  # of ρ - centre
    kappa: float

    def points(self, p: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """Where these outputs and this demand lie on the two parabolas."""
        sign = self.side.sign
        limit = self.side.limit
        short = np.maximum(sign * (demand - p.sum(axis=-1)), 0.0)
        total = short + sign * (limit.sum() - demand)
        average = sign * (limit - p) @ self.weights
        return np.array([short + self.kappa * average, short - self.kappa * average]) / total

    def parabolas(self) -> list[Curve]:
        side = self.side
        reach = self.kappa * self.ends
        eta = side.most / (side.most + side.room_ends[0])
        weight = side.room_ends.mean() / self.kappa / 4
        ranges = (
            ends + np.array([-AMPLE_ROUNDING, eta + AMPLE_ROUNDING])
            for ends in (reach, -reach[::-1])
        )
        return [Curve(np.square, lambda x: 2 * x, ends, weight) for ends in ranges]

    def form(
        self,
        growing: Growing,
        p: np.ndarray,
        short: np.ndarray,
        demand: np.ndarray,
        knots: list[np.ndarray],
    ) -> np.ndarray:
        side = self.side
        one = growing.one
        chords, touching = knots
        cap = (self.centre + self.ends[1]) * short  # which is exact on the other side
        if not len(chords):
            return cap
        total = short + side.sign * (side.limit.sum() * one - demand), side.most + side.room_ends[1]
        average = self.kappa * side.sign * (self.weights @ side.limit * one - self.weights @ p)
        above = growing.curve(short + average, chords, chords**2, total)
        corners = np.concatenate([touching[:1], (touching[1:] + touching[:-1]) / 2, touching[-1:]])
        heights = np.append(touching[0], touching) * np.append(touching, touching[-1])
        below = growing.curve(short - average, corners, heights, total, roofed=False)
        error = total[1] * sum(np.diff(at).max() ** 2 for at in knots) / 16 / self.kappa
        spare = cap - self.centre * short - (above - below) / 4 / self.kappa
        return cap - growing.clamp(spare, (-error, np.ptp(self.ends) * side.most), 0.0, np.inf)


@dataclass(frozen=True, eq=False)
class RepairPieces:
    """Forms for each row of weights·p̂_g. `usual` holds some p and demands, to fit the pieces to."""

    bounds: RepairBounds
    weights: np.ndarray
    usual: tuple[np.ndarray, np.ndarray]

    def _product(self, side: Side, weights: np.ndarray) -> Product:
        weights = side.sign * weights
        p, demand = self.usual
        rough = Product(side, weights, 0.0, np.zeros(2), 1.0).points(p, demand)
        eta = (rough[0] + rough[1]) / 2
        average = (rough[0] - rough[1]) / 2
        centre = np.median(average, keepdims=True)
        ends = side.averages(weights[None], centre)[:, 0]
        kappa = (np.ptp(eta) + 0.02) / (np.ptp(average) + 0.02 * np.ptp(ends) + 1e-100)
        return Product(side, weights - centre, float(centre[0]), ends, kappa)

    @cached_property
    def _products(self) -> list[list[Product]]:
        sides = self.bounds.sides if isinstance(self.bounds.repair, Proportional) else []
        return [[self._product(side, row) for side in sides] for row in self.weights]

    @cached_property
    def _curved(self) -> dict[int, Product]:
        each = enumerate(product for row in self._products for product in row)
        return {
            k: product for k, product in each if np.ptp(product.ends) * product.side.most > 1e-9
        }

    @property
    def curves(self) -> dict[Name, Curve]:
        return {
            (kind, k): curve
            for k, product in self._curved.items()
            for kind, curve in zip(("sum", "difference"), product.parabolas(), strict=True)
        }

    def points(self, p: np.ndarray, demand: np.ndarray) -> dict[Name, np.ndarray]:
        return {
            (kind, k): point
            for k, product in self._curved.items()
            for kind, point in zip(("sum", "difference"), product.points(p, demand), strict=True)
        }

    def _proportional(
        self, growing: Growing, p: np.ndarray, demand: np.ndarray, curves: Mapping[Name, Curve]
    ) -> np.ndarray:
        shortfall = demand - p.sum(axis=0)
        rows = self.weights @ p
        short = growing.clamp(shortfall, self.bounds.shortfall, 0.0, np.inf)
        for k, product in enumerate(product for row in self._products for product in row):
            knots = [
                curves[kind, k].knots if k in self._curved else np.zeros(0)
                for kind in ("sum", "difference")
            ]
            own = short if product.side.sign > 0 else short - shortfall
            rows[k // len(self.bounds.sides)] += product.form(growing, p, own, demand, knots)
        return rows

    def _shifted(
        self, growing: Growing, p: np.ndarray, demand: np.ndarray, prices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        bounds = self.bounds
        least = self.bounds.repair.least
        most = self.bounds.repair.most
        ends = bounds.ends + bounds.shifts[:, None]
        each = zip(p + growing.last_input, ends.T, least, most, strict=True)
        dispatch = np.array([growing.clamp(*one) for one in each])
        served = growing.clamp(demand, bounds.demand, least.sum(), most.sum())
        missing = served - dispatch.sum(axis=0)
        reach = bounds.demand - bounds.unserved - np.clip(ends, least, most).sum(axis=1)[::-1]
        price = prices[1] * missing - np.ptp(prices) * growing.clamp(missing, reach, 0.0, np.inf)
        dispatch[bounds.slack] += demand - served
        return self.weights @ dispatch, price

    def applied(
        self,
        encoding: Encoding,
        curves: Mapping[Name, Curve],
        shunt_mw: float,
        prices: np.ndarray,
        ends: np.ndarray | None,
    ) -> Encoding:
        """Add the repair to an encoding of the outputs p and one more.

        The new outputs are the rows and that one. At some point for each load, no row lies below
        its true value, and the last output is as it was.

        `prices` are the ends of the objective's slopes in p̂_g. No row exceeds its upper `ends`.
        """
        shifted = isinstance(self.bounds.repair, Shifted)
        if shifted:
            encoding = encoding.with_input(*self.bounds.shifts)
        room = sum(len(curves[name].knots) for name in self.curves)
        growing = Growing(encoding, room + 3 * len(self.weights) + 2 * self.weights.shape[1] + 3)
        p = growing.outputs[:-1]
        last = growing.outputs[-1]
        demand = growing.total_load + shunt_mw * growing.one
        if shifted:
            rows, price = self._shifted(growing, p, demand, prices)
            return growing.finished(np.vstack([rows, last + price]))
        rows = self._proportional(growing, p, demand, curves)
        for k, (low, high) in enumerate(() if ends is None else ends.T):
            most = high + sum(
                np.ptp(product.ends) * product.side.most for product in self._products[k]
            )
            rows[k] = growing.clamp(rows[k], (low, most), -np.inf, high)
        return growing.finished(np.vstack([rows, last]))
