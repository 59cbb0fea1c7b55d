"""Loads and dispatches in PGLearn's HDF5 files: pd in input.h5, and pg in primal.h5."""

import io
from pathlib import Path

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import read_bytes, reading

_PLACES = {"pd": ("pd", "data/pd", "input/pd"), "pg": ("pg", "primal/pg")}
_NEIGHBOURS = {"pd": ("input.h5", "../input.h5"), "pg": ("primal.h5", "DCOPF/primal.h5")}


def _array(path: Path, name: str) -> np.ndarray | None:
    import h5py  # a light install may lack it

    from opfcert.formats.hdf5 import require_self_contained

    with reading(path, "an HDF5 file"), h5py.File(io.BytesIO(read_bytes(path))) as file:
        require_self_contained(file)
        found = [file[place] for place in _PLACES[name] if place in file]
        if not found:
            return None
        if len(found) > 1 or found[0].dtype.kind not in "fiu" or not found[0].size:
            raise InputError(f"{path} must hold {name} once, as a table of numbers")
        return np.atleast_2d(found[0][()]).astype(float)


def read_instances(path: Path, needs_dispatch: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
    """pd and pg in per unit. One of them may be in the file that PGLearn keeps it in."""
    found = {name: _array(path, name) for name in _PLACES}
    alone = all(array is None for array in found.values())
    for name in [name for name in found if found[name] is None]:
        there = [other for other in map(path.parent.joinpath, _NEIGHBOURS[name]) if other.is_file()]
        if there and not alone:
            found[name] = _array(there[0], name)
        elif name == "pd" or needs_dispatch:
            raise InputError(f"{path} has no array {name}; it needs pd and pg, as PGLearn has them")
    pd, pg = found.values()
    tables = [pd] if pg is None and not needs_dispatch else [pd, pg]
    if pd is None or any(t is None or t.ndim != 2 or len(t) != len(pd) for t in tables):
        raise InputError(f"{path}: pd and pg must each have one row for each example")
    return pd, pg
