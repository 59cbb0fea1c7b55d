"""A network and the power flow at its set-points, expanded around one load.

The inputs of every form here are the core's last layer, and then the variables of the loads. Each
sigmoid adds one local form, t - t₀, and one remainder to those of `power/ac/expansion.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from opfcert.clock import Clock
from opfcert.encoding.ac import sigmoids
from opfcert.networks.setpoints import AcPredictor
from opfcert.power import intervals
from opfcert.power.ac.expansion import Expansion, Forms
from opfcert.power.intervals import Products
from opfcert.tolerances import ROUNDING


@dataclass(eq=False)
class Model:
    predictor: AcPredictor
    sizes: np.ndarray  # that the inputs never exceed
    inputs: np.ndarray  # at the load that it is expanded around
    expansion: Expansion
    _local: Forms | None = None

    @classmethod
    def around(cls, predictor: AcPredictor, sizes: np.ndarray, load: np.ndarray) -> "Model | None":
        """The model that is expanded around this load, or None if no solution is reached there."""
        solution = predictor.power_flow(load)
        if not solution.found:
            return None
        inputs = predictor.inputs(load)
        _, matrix, offset = predictor.ending
        last, loads = np.split(np.maximum(sizes, np.abs(inputs)), [len(matrix)])
        largest = abs(predictor.loads.matrix) @ loads, (1 + last) @ np.abs(matrix) + np.abs(offset)
        return cls(
            predictor,
            sizes,
            inputs,
            Expansion(predictor.equations, solution, np.concatenate(largest)),
        )

    def centred(self, middles: np.ndarray, weights: np.ndarray) -> "Model":
        """See `Expansion.centred`. The sigmoids keep their tangents."""
        of_grid, _ = self._split(np.array([middles, weights]))
        return Model(self.predictor, self.sizes, self.inputs, self.expansion.centred(*of_grid))

    @cached_property
    def _curved(self) -> np.ndarray:
        return np.flatnonzero(self.predictor.ending.curved)

    def _through_the_network(self, forms: Forms, drifts: np.ndarray | bool = True) -> Forms:
        ending = self.predictor.ending
        loads = self.predictor.loads.matrix
        on_loads, on_setpoints = np.split(forms.slopes, [loads.shape[0]], axis=1)
        on_bent = on_setpoints @ ending.matrix.T
        last = self.inputs[: len(ending.matrix)]
        tangents = ending.slopes(last)
        offsets = on_setpoints @ ending.offset + on_bent @ (ending.bent(last) - tangents * last)
        drift = (np.abs(on_setpoints) * self.predictor.drift).sum(axis=1) * drifts
        return Forms(
            np.hstack([on_bent * tangents, on_loads @ loads]),
            forms.offsets + offsets,
            np.hstack([forms.on_remainders, on_bent[:, self._curved]]),
            forms.error + drift + ROUNDING * np.abs(forms.slopes) @ self.expansion.largest,
        )

    def forms(self, rows: sparse.csr_array) -> Forms:
        """The linear forms of rows·(the values of the power flow).

        No drift takes a set-point beyond its clamp.
        """
        direct = self.predictor.equations.takes_only_setpoints(rows)
        return self._through_the_network(self.expansion.forms(rows), ~direct)

    def local_in_time(self, clock: Clock) -> Forms | None:
        if self._local is not None:
            return self._local
        chunks: list[Forms] = []
        for forms in self.expansion.local_forms():
            if chunks and clock.overdue:
                return None
            chunks.append(self._through_the_network(forms))
        curved = self._curved
        none = np.zeros((len(curved), chunks[0].on_remainders.shape[1]))
        steps = np.eye(len(self.inputs))[curved], -self.inputs[curved], none, np.zeros(len(curved))
        self._local = Forms.joined(*chunks, Forms(*steps))
        return self._local

    @property
    def local(self) -> Forms:
        forms = self.local_in_time(Clock())
        assert forms is not None
        return forms

    def of_setpoints(self, rows: sparse.csr_array, ranges: np.ndarray) -> np.ndarray:
        """A bound on each row that takes only sigmoids, which is closer than by their tangents.
        For any other row it is infinite."""
        ending = self.predictor.ending
        steps = self._split(ranges)[1]
        own = rows[:, -len(ending.offset) :]
        on_bent = own @ ending.matrix.T
        bent = intervals.outward(expit(intervals.plus(steps, self.inputs[self._curved])))
        most = intervals.plus(
            intervals.mapped(on_bent[:, self._curved], bent), own @ ending.offset
        )[1]
        direct = self.predictor.equations.takes_only_setpoints(rows)
        return np.where(direct & ~on_bent[:, ~ending.curved].any(axis=1), most, np.inf)

    def _split(self, ranges: np.ndarray) -> list[np.ndarray]:
        return np.split(ranges, [ranges.shape[1] - len(self._curved)], axis=1)

    def admits(self, ranges: np.ndarray) -> bool:
        return bool(np.isfinite(ranges).all()) and self.expansion.admits(self._split(ranges)[0])

    def remainders(self, ranges: np.ndarray) -> Products:
        of_grid, steps = self._split(ranges)
        new = np.arange(len(self._curved))
        products = self.expansion.remainders(of_grid)
        if not len(new):
            return products
        factors = sigmoids.factors(self.inputs[self._curved], steps)
        forms = of_grid.shape[1] + new
        return Products.joined(
            products, Products(products.total.max() + 1 + new, forms, forms, factors)
        )

    def box(self, ranges: np.ndarray) -> np.ndarray:
        """The ranges of the remainders."""
        return self.remainders(ranges).ranges(ranges)

    def ranges_from(self, other: "Model", ranges: np.ndarray) -> np.ndarray | None:
        """Of our local forms, wherever those of the other lie in `ranges`; None if too wide."""
        of_grid, steps = self._split(ranges)
        ours = self.expansion.ranges_from(other.expansion, of_grid)
        if ours is None:
            return None
        moved = intervals.outward((other.inputs - self.inputs)[None, self._curved])
        ours = np.hstack([ours, intervals.plus(steps, moved)])
        return ours if self.admits(ours) else None
