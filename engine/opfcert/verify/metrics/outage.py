"""The worst overload of a line after the loss of any one other, with the dispatch as it was."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from opfcert.chunks import IN_CACHE, by_chunks, in_chunks
from opfcert.clock import Clock
from opfcert.networks.attack import Terms
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.power.dc.outages import Outages
from opfcert.power.grid import Grid
from opfcert.tolerances import AMPLE_ROUNDING, ROUNDING
from opfcert.verify.cache import ProofCache
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.metrics.line import LineViolation
from opfcert.verify.question import Allowance, Question, Witness
from opfcert.verify.settings import Settings
from opfcert.verify.violations import Batch

SIGNS = np.array([1.0, -1.0])


class OutageViolation(LineViolation):
    """Its elements are the overloaded lines. The limits behind them are pairs: with n outages,
    pair k n + j is line k after outage j."""

    metric = "outage"
    symbol = "ν_outage"
    covered = "ν_outage covers the whole domain. The dispatch stays as it is when a line is lost."

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        super().__init__(cache, settings)
        self.outages = Outages.of(self.grid, self.settings.outages, self.settings.outage_rating)
        self._climbed = cache.domain.centre
        self._most = np.full((2, self.grid.n_line), np.inf)  # each intact flow, in either way

    @property
    def elements(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.outages.rating))

    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        outages = self.outages
        lines, j = np.divmod(elements, len(self.outages.lost))
        own = self._flows(lines, signs)
        moved = self._flows(outages.lost[j], signs * outages.factors[lines, j])
        return Terms(
            own.weights + moved.weights,
            own.on_loads + moved.on_loads,
            own.constant + moved.constant - outages.rating[lines],
        )

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        outages = self.outages
        intact = rounding.of_flows(clock)
        moved = by_chunks(
            lambda factors: (np.abs(factors) * intact[outages.lost]).max(axis=1),
            outages.factors,
            len(outages.lost),
        )
        reach = intact + moved
        strict = copy.copy(self)
        strict.outages = replace(outages, rating=outages.rating - reach)
        return Allowance(strict, float(reach[self.elements].max(initial=0.0)))

    @property
    def first_samples(self) -> int:
        pairs = self.outages.factors.size
        return min(1 + self.cache.thresholds.batch_entries // (2 * pairs), super().first_samples)

    def _worst_at(
        self, predictor: Predictor, lines: np.ndarray, load_mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `Outages.worst`."""
        flows = self.grid.flows(predictor.dispatch(load_mw), load_mw)
        return self.outages.worst(lines, flows)

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness]:
        excess, outage = self._worst_at(predictor, elements, load_mw)
        found = [Witness(0.0, load_mw)] * len(elements)
        for at in np.flatnonzero(excess.max(axis=0) > 0):
            way = excess[:, at].argmax()
            lost = int(self.outages.lost[outage[way, at]])
            detail = f"{self.side_names[way]}, without the {self.name(lost)}"
            line = int(elements[at])
            found[at] = Witness(
                float(excess[way, at]), load_mw, detail, line, int(SIGNS[way]), lost
            )
        return found

    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        lines = self.elements
        flows = self.grid.flows(self.cache.predictor.dispatch(load_mw), load_mw)
        each = (self.outages.worst(lines, row)[0] for row in flows)
        return np.array([excess.max(initial=0.0) for excess in each])

    def _bound_flows(self, lines: np.ndarray) -> None:
        """Give these lines' intact flows their cheap bounds."""
        known = self.cache.known
        size = self.cache.thresholds.sides_at_once
        for some in np.split(lines, range(size, len(lines), size)):
            forward = self._flows(some, np.ones(len(some)))
            for way, sign in enumerate(SIGNS):
                most = known.cheap_bound(known.objective(*(sign * part for part in forward)))
                self._most[way, some] = most + ROUNDING * np.abs(most)

    def _sides_above(self, least: float, lines: np.ndarray) -> np.ndarray:
        """The pairs that may exceed this. It takes the most of the two flows, each by itself."""
        self._bound_flows(lines)
        lost = self.outages.lost
        found = []
        for chunk in in_chunks(len(lines), len(lost), IN_CACHE):
            some = lines[chunk]
            excess = self.outages.excess(some, self._most).transpose(1, 2, 0)
            at, j, way = np.nonzero(excess > least)
            found.append((2 * (some[at] * len(lost) + j) + way)[some[at] != lost[j]])
        return np.concatenate(found)

    def _batches(self, elements: np.ndarray) -> list[Batch]:
        """A pair that stays below what some load reaches is never the worst."""
        lost = self.outages.lost
        if 2 * len(elements) > self._sides_in_batch:
            self._most = np.minimum(self._most, SIGNS[:, None] * self._rough_flows()[::-1])
            self._bound_flows(lost)
        else:
            self._bound_flows(np.union1d(elements, lost))
        reached = self.replay(self.cache.predictor, elements, self._climbed).value
        least = reached * (1 - AMPLE_ROUNDING)
        rough = np.zeros(len(elements))
        counts = np.zeros(len(elements), int)
        for chunk in in_chunks(len(elements), len(lost), IN_CACHE):
            excess = self.outages.excess(elements[chunk], self._most)
            rough[chunk] = excess.max(axis=(0, 2))
            counts[chunk] = np.count_nonzero(excess > least, axis=(0, 2))
        return self._split(Batch(elements, rough, partial(self._sides_above, least)), counts)

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        most = np.zeros(self.grid.n_line)
        for batch in self._batches(elements):
            most[batch.elements] = np.maximum(batch.rough, 0.0)
        return most[elements]

    def _promising(self, elements: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """For each line and way, the outage that is worst at these loads."""
        loads = starts[: min(20, self.first_samples)]
        each = [self._worst_at(self.cache.predictor, elements, load_mw) for load_mw in loads]
        excess, outage = map(np.array, zip(*each, strict=True))
        worst = np.take_along_axis(outage, excess.argmax(axis=0)[None], axis=0)[0]
        sides = 2 * (elements * len(self.outages.lost) + worst) + np.arange(2)[:, None]
        return sides.T.ravel()[np.argsort(-excess.max(axis=0).T.ravel())]

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        self._climbed = super().climb(elements, starts, clock)
        return self._climbed

    def remember(self, witness: Witness, upper: float) -> None:
        Question.remember(self, witness, upper)

    def grid_at(self, witness: Witness) -> Grid:
        return self.grid if witness.lost is None else self.outages.grid_without(witness.lost)

    def notes(self, found: Guarantee) -> list[str]:
        outages = self.outages
        column = self.settings.outage_rating.upper()
        notes = [f"It covers the loss of {len(outages.lost)} line(s), against RATE_{column}."]
        rows = ", ".join(str(self.grid.listing.line_rows[line]) for line in outages.splitting)
        if rows:
            notes.append(f"Left out, as their loss splits the grid: the lines in rows {rows}.")
        covered, *rest = super().notes(found)
        return [" ".join([covered, notes[0]]), *notes[1:], *rest]
