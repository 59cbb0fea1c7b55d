"""Metrics that are the worst excess over some limits, each affine in p̂_g and p_d."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from opfcert.chunks import by_chunks
from opfcert.clock import Clock
from opfcert.encoding.objective import Bound, Objective
from opfcert.networks.attack import Terms, worst_load
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.search.problem import Goal, no_program
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.question import Allowance, Question, Witness


class Batch(NamedTuple):
    """Elements whose cheap bounds are computed together, and a rough bound for each."""

    elements: np.ndarray
    rough: np.ndarray
    sides_of: Callable[[np.ndarray], np.ndarray]  # no other side is the worst at any load


class Violation(Question):
    """Side 2 k is the upper limit of element k, and side 2 k + 1 its lower limit.

    Each side's cheap bound takes a dense row. On a large grid those are too many to form in time,
    so the elements come in batches, and a batch has only rough bounds until its turn comes.
    """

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
        def worst(loads: np.ndarray) -> np.ndarray:
            excess = self.excess(self.cache.predictor.dispatch(loads), loads)
            return excess.max(axis=1, initial=0.0)

        return by_chunks(worst, load_mw, self.grid.n_line + self.grid.n_gen)

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        """One margin for all limits. A metric that can move each limit in by itself does better."""
        size = float(rounding.reach(self._terms(self._sides(self.elements)).weights).max(initial=0))
        return Allowance(self, size, margin=size)

    def _terms(self, sides: np.ndarray) -> Terms:
        return self.terms(sides // 2, 1.0 - 2 * (sides % 2))

    def _objective(self, side: int) -> Objective:
        return self.cache.known.objective(*(rows[0] for rows in self._terms(np.array([side]))))

    def _sides(self, elements: np.ndarray) -> np.ndarray:
        return np.concatenate([2 * elements, 2 * elements + 1])

    @property
    def _sides_in_batch(self) -> int:
        return 1 + self.cache.thresholds.batch_entries // (self.grid.n_gen + self.grid.n_load)

    def _batches(self, elements: np.ndarray) -> list[Batch]:
        """The highest rough bounds come first. A metric that has none has one batch."""
        return [Batch(elements, np.full(len(elements), np.inf), self._sides)]

    def _split(self, whole: Batch, counts: np.ndarray) -> list[Batch]:
        """`counts` has the number of sides of each element."""
        elements, rough, sides_of = whole
        order = np.argsort(-rough)
        batch = (np.cumsum(counts[order]) - counts[order]) // self._sides_in_batch
        parts = map(np.sort, np.split(order, 1 + np.flatnonzero(np.diff(batch))))
        return [Batch(elements[part], rough[part], sides_of) for part in parts]

    def _ranked(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Its sides, most promising first, and their cheap bounds."""
        sides = batch.sides_of(batch.elements)
        cache = self.cache
        bounds = np.zeros(len(sides))
        size = cache.thresholds.sides_at_once
        by_element = np.argsort(sides)  # the two sides of a line share their solve
        for at in range(0, len(sides), size):
            some = by_element[at : at + size]
            rows = cache.known.objective(*self._terms(sides[some]))
            # The one line from the slack's bus carries just what the slack produces.
            carried = (cache.known.carried(known, rows) for known in cache.earlier_bounds)
            bounds[some] = np.min([cache.known.cheap_bound(rows), *carried], axis=0)
        order = np.argsort(-bounds)
        return sides[order], bounds[order]

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        first, *later = self._batches(elements)
        sides, bounds = self._ranked(first)
        most = np.zeros(1 + elements.max())
        np.maximum.at(most, sides // 2, bounds)
        for batch in later:
            most[batch.elements] = np.maximum(batch.rough, 0.0)
        return most[elements]

    def _goals_of(self, batches: list[Batch], clock: Clock) -> Iterator[Goal]:
        """One goal stands for the later batches, once their bound is not the highest."""
        highest = -np.inf
        for at, batch in enumerate(batches):
            rough = float(batch.rough.max(initial=-np.inf))
            can_wait = at > 0 and (rough <= highest or clock.expired)
            is_too_late = clock.overdue and rough < np.inf  # even for the first
            if can_wait or is_too_late:
                yield Goal(rough, no_program, parts=partial(self._goals_of, batches[at:]))
                return
            for side, bound in zip(*self._ranked(batch), strict=True):
                highest = max(highest, bound)
                yield self.cache.formulation.plain_goal(bound, partial(self._objective, side))

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        return self._goals_of(self._batches(elements), clock)

    def _promising(self, elements: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self._ranked(self._batches(elements)[0])[0]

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
