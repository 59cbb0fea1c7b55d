"""From bounds on a network's last layer, through its sigmoids and its repair, to bounds on p̂_g."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfcert.encoding.repair_bounds import RepairBounds
from opfcert.networks.predictor import Predictor
from opfcert.tolerances import AMPLE_ROUNDING, FEW_ROUNDINGS, TOLERANCE_MW


@dataclass(frozen=True, eq=False)
class Ends:
    """Proven lower and upper bounds, each as two rows."""

    predictor: Predictor
    last_layer: np.ndarray  # of the core; without a tail, that is p̂_g
    demand: np.ndarray
    shortfall: np.ndarray  # before a repair

    @cached_property
    def _outputs(self) -> np.ndarray:
        tail = self.predictor.tail
        assert tail is not None
        terms = tail.bent(self.last_layer)[:, :, None] * tail.matrix
        found = np.array([terms.min(axis=0).sum(axis=0), terms.max(axis=0).sum(axis=0)])
        sizes = np.abs(terms).max(axis=0).sum(axis=0) + np.abs(tail.offset)
        return found + tail.offset + [[-FEW_ROUNDINGS], [FEW_ROUNDINGS]] * sizes

    @cached_property
    def repair(self) -> RepairBounds:
        assert self.predictor.repair is not None
        least, most = self.demand - self._outputs.sum(axis=1)[::-1] + [-TOLERANCE_MW, TOLERANCE_MW]
        shortfall = np.array([max(least, self.shortfall[0]), min(most, self.shortfall[1])])
        known = self._outputs, self.demand, shortfall
        return RepairBounds(self.predictor.repair, self.predictor.grid.slack, *known)

    @cached_property
    def dispatch(self) -> np.ndarray:
        if self.predictor.tail is None:
            return self.last_layer
        if self.predictor.repair is not None:
            found = self.repair.dispatch_ends
        else:
            found = self._outputs.copy()
            found[:, self.predictor.grid.slack] += self.demand
        return found + [[-AMPLE_ROUNDING], [AMPLE_ROUNDING]] * (1 + np.abs(found))
