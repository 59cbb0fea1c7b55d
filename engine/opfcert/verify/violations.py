"""Metrics that are the worst excess over some limits, each affine in p̂_g and p_d."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.objective import Bound, Objective
from opfcert.networks.attack import Terms, worst_load
from opfcert.networks.errors import in_blocks
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.search.problem import Goal
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.question import Allowance, Question, Witness


class Violation(Question):
    """Side 2 k is the upper limit of element k, and side 2 k + 1 its lower limit."""

    unit = "MW"
    least = 0.0
    side_names: ClassVar[tuple[str, str]] = "upper limit", "lower limit"
    covered: ClassVar[str]  # a sentence on the loads that it covers

    @abstractmethod
    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        """Each excess over an upper limit (sign 1) or under a lower one (-1), as the goals need
        it."""

    @abstractmethod
    def excess(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """Each element's larger excess, along the last axis, as the replay needs it."""

    @abstractmethod
    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """Whether it is the upper limit, for each element that breaks one."""

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness]:
        predicted = predictor.dispatch(load_mw)
        upper, lower = self.side_names
        excess = self.excess(predicted, load_mw)
        high = self.is_high(predicted, load_mw)
        return [
            Witness(float(excess[k]), load_mw, upper if high[k] else lower, k, 1 if high[k] else -1)
            if excess[k] > 0
            else Witness(0.0, load_mw)
            for k in elements.tolist()
        ]

    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        blocks = (load_mw[rows] for rows in in_blocks(len(load_mw), self.grid))
        each = (self.excess(self.cache.predictor.dispatch(loads), loads) for loads in blocks)
        return np.concatenate([excess.max(axis=1, initial=0.0) for excess in each])

    def allowance(self, rounding: Rounding) -> Allowance:
        """One margin for all limits. A metric that can move each limit in by itself does better."""
        size = float(rounding.reach(self._terms(self._sides(self.elements)).weights).max(initial=0))
        return Allowance(self, size, margin=size)

    def _terms(self, sides: np.ndarray) -> Terms:
        return self.terms(sides // 2, 1.0 - 2 * (sides % 2))

    def _objective(self, side: int) -> Objective:
        return self.cache.known.objective(*(rows[0] for rows in self._terms(np.array([side]))))

    def _sides(self, elements: np.ndarray) -> np.ndarray:
        """No other side is the worst at any load."""
        return np.concatenate([2 * elements, 2 * elements + 1])

    def _ranked(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sides, most promising first, and their cheap bounds."""
        sides = self._sides(elements)
        cache = self.cache
        bounds = np.zeros(len(sides))
        size = cache.thresholds.sides_at_once
        for at in range(0, len(sides), size):
            rows = cache.known.objective(*self._terms(sides[at : at + size]))
            # The one line from the slack's bus carries just what the slack produces.
            carried = (cache.known.carried(known, rows) for known in cache.earlier_bounds)
            bounds[at : at + size] = np.min([cache.known.cheap_bound(rows), *carried], axis=0)
        order = np.argsort(-bounds)
        return sides[order], bounds[order]

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        sides, bounds = self._ranked(elements)
        most = np.zeros(1 + elements.max())
        np.maximum.at(most, sides // 2, bounds)
        return most[elements]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        for side, bound in zip(*self._ranked(elements), strict=True):
            yield self.cache.formulation.plain_goal(bound, partial(self._objective, side))

    def _promising(self, elements: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self._ranked(elements)[0]

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        cache = self.cache
        sides = self._promising(elements, starts)[: cache.thresholds.climbed_sides]
        if not len(sides):
            return starts[0]
        return worst_load(
            cache.predictor, cache.domain, starts, self._terms(sides), clock, wide=cache.known.wide
        )

    def remember(self, witness: Witness, upper: float) -> None:
        """Keep the bound on the worst side, which may bound a side of the other metric too."""
        if witness.element is not None:
            worst = self._objective(2 * witness.element + (witness.sign < 0))
            self.cache.earlier_bounds.append(Bound(worst, upper))
            super().remember(witness, upper)

    def notes(self, found: Guarantee) -> list[str]:
        outside = f"The witness of {self.symbol} is a load with no feasible dispatch."
        return [self.covered, outside] if found.witness_feasible is False else [self.covered]
