"""Critical regions in a cache folder."""

from pathlib import Path

import numpy as np

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.formats.archives import read_archive, write_archive
from opfcert.power.dc.curved_regions import kind_of_regions
from opfcert.power.dc.limits import Limits
from opfcert.power.dc.regions import Regions
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits
from opfcert.tolerances import TIE


def _path(folder: Path, grid: Grid, domain: Domain) -> Path:
    return folder / f"regions-{digest(grid.opf_fingerprint, domain.fingerprint)[:20]}.npz"


def save_regions(regions: Regions, grid: Grid, folder: Path) -> None:
    """Store under a key of grid and domain, unless a list that got further is there already."""
    stored = load_regions(folder, grid, regions.domain)
    if stored is None or stored.explored < regions.explored:
        width = max(map(len, regions.bases), default=0)  # with curved costs, the lengths differ
        bases = np.array([[*rows, *[-1] * (width - len(rows))] for rows in regions.bases], "i4")
        arrays = {"lines": regions.limits.number[2 * grid.n_gen :], "bases": bases}
        header = {"explored": regions.explored, "complete": regions.complete, "tie": TIE}
        write_archive(_path(folder, grid, regions.domain), "regions", header, arrays)


def load_regions(folder: Path, grid: Grid, domain: Domain) -> Regions | None:
    """What `save_regions` stored, or None if it is missing or damaged."""
    try:
        header, arrays = read_archive(_path(folder, grid, domain), "regions")
    except InputError:
        return None
    bases = [tuple(row for row in rows if row >= 0) for rows in arrays["bases"].tolist()]
    limits = Limits.with_lines(
        with_finite_limits(grid, domain.lower, domain.upper), arrays["lines"]
    )
    if grid.curves is not None and "tie" not in header:  # version 0.2 passed over some walls
        if grid.curves.flat.any():  # and took these parabolas as curved
            return None
        header["explored"] = 0
    return kind_of_regions(limits)(limits, domain, bases, header["explored"])
