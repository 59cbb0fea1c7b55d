"""ν_g and ν_line, (22)-(25): the largest of two affine functions for each generator or line."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.learning.ascent import worst_load
from opfcert.learning.metrics import gen_excess, line_excess
from opfcert.learning.predictor import Predictor
from opfcert.verify.bounds import linear_bound
from opfcert.verify.problem import Goal, Objective
from opfcert.verify.search import Witness
from opfcert.verify.verifier import Verifier

CLIMBED_SIDES = 32


class Violation:
    """Side 2 k is the upper limit of element k, and side 2 k + 1 its lower limit."""

    least = 0.0

    def __init__(self, verifier: Verifier, metric: str):
        self.verifier, self.grid, self.lines = verifier, verifier.predictor.grid, metric == "line"
        grid = self.grid
        self.elements = np.flatnonzero(np.isfinite(grid.rating if self.lines else grid.gen_max))
        self.name = grid.line_name if self.lines else grid.gen_name

    def _terms(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each side's excess as weights·p̂_g + on_loads·p_d + constant."""
        grid, k, sign = self.grid, sides // 2, 1.0 - 2 * (sides % 2)
        if self.lines:
            constant = sign * grid.idle_flow[k] - grid.rating[k]
            return sign[:, None] * grid.ptdf_gen[k], -sign[:, None] * grid.ptdf_load[k], constant
        constant = np.where(sign > 0, -grid.gen_max[k], grid.gen_min[k])
        weights = sign[:, None] * (np.arange(grid.n_gen) == k[:, None])
        return weights, np.zeros((len(k), grid.n_load)), constant

    def _on_network(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same on the network's outputs, with the demand of (12) written out."""
        weights, on_loads, constant = self._terms(sides)
        share = weights[:, self.grid.slack]
        return weights, on_loads + share[:, None], constant + share * self.grid.shunt_mw.sum()

    def _objective(self, side: int) -> Objective:
        weights, on_loads, constant = self._on_network(np.array([side]))
        return Objective(weights[0], on_loads[0], float(constant[0]))

    def _ranked(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sides, most promising first, and their cheap bounds."""
        sides, v = np.concatenate([2 * elements, 2 * elements + 1]), self.verifier
        bounds = np.zeros(len(sides))
        for at in range(0, len(sides), 1000):
            weights, on_loads, constant = self._on_network(sides[at : at + 1000])
            cheap = linear_bound(v.predictor.core, v.domain, v.bounds, weights, on_loads)
            bounds[at : at + 1000] = cheap + constant
        order = np.argsort(-bounds)
        return sides[order], bounds[order]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        for side, bound in zip(*self._ranked(elements), strict=True):
            yield Goal(float(bound), partial(self._objective, side))

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        sides, v = self._ranked(elements)[0][:CLIMBED_SIDES], self.verifier
        if not len(sides):
            return starts[0]
        return worst_load(v.predictor, v.domain, starts, self._terms(sides), clock)

    def replay(self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness:
        grid, load_mw = self.grid, self.verifier.domain.pull_inside(load_mw)
        predicted = predictor.dispatch(load_mw)
        excess = (
            line_excess(grid, predicted, load_mw) if self.lines else gen_excess(grid, predicted)
        )
        if excess[elements].max(initial=0.0) <= 0:
            return Witness(0.0, load_mw, "none")
        k = int(elements[excess[elements].argmax()])
        if self.lines:
            side = "forward" if grid.flows(predicted, load_mw)[k] > 0 else "backward"
        else:
            side = "upper limit" if predicted[k] > grid.gen_max[k] else "lower limit"
        return Witness(float(excess[k]), load_mw, f"{self.name(k)}, {side}")
