"""A scaler that is stored apart from its network: in a file, or as scikit-learn has it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.archives import read_arrays
from opfcert.formats.csv_files import MAX_CELLS_IN_LIST, plain_title, read_sheet
from opfcert.formats.files import MAX_PARTS, reading, require_count
from opfcert.networks.network import Scale

_SKLEARN = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")
_SPELLINGS = {"stddev": "std", "stdev": "std", "sd": "std", "minimum": "min", "maximum": "max"}
_PAIRS = (("mean", "std"), ("min", "max"), ("offset", "factor"))
_PAIRS_TEXT = " or ".join(map(",".join, _PAIRS))


class Scaler(NamedTuple):
    scale: Scale
    stated: bool = True  # by its factors; statistics leave open what a row without spread means


def _pair_among(names: list[str], path: Path, things: str) -> dict[str, int]:
    """The one pair that the file has, and the places of its two names."""
    titles = [_SPELLINGS.get(title, title) for title in map(plain_title, names)]
    pairs = [pair for pair in _PAIRS if set(pair) <= set(titles)]
    if len(pairs) != 1 or sum(title in pairs[0] for title in titles) > 2:
        found = ", ".join(names)[:80] or "no titles"
        raise InputError(
            f"{path} needs just one pair of the {things} {_PAIRS_TEXT}, and has {found}"
        )
    return {title: titles.index(title) for title in pairs[0]}


def _columns(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The pair's numbers by title, and where each row stands."""
    if path.suffix.lower() == ".npz":
        with reading(path, "a NumPy archive"):
            arrays = list(read_arrays(path).items())
        pair = _pair_among([name for name, _ in arrays], path, "arrays")
        first, second = (np.atleast_1d(np.squeeze(arrays[k][1])) for k in pair.values())
        if (
            first.ndim > 1
            or first.shape != second.shape
            or {first.dtype.kind, second.dtype.kind} - {*"fiu"}
        ):
            raise InputError(f"{path}: {' and '.join(pair)} must be equally long lists of numbers")
        require_count(len(first), MAX_PARTS, path, "entries")
        numbers = np.array([first, second], float)
        places = [f"entry {k + 1}" for k in range(len(first))]
    else:
        sheet = read_sheet(path, most_cells=MAX_CELLS_IN_LIST)
        titled = sheet.titled_rows()
        pair = _pair_among(titled.titles, path, "columns")
        rows = titled.only(list(pair.values()), path).rows
        numbers = sheet.numbers(rows).T
        places = [f"line {row.line}" for row in rows]
    return dict(zip(pair, numbers, strict=True)), places


def _from_file(path: Path) -> Scaler:
    if path.suffix.lower() in (".pkl", ".pickle", ".joblib"):
        raise InputError(
            f"{path} is a pickle, which is never loaded; write the scaler's numbers to a CSV file "
            f"with the columns {_PAIRS_TEXT}, or pass the scaler itself in Python"
        )
    columns, places = _columns(path)
    offset, factor = columns.values()
    stated = "factor" in columns
    with np.errstate(invalid="ignore", over="ignore"):
        factor = factor - offset if "max" in columns else factor
    valid = np.isfinite([offset, factor]).all(axis=0) & (stated | (factor >= 0))
    if not valid.all():
        rule = "the numbers must be finite"
        if not stated:
            rule += ", and std at least 0" if "std" in columns else ", and max at least min"
        raise InputError(f"{path}, {places[valid.argmin()]}: {rule}")
    return Scaler(Scale(offset, factor), stated)


def _from_sklearn(scaler: Any) -> Scale:
    kind = type(scaler)
    if kind.__name__ not in _SKLEARN or not kind.__module__.startswith("sklearn."):
        raise InputError(
            f"a scaler is a CSV or .npz file, or a {', '.join(_SKLEARN)}; not a {kind.__name__}"
        )
    if not hasattr(scaler, "n_features_in_"):
        raise InputError(f"the {kind.__name__} has not been fitted")
    if getattr(scaler, "clip", False):
        raise InputError(f"the {kind.__name__} clips its values, which is not supported")
    at_0, at_1 = scaler.inverse_transform(np.outer([0.0, 1.0], np.ones(scaler.n_features_in_)))
    return Scale(at_0, at_1 - at_0)


def read_scaler(scaler: Any, size: int, side: str) -> Scaler:
    """`side` is "input" or "output". A mapping is a scaler as a certificate records it."""
    if isinstance(scaler, str | os.PathLike):
        found = _from_file(Path(scaler))
    elif isinstance(scaler, Mapping) and set(scaler) == {"offset", "factor"}:
        found = Scaler(Scale(np.array(scaler["offset"], float), np.array(scaler["factor"], float)))
    else:
        found = Scaler(_from_sklearn(scaler))
    rows = found.scale.offset.size
    if rows != size:
        raise InputError(f"the {side} scaler has {rows} rows, and the network {size} {side}s")
    return found
