"""A scaler that is stored apart from its network: in a CSV file, or as scikit-learn has it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import plain_title, read_sheet
from opfcert.learning.network import Scale

_SKLEARN = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")
_SPELLINGS = {"stddev": "std", "stdev": "std", "sd": "std", "minimum": "min", "maximum": "max"}


def _from_file(path: Path) -> Scale:
    if path.suffix.lower() in (".pkl", ".pickle", ".joblib"):
        raise InputError(
            f"{path} is a pickle, which is never loaded; write the scaler's numbers to a CSV file "
            "with the columns mean,std or min,max, or pass the scaler itself in Python"
        )
    sheet = read_sheet(path)
    titled = sheet.titled_rows()
    titles = [_SPELLINGS.get(title, title) for title in map(plain_title, titled.titles)]
    if sorted(titles) not in (["mean", "std"], ["max", "min"]):
        found = ", ".join(titled.titles)[:80] or "no titles"
        raise InputError(f"{path} needs the two columns mean,std or min,max, and has {found}")
    table = sheet.numbers(titled.rows)
    if table.shape[1] != 2:
        raise InputError(f"{path} has {table.shape[1]} values under 2 titles")
    columns = dict(zip(titles, table.T, strict=True))
    offset = columns["mean" if "mean" in columns else "min"]
    with np.errstate(invalid="ignore"):
        factor = columns["std"] if "std" in columns else columns["max"] - offset
    for row in np.flatnonzero(~(np.isfinite(table).all(axis=1) & (factor >= 0))):
        raise InputError(
            f"{path}, line {titled.rows[row][0]}: the numbers must be finite, and "
            f"{'std at least 0' if 'std' in columns else 'max at least min'}"
        )
    return Scale(offset, factor)


def _from_sklearn(scaler: Any) -> Scale:
    kind = type(scaler)
    if kind.__name__ not in _SKLEARN or not kind.__module__.startswith("sklearn."):
        raise InputError(
            f"a scaler is a CSV file or a {', '.join(_SKLEARN)}; not a {kind.__name__}"
        )
    if not hasattr(scaler, "n_features_in_"):
        raise InputError(f"the {kind.__name__} has not been fitted")
    if getattr(scaler, "clip", False):
        raise InputError(f"the {kind.__name__} clips its values, which is not supported")
    at_0, at_1 = scaler.inverse_transform(np.outer([0.0, 1.0], np.ones(scaler.n_features_in_)))
    return Scale(at_0, at_1 - at_0)


def read_scaler(scaler: Any, size: int, side: str) -> Scale:
    """`side` is "input" or "output". A mapping is a scaler as a certificate records it."""
    if isinstance(scaler, str | os.PathLike):
        scale = _from_file(Path(scaler))
    elif isinstance(scaler, Mapping) and set(scaler) == {"offset", "factor"}:
        scale = Scale(np.array(scaler["offset"], float), np.array(scaler["factor"], float))
    else:
        scale = _from_sklearn(scaler)
    if scale.offset.size != size:
        raise InputError(
            f"the {side} scaler has {scale.offset.size} rows, and the network {size} {side}s"
        )
    return scale
