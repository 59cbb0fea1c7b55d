"""Latin hypercube samples of the load with their optimal dispatch (Section IV)."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.power.dc.labels import labelled
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

TRAINING_SHARE = 0.8


class OwnData(NamedTuple):
    """A user's loads, a row each, and their set-points. Those that are not given are NaN."""

    load_mw: np.ndarray
    dispatch: np.ndarray
    load_mvar: np.ndarray | None
    voltage: np.ndarray  # of each bus that holds one, so the DC grid has no columns here


@dataclass(frozen=True, eq=False)
class Dataset:
    """The feasible samples, in random order. Those that train come first, and the rest test."""

    load_mw: np.ndarray = field(repr=False)
    dispatch: np.ndarray = field(repr=False)
    infeasible: int  # samples left out because no dispatch serves them
    bases: int  # distinct optimal bases among the samples
    n_train: int | None = None  # None is 80 % of them

    @property
    def train(self) -> slice:
        return slice(0, self.n_train or int(TRAINING_SHARE * len(self.load_mw)))

    @property
    def test(self) -> slice:
        return slice(self.train.stop, None)

    @classmethod
    def of(cls, load_mw: np.ndarray, dispatch: np.ndarray, bases: int) -> "Dataset":
        """Build it from labelled samples, whose dispatch is NaN where there is none."""
        feasible = ~np.isnan(dispatch[:, 0])
        if feasible.sum() < 5:
            raise InputError(
                f"only {feasible.sum()} of {len(load_mw)} sampled loads have a feasible dispatch"
            )
        if not feasible.all():
            load_mw = load_mw[feasible]
            dispatch = dispatch[feasible]
        return cls(load_mw, dispatch, int((~feasible).sum()), bases)


def draw_dataset(grid: Grid, domain: Domain, samples: int, seed: int = 0) -> Dataset:
    grid.require_costs()
    loads = domain.sample(samples, np.random.default_rng(seed))
    return Dataset.of(loads, *labelled(grid, domain, loads))
