"""ν_g and ν_line, (22)-(25): the largest of two affine functions for each generator or line."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.learning.attack import worst_load
from opfcert.learning.predictor import Predictor
from opfcert.search.problem import Goal
from opfcert.verify.cache import ProofCache
from opfcert.verify.objective import Bound, Objective
from opfcert.verify.replay import Witness, elements_of, violation_at


class Violation:
    """Side 2 k is the upper limit of element k, and side 2 k + 1 its lower limit."""

    least = 0.0

    def __init__(self, cache: ProofCache, metric: str):
        self.cache, self.grid, self.lines = cache, cache.predictor.grid, metric == "line"
        self.metric, self.elements = metric, elements_of(self.grid, metric)
        self.name = self.grid.line_name if self.lines else self.grid.gen_name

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
        sides, cache = np.concatenate([2 * elements, 2 * elements + 1]), self.cache
        bounds, size = np.zeros(len(sides)), cache.thresholds.sides_at_once
        for at in range(0, len(sides), size):
            rows = Objective(*self._on_network(sides[at : at + size]))
            cheap = cache.cheap_bound(rows.on_outputs, rows.on_loads) + rows.constant
            # The one line from the slack's bus carries just what the slack produces.
            carried = (cache.carried(known, rows) for known in cache.known_bounds)
            bounds[at : at + size] = np.min([cheap, *carried], axis=0)
        order = np.argsort(-bounds)
        return sides[order], bounds[order]

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        sides, bounds = self._ranked(elements)
        most = np.zeros(1 + elements.max())
        np.maximum.at(most, sides // 2, bounds)
        return most[elements]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        for side, bound in zip(*self._ranked(elements), strict=True):
            yield self.cache.goal(bound, partial(self._objective, side))

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        cache = self.cache
        sides = self._ranked(elements)[0][: cache.thresholds.climbed_sides]
        if not len(sides):
            return starts[0]
        return worst_load(cache.predictor, cache.domain, starts, self._terms(sides), clock)

    def remember(self, witness: Witness, upper: float) -> None:
        """Keep the bound on the worst side, which may bound a side of the other metric too."""
        element = witness.line if self.lines else witness.generator
        if element is not None:
            worst = self._objective(2 * element + (witness.sign < 0))
            self.cache.known_bounds.append(Bound(worst, upper))
            self.cache.worst_loads.append(witness.load_mw)

    def improve(self, witness: Witness, elements: np.ndarray, clock: Clock) -> Witness:
        """The search's own points are the best nearby already."""
        return witness

    def replay(self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness:
        return violation_at(
            predictor, self.metric, elements, self.cache.domain.pull_inside(load_mw)
        )
