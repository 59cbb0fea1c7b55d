"""PGLearn's HDF5 files: the loads are in input.h5, and the set-points in primal.h5."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import read_bytes, reading
from opfcert.power.physics import Physics

_GROUPS = {"pd": "input", "qd": "input", "pg": "primal", "vm": "primal"}


class Instances(NamedTuple):
    """In per unit, with a row for each. An array that is missing has no columns."""

    pd: np.ndarray
    qd: np.ndarray
    pg: np.ndarray
    vm: np.ndarray


def _array(path: Path | None, name: str) -> np.ndarray | None:
    if path is None:
        return None
    import h5py  # a light install may lack it

    from opfcert.formats.hdf5 import require_self_contained

    with reading(path, "an HDF5 file"), h5py.File(io.BytesIO(read_bytes(path))) as file:
        require_self_contained(file)
        group = _GROUPS[name]
        places = [name, f"{group}/{name}", *[f"data/{name}"] * (group == "input")]
        found = [file[place] for place in places if place in file]
        if not found:
            return None
        if len(found) > 1 or found[0].dtype.kind not in "fiu" or not found[0].size:
            raise InputError(f"{path} must hold {name} once, as a table of numbers")
        return np.atleast_2d(found[0][()]).astype(float)


def _near(path: Path, names: list[str]) -> Path | None:
    return next((other for other in map(path.parent.joinpath, names) if other.is_file()), None)


def read_instances(path: Path, physics: Physics) -> Instances:
    """The loads, or else the set-points, may be in the file that PGLearn keeps them in."""
    pd, pg = _array(path, "pd"), _array(path, "pg")
    of_loads: Path | None = path
    of_setpoints: Path | None = path
    if pd is None and pg is not None:
        of_loads = _near(path, ["input.h5", "../input.h5"])
        pd = _array(of_loads, "pd")
    elif pg is None:
        folder = "ACOPF" if physics.has_voltages else "DCOPF"
        of_setpoints = _near(path, ["primal.h5", f"{folder}/primal.h5"])
        pg = _array(of_setpoints, "pg")
    if pd is None:
        raise InputError(f"{path} has no array pd, as PGLearn's files have")
    found = {"pd": pd, "qd": None, "pg": pg, "vm": None}
    if physics.has_voltages:
        found["qd"] = _array(of_loads, "qd")
        found["vm"] = _array(of_setpoints, "vm")
    for name, array in found.items():
        if array is not None and (array.ndim != 2 or len(array) != len(pd)):
            raise InputError(f"{path}: pd and {name} must each have one row for each example")
    return Instances(*(np.zeros((len(pd), 0)) if a is None else a for a in found.values()))
