"""The DC-OPF as a lesson. All its limits are affine, so their effects are exact."""

from functools import cached_property
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.learning.hard_loads import corner_loads, region_loads, witness_loads
from opfcert.learning.lesson import Known, Lesson
from opfcert.networks.errors import evaluate
from opfcert.networks.network import Network, Scale
from opfcert.networks.predictor import bind
from opfcert.power.dc.labels import labelled
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import binding_limits
from opfcert.power.dc.samples import Dataset, draw_dataset
from opfcert.power.dc.sensitivity import optimal_dispatch
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits


class DcLesson(Lesson):
    def __init__(self, grid: Grid, domain: Domain, samples: int, jobs: int = 1):
        if grid.n_gen < 2:
            raise InputError(f"{grid.name} has one generator, so (12) leaves nothing to learn")
        self._as_given = grid
        self._samples = samples
        self.domain = domain
        self.data = self.dataset(domain)
        self.grid = grid = with_finite_limits(grid, domain.lower, domain.upper)
        self.taught = np.arange(grid.n_gen) != grid.slack
        self.outputs = Scale(grid.gen_min[self.taught], grid.gen_range[self.taught])
        self.typical_mw = float(grid.gen_range.mean())
        # How each generator's dispatch changes with the outputs, the slack's by (12).
        self._to_mw = np.diag(grid.gen_range)[self.taught]
        self._to_mw[:, grid.slack] = -self.outputs.factor

    @cached_property
    def limits(self) -> Limits:
        return binding_limits(self.grid, self.domain, Clock())

    def dataset(self, domain: Domain) -> Dataset:
        return draw_dataset(self._as_given, domain, self._samples)

    def evaluate(self, network: Network, domain: Domain, data: Dataset) -> dict[str, Any]:
        return evaluate(network, self._as_given, domain, data)

    @property
    def effects(self) -> np.ndarray:
        return self._to_mw @ self.limits.G.T

    @property
    def further_errors(self) -> np.ndarray:
        slack = self.grid.slack
        return self._to_mw[:, [slack]] / (self.grid.gen_range[slack] or self.typical_mw)

    def optimum(self, load_mw: np.ndarray) -> np.ndarray:
        return optimal_dispatch(self.limits, load_mw)[0]

    def optimum_anywhere(self, load_mw: np.ndarray) -> np.ndarray:
        grid = self._as_given
        around = Domain.polytope(grid, lower=load_mw.min(axis=0), upper=load_mw.max(axis=0))
        return labelled(grid, around, load_mw).dispatch

    def predicted(self, network: Network, load_mw: np.ndarray) -> np.ndarray:
        return bind(network, self.grid).dispatch(load_mw)

    def filled(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        dispatch = np.where(np.isnan(labels[:, :1]), self.grid.gen_min, labels)
        dispatch[:, self.grid.slack] += self.grid.demand(load_mw) - dispatch.sum(axis=1)
        return dispatch

    def room(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self.limits.room(labels, load_mw)

    def hard_loads(self, count: int, rng: np.random.Generator) -> np.ndarray:
        corners = corner_loads(self.limits, self.domain, count * 2 // 5, rng)
        return np.vstack([corners, region_loads(self.limits, self.domain, count // 10, rng)])

    def witnesses(
        self, network: Network, known: Known, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return witness_loads(bind(network, self.grid), self.domain, self.limits, known, count, rng)
