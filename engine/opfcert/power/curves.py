"""The generators' costs: linear, or convex with a parabola or straight pieces for each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfcert.digest import digest
from opfcert.tolerances import TIE


class Segments(NamedTuple):
    """Each generator as a sum of units without kinks. Unit k costs linear·x + quadratic·x².

    Costs are convex, so an optimum fills a generator's segments in their order.
    """

    owner: np.ndarray
    least_mw: np.ndarray
    most_mw: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def dispatch(self, outputs: np.ndarray) -> np.ndarray:
        """Add up each generator's segments, along the last axis."""
        return np.add.reduceat(outputs, np.unique(self.owner, return_index=True)[1], axis=-1)


@dataclass(frozen=True, eq=False)
class LinearCosts:
    """The paper's costs, c·p. It answers the same questions as `Curves`."""

    linear: np.ndarray

    @property
    def tie_price(self) -> float:
        """In $/MWh: prices that differ by no more are the same; see `tolerances.py`."""
        return TIE * float(np.abs(self.linear).max())

    def marginal(self, dispatch: np.ndarray) -> np.ndarray:
        """Each generator's cost of one more MW."""
        return np.broadcast_to(self.linear, dispatch.shape)

    def extra(self, dispatch: np.ndarray, optimal: np.ndarray) -> np.ndarray:
        """What one dispatch costs more than another, in $/h."""
        return (dispatch - optimal) @ self.linear

    def total(self, dispatch: np.ndarray) -> np.ndarray:
        return dispatch @ self.linear


@dataclass(frozen=True, eq=False)
class Curves:
    """constant + linear·p + quadratic·p² in $/h, for each generator.

    At each kink, the marginal cost of the generator `kink_owner` rises by `kink_rise`. The same
    formula holds outside a generator's limits, where a network's prediction may lie.
    """

    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    kink_owner: np.ndarray
    kink_mw: np.ndarray  # rising for each owner
    kink_rise: np.ndarray
    limits_mw: np.ndarray  # a row of lower and a row of upper limits, as the case has them

    @cached_property
    def fingerprint(self) -> str:
        kinks = self.kink_owner, self.kink_mw, self.kink_rise
        return digest(self.constant, self.linear, self.quadratic, *kinks)

    @cached_property
    def tie_price(self) -> float:
        """See `tolerances.py`. A parabola without limits is priced at 1 MW."""
        largest_mw = np.nan_to_num(np.abs(self.limits_mw), posinf=1.0).max(axis=0)
        rises = 2 * np.abs(self.quadratic) * largest_mw + self._by_owner(np.abs(self.kink_rise))
        return TIE * float((np.abs(self.linear) + rises).max())

    @cached_property
    def flat(self) -> np.ndarray:
        """Which generators have a parabola whose marginal costs at the two limits are tied."""
        curved = self.quadratic != 0
        range_mw = np.where(curved, self.limits_mw[1] - self.limits_mw[0], 0.0)
        return curved & (2 * np.abs(self.quadratic) * range_mw <= self.tie_price)

    def straightened(self, gens: np.ndarray) -> "Curves":
        """The costs with each marked generator's parabola replaced by its chord between the
        limits."""
        least, most = np.where(gens, self.limits_mw, 0.0)
        return replace(
            self,
            constant=self.constant - self.quadratic * least * most,
            linear=self.linear + self.quadratic * (least + most),
            quadratic=np.where(gens, 0.0, self.quadratic),
        )

    def of(self, gen: int) -> "Curves":
        """One generator's cost alone."""
        own = self.kink_owner == gen
        terms = (self.constant, self.linear, self.quadratic)
        kinks = np.zeros(own.sum(), dtype=int), self.kink_mw[own], self.kink_rise[own]
        constant, linear, quadratic = (term[[gen]] for term in terms)
        return Curves(constant, linear, quadratic, *kinks, self.limits_mw[:, [gen]])

    def _by_owner(self, at_kinks: np.ndarray) -> np.ndarray:
        return at_kinks @ (self.kink_owner[:, None] == np.arange(len(self.linear)))

    def each(self, dispatch: np.ndarray) -> np.ndarray:
        """Each generator's cost."""
        beyond = np.maximum(dispatch[..., self.kink_owner] - self.kink_mw, 0.0)
        smooth = self.constant + (self.linear + self.quadratic * dispatch) * dispatch
        return smooth + self._by_owner(beyond * self.kink_rise)

    def marginal(self, dispatch: np.ndarray) -> np.ndarray:
        """Each generator's cost of one more MW."""
        passed = dispatch[..., self.kink_owner] >= self.kink_mw
        return self.linear + 2 * self.quadratic * dispatch + self._by_owner(passed * self.kink_rise)

    def total(self, dispatch: np.ndarray) -> np.ndarray:
        return self.each(dispatch).sum(axis=-1)

    def extra(self, dispatch: np.ndarray, optimal: np.ndarray) -> np.ndarray:
        """What one dispatch costs more than another, in $/h."""
        return (self.each(dispatch) - self.each(optimal)).sum(axis=-1)

    def segments(self, least_mw: np.ndarray, most_mw: np.ndarray) -> Segments:
        """A generator's first segment starts at its lower limit, and the others at 0."""
        rows = []
        for gen, (least, most) in enumerate(zip(least_mw, most_mw, strict=True)):
            own = self.kink_owner == gen
            kinks = self.kink_mw[own]
            rises = self.kink_rise[own]
            ends = [least, *kinks[(least < kinks) & (kinks < most)], most]
            for k, start in enumerate(ends[:-1]):
                slope = self.linear[gen] + rises[kinks <= start].sum()
                origin = start if k else 0.0
                rows.append((gen, start - origin, ends[k + 1] - origin, slope, self.quadratic[gen]))
        owner, *numbers = map(np.array, zip(*rows, strict=True))
        return Segments(owner, *numbers)
