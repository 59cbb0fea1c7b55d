"""ν_line, (23): the worst overload of a line."""

import copy
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.attack import Terms
from opfcert.networks.rounding import Rounding
from opfcert.tolerances import AMPLE_ROUNDING
from opfcert.verify.metrics.gen import GeneratorViolation
from opfcert.verify.question import Allowance
from opfcert.verify.violations import Batch, Violation


class OfLines(Violation):
    """A metric whose elements are lines."""

    def name(self, element: int) -> str:
        return self.grid.line_name(element)

    def buses(self, element: int) -> list[int]:
        return [int(self.grid.line_from[element]), int(self.grid.line_to[element])]

    def _flows(self, lines: np.ndarray, factors: np.ndarray) -> Terms:
        """Each line's flow, times its factor."""
        grid = self.grid
        ways = factors[:, None]
        constant = factors * grid.idle_flow[lines]
        on_gens, on_loads = grid.matrices.ptdf_rows(lines)
        return Terms(ways * on_gens, -ways * on_loads, constant)

    @abstractmethod
    def _excess_at(self, flows: np.ndarray) -> np.ndarray:
        """Each line's larger excess at these flows. It must be convex in the line's flow."""

    def excess(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self._excess_at(self.grid.flows(dispatch, load_mw))

    def _rough_flows(self) -> np.ndarray:
        """The ends of each line's flow, without its row of PTDFs."""
        dispatch = self.cache.known.ends.dispatch
        domain = self.cache.domain
        middle = self.grid.flows(dispatch.mean(axis=0), (domain.lower + domain.upper) / 2)
        reach = self.grid.matrices.most_change(np.ptp(dispatch, axis=0) / 2, domain.width / 2)
        margin = AMPLE_ROUNDING * (1 + np.abs(middle).max())
        return middle + np.array([[-1.0], [1.0]]) * (reach + margin)

    def _batches(self, elements: np.ndarray) -> list[Batch]:
        if 2 * len(elements) <= self._sides_in_batch:
            return super()._batches(elements)
        rough = self._excess_at(self._rough_flows()).max(axis=0)[elements]
        return self._split(Batch(elements, rough, self._sides), np.full(len(elements), 2))


class LineViolation(OfLines):
    metric = "line"
    symbol = "ν_line"
    side_names = ("forward", "backward")
    covered = GeneratorViolation.covered

    @property
    def elements(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.grid.rating))

    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        flows = self._flows(elements, signs)
        return flows._replace(constant=flows.constant - self.grid.rating[elements])

    def _excess_at(self, flows: np.ndarray) -> np.ndarray:
        return np.abs(flows) - self.grid.rating

    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self.grid.flows(dispatch, load_mw) > 0

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        reach = rounding.of_flows(clock)
        strict = copy.copy(self)
        strict.grid = replace(self.grid, rating=self.grid.rating - reach)
        return Allowance(strict, float(reach[self.elements].max(initial=0.0)))
