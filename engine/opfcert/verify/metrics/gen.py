"""ν_g, (22): the worst violation of a generator's limits."""

import copy
from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.attack import Terms
from opfcert.networks.errors import gen_excess
from opfcert.networks.rounding import Rounding
from opfcert.tolerances import GATE
from opfcert.verify.question import Allowance
from opfcert.verify.violations import Violation


class GeneratorViolation(Violation):
    metric = "gen"
    symbol = "ν_g"
    covered = "ν_g and ν_line cover the whole domain, whether or not the DC-OPF is feasible."

    @property
    def elements(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.grid.gen_max) | np.isfinite(self.grid.gen_min))

    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        grid = self.grid
        weights = signs[:, None] * (np.arange(grid.n_gen) == elements[:, None])
        constant = np.where(signs > 0, -grid.gen_max[elements], grid.gen_min[elements])
        return Terms(weights, np.zeros((len(elements), grid.n_load)), constant)

    def excess(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return gen_excess(self.grid, dispatch)

    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return dispatch > self.grid.gen_max

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        """Each limit moves in by its own generator's rounding, unless it holds in any case."""
        grid = self.grid
        held = rounding.held_limits()
        above, below = rounding.reach(np.eye(grid.n_gen)) * ~held
        strict = copy.copy(self)
        strict.grid = replace(grid, gen_max=grid.gen_max - above, gen_min=grid.gen_min + below)
        size = np.maximum(above * np.isfinite(grid.gen_max), below * np.isfinite(grid.gen_min))
        beyond = np.fmax(rounding.beyond_limits[held], 0.0).max(initial=0.0)
        return Allowance(strict, float(size.max()), floor=min(float(beyond), GATE))
