"""ν_line, (23): the worst overload of a line."""

import copy
from dataclasses import replace

import numpy as np

from opfcert.networks.attack import Terms
from opfcert.networks.errors import line_excess
from opfcert.networks.rounding import Rounding
from opfcert.verify.metrics.gen import GeneratorViolation
from opfcert.verify.question import Allowance
from opfcert.verify.violations import Violation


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
        return Terms(ways * grid.ptdf_gen[lines], -ways * grid.ptdf_load[lines], constant)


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

    def excess(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return line_excess(self.grid, dispatch, load_mw)

    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self.grid.flows(dispatch, load_mw) > 0

    def allowance(self, rounding: Rounding) -> Allowance:
        reach = rounding.reach(self.grid.ptdf_gen)
        strict = copy.copy(self)
        strict.grid = replace(self.grid, rating=self.grid.rating - reach)
        return Allowance(strict, float(reach[self.elements].max(initial=0.0)))
