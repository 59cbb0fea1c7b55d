"""The worst overload of a line after the loss of any one other, with the dispatch as it was."""

import copy
from dataclasses import replace

import numpy as np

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

    def allowance(self, rounding: Rounding) -> Allowance:
        outages = self.outages
        intact = rounding.reach(self.grid.ptdf_gen)
        reach = intact + (np.abs(outages.factors) * intact[outages.lost]).max(axis=1)
        strict = copy.copy(self)
        strict.outages = replace(outages, rating=outages.rating - reach)
        return Allowance(strict, float(reach[self.elements].max(initial=0.0)))

    def _after(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self.outages.flows(self.grid.flows(dispatch, load_mw))

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness]:
        flows = self._after(predictor.dispatch(load_mw), load_mw)
        found = []
        for k, j in zip(elements.tolist(), np.abs(flows[elements]).argmax(axis=1), strict=True):
            excess = abs(flows[k, j]) - self.outages.rating[k]
            lost = int(self.outages.lost[j])
            way = self.side_names[int(flows[k, j] < 0)]
            detail = f"{way}, without the {self.name(lost)}"
            overload = Witness(float(excess), load_mw, detail, k, int(np.sign(flows[k, j])), lost)
            found.append(overload if excess > 0 else Witness(0.0, load_mw))
        return found

    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        each = zip(self.cache.predictor.dispatch(load_mw), load_mw, strict=True)
        worst = (np.abs(self._after(*one)).max(axis=1) - self.outages.rating for one in each)
        return np.array([excess.max(initial=0.0) for excess in worst])

    def _rough_bounds(self, elements: np.ndarray) -> np.ndarray:
        """An upper bound for each line, outage and side.

        It takes the most of the two flows, each by itself.
        """
        outages = self.outages
        cache = self.cache
        size = self.cache.thresholds.sides_at_once
        lines = np.union1d(elements, outages.lost)
        most = np.zeros((self.grid.n_line, 2))
        for block in np.split(lines, range(size, len(lines), size)):
            for side, sign in enumerate(SIGNS):
                most[block, side] = cache.known.cheap_bound(
                    cache.known.objective(*self._flows(block, sign + 0 * block))
                )
        most += ROUNDING * np.abs(most)
        factors = outages.factors[elements, :, None]
        of_lost = most[outages.lost]
        moved = np.abs(factors) * np.where(factors > 0, of_lost, of_lost[:, ::-1])
        return most[elements, None] + moved - outages.rating[elements, None, None]

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        return self._rough_bounds(elements).max(axis=(1, 2), initial=0.0)

    def _sides(self, elements: np.ndarray) -> np.ndarray:
        """A pair that stays below what some load reaches is never the worst."""
        reached = self.replay(self.cache.predictor, elements, self._climbed).value
        at, j, side = np.nonzero(self._rough_bounds(elements) > reached * (1 - AMPLE_ROUNDING))
        other = elements[at] != self.outages.lost[j]
        return (2 * (elements[at] * len(self.outages.lost) + j) + side)[other]

    def _promising(self, elements: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """For each line and side, the outage that is worst at these loads."""
        most = np.full((len(elements), len(self.outages.lost), 2), -np.inf)
        for load_mw in starts[:20]:
            flows = self._after(self.cache.predictor.dispatch(load_mw), load_mw)[elements]
            most = np.maximum(most, flows[..., None] * SIGNS)
        pairs = elements[:, None] * len(self.outages.lost) + most.argmax(axis=1)
        excess = most.max(axis=1) - self.outages.rating[elements, None]
        return (2 * pairs + [0, 1]).ravel()[np.argsort(-excess.ravel())]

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
