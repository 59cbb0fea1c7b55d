"""Critical regions in a cache folder."""

from pathlib import Path

import numpy as np

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.formats.archives import read_archive, write_archive
from opfcert.power.bases import Limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.regions import Regions


def _path(folder: Path, grid: Grid, domain: Domain) -> Path:
    return folder / f"regions-{digest(grid.fingerprint, domain.fingerprint)[:20]}.npz"


def save_regions(regions: Regions, folder: Path) -> None:
    """Store under a key of grid and domain, unless a list that got further is there already."""
    limits, grid = regions.limits, regions.limits.grid
    stored = load_regions(folder, grid, regions.domain)
    if stored is None or stored.explored < regions.explored:
        arrays = {"lines": limits.number[2 * grid.n_gen :], "bases": np.array(regions.bases, "i4")}
        header = {"explored": regions.explored, "complete": regions.complete}
        write_archive(_path(folder, grid, regions.domain), "regions", header, arrays)


def load_regions(folder: Path, grid: Grid, domain: Domain) -> Regions | None:
    """What `save_regions` stored, or None if it is missing or damaged."""
    try:
        header, arrays = read_archive(_path(folder, grid, domain), "regions")
    except InputError:
        return None
    bases = [tuple(rows) for rows in arrays["bases"].tolist()]
    return Regions(Limits.with_lines(grid, arrays["lines"]), domain, bases, header["explored"])
