"""Latin hypercube samples of the load with their optimal dispatch (Section IV)."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.files import digest, read_archive, write_archive
from opfcert.power.bases import Limits, label
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

TRAINING_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Dataset:
    """The feasible samples, in random order: the first 80 % train, and the rest test."""

    load_mw: np.ndarray = field(repr=False)
    dispatch: np.ndarray = field(repr=False)
    infeasible: int  # samples left out because no dispatch serves them
    bases: int  # distinct optimal bases among the samples

    @property
    def train(self) -> slice:
        return slice(0, int(TRAINING_SHARE * len(self.load_mw)))

    @property
    def test(self) -> slice:
        return slice(self.train.stop, None)


def make_dataset(
    grid: Grid, domain: Domain, samples: int, seed: int = 0, cache: Path | None = None
) -> Dataset:
    """Draw and label the samples. With `cache`, labels are kept there under a key of the inputs."""
    grid.require_costs()
    loads = domain.sample(samples, np.random.default_rng(seed))
    key = digest(grid.fingerprint, domain.fingerprint, samples, seed, loads[:100])
    path = cache / f"dataset-{key[:20]}.npz" if cache else None
    try:
        if path is None:
            raise InputError("nothing is cached")
        header, arrays = read_archive(path, "dataset")
        dispatch, bases = arrays["dispatch"], header["bases"]
    except InputError:
        dispatch, served = label(Limits.of(grid, domain), loads)
        bases = len(served)
        if path:
            write_archive(path, "dataset", {"key": key, "bases": bases}, {"dispatch": dispatch})
    feasible = ~np.isnan(dispatch[:, 0])
    if feasible.sum() < 5:
        raise InputError(
            f"only {feasible.sum()} of {samples} sampled loads have a feasible dispatch"
        )
    if not feasible.all():
        loads, dispatch = loads[feasible], dispatch[feasible]
    return Dataset(loads, dispatch, int((~feasible).sum()), bases)
