"""opfcert's own files: the number of their format, and archives of arrays with a JSON header."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import PathLike, open_zip, reading, write_atomic

FORMAT = 1
NEWEST = {"network": 4, "certificate": 4}  # by kind. A file has the oldest format that can hold it.


def require_format(found: object, path: PathLike, kind: str) -> None:
    if not isinstance(found, int | float):
        raise InputError(f"{path} has the format {found!r}, which is not a number")
    newest = NEWEST.get(kind, FORMAT)
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} has format {found!r}, and this version of opfcert reads up to format {newest}"
        )


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Store arrays and a JSON header in one .npz file, without pickle."""
    text = json.dumps({"format": FORMAT, "kind": kind, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **members)
    write_atomic(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with open_zip(path) as archive:
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with reading(path, f"an opfcert {kind} file"):
        arrays = read_arrays(Path(path))
        header = json.loads(arrays.pop("header").tobytes())
        require_format(header["format"], path, header["kind"])
        if header["kind"] != kind:
            raise InputError(f"{path} holds a {header['kind']} file, not a {kind} file")
    return header, arrays
