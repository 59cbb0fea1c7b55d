"""The largest |generation - demand| of a network that predicts every generator."""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.networks.attack import Terms
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.tolerances import ROUNDING
from opfcert.verify.cache import ProofCache
from opfcert.verify.question import Allowance, Witness
from opfcert.verify.settings import Settings
from opfcert.verify.violations import Violation


class Imbalance(Violation):
    """Without a repair, its predictor has the shortfall in the place of the slack's dispatch.
    A repair leaves a shortfall only where the demand lies beyond what the generators can make."""

    metric = "balance"
    symbol = "ν_balance"
    has_elements = False
    side_names = "too little generation", "too much generation"
    covered = "ν_balance is measured before (12) acts, and covers the whole domain."

    def __init__(self, cache: ProofCache, settings: Settings | None = None):
        if cache.predictor.repair is None:
            imbalance = cache.predictor.imbalance
            if imbalance is None:
                unlimited = np.isinf(cache.predictor.grid.gen_range[cache.predictor.grid.slack])
                raise InputError(
                    "the metric balance needs a network that predicts every generator in MW; this "
                    "one has no output for the slack, which (12) sets so that the balance holds"
                    + ", or only a share of its infinite limit"
                    * bool(unlimited)
                )
            rounding = cache.rounding
            cache = ProofCache(imbalance, cache.domain, cache.engine)
            cache.rounding = rounding
        super().__init__(cache, settings)

    @property
    def elements(self) -> np.ndarray:
        return np.array([self.grid.slack])

    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        grid = self.grid
        none = np.zeros((len(signs), self.grid.n_load))
        on_slack = np.outer(signs, np.arange(grid.n_gen) == grid.slack)
        if self.cache.predictor.repair is None:
            return Terms(on_slack, none, 0 * signs)
        made = np.where(signs > 0, grid.gen_max.sum(), grid.gen_min.sum())
        return Terms(0 * on_slack, none + signs[:, None], signs * (grid.shunt_mw.sum() - made))

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        """What a repair leaves depends on the demand alone."""
        size = float(rounding.error.sum()) if self.cache.predictor.repair is None else 0.0
        return Allowance(self, size, margin=size)

    def _shortfall(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        predictor = self.cache.predictor
        repair = predictor.repair
        if repair is None:
            return dispatch[..., [self.grid.slack]]
        demand = self.grid.demand(load_mw)[..., None]
        made = repair.of(predictor.outputs(predictor.core.forward(load_mw)), demand)
        shortfall = demand - made.sum(axis=-1, keepdims=True)
        return shortfall * (np.abs(shortfall) > ROUNDING * np.abs(made).sum(axis=-1, keepdims=True))

    def excess(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.abs(self._shortfall(dispatch, load_mw)), dispatch.shape)

    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._shortfall(dispatch, load_mw) > 0, dispatch.shape)

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness]:
        found = super().each_at(predictor.imbalance or predictor, elements, load_mw)
        return [replace(witness, element=None) for witness in found]
