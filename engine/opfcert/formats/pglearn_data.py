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


def read_instances(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """pd and pg in per unit. One of them may be in the file that PGLearn keeps it in."""
    found = {name: _array(path, name) for name in _PLACES}
    for name in [name for name in found if found[name] is None]:
        others = [path.parent / other for other in _NEIGHBOURS[name]]
        alone = all(array is None for array in found.values())
        if alone or not (there := [other for other in others if other.is_file()]):
            raise InputError(f"{path} has no array {name}; it needs pd and pg, as PGLearn has them")
        found[name] = _array(there[0], name)
    pd, pg = found.values()
    if pd is None or pg is None or pd.ndim != 2 or pg.ndim != 2 or len(pd) != len(pg):
        raise InputError(f"{path}: pd and pg must each have one row for each example")
    return pd, pg
