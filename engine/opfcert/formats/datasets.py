"""Datasets in a cache folder."""

from pathlib import Path

import numpy as np

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.formats.archives import read_archive, write_archive
from opfcert.formats.files import writing_cache
from opfcert.power.dc.labels import labelled
from opfcert.power.dc.samples import Dataset, draw_dataset
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid


def make_dataset(
    grid: Grid, domain: Domain, samples: int, seed: int = 0, cache: Path | None = None
) -> Dataset:
    """Draw and label the samples. With `cache`, labels are kept there under a key of the inputs."""
    if cache is None:
        return draw_dataset(grid, domain, samples, seed)
    grid.require_costs()
    loads = domain.sample(samples, np.random.default_rng(seed))
    key = digest(grid.opf_fingerprint, domain.fingerprint, samples, seed, loads[:100])
    path = cache / f"dataset-{key[:20]}.npz"
    try:
        header, arrays = read_archive(path, "dataset")
        dispatch = arrays["dispatch"]
        bases = header["bases"]
    except InputError:  # missing or damaged
        dispatch, bases = labelled(grid, domain, loads)
        with writing_cache(cache):
            write_archive(path, "dataset", {"key": key, "bases": bases}, {"dispatch": dispatch})
    return Dataset.of(loads, dispatch, bases)
