"""The limits of the clamps that follow a model, where its file cannot hold them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.csv_files import MAX_CELLS_IN_LIST, csv_text, plain_title, read_sheet

TITLES = ("lower", "upper")
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


def _from_file(path: Path) -> np.ndarray:
    sheet = read_sheet(path, most_cells=MAX_CELLS_IN_LIST)
    titled = sheet.titled_rows()
    titles = [plain_title(title) for title in titled.titles]
    if sorted(titles) != sorted(TITLES):
        raise InputError(f"{path} needs just two columns, titled lower and upper")
    return sheet.numbers(titled.only([titles.index(title) for title in TITLES], path).rows).T


def read_clamps(clamps: Any, outputs: int) -> np.ndarray:
    """A row of lower and a row of upper limits, from a CSV file, a certificate or two such rows."""
    if isinstance(clamps, str | os.PathLike):
        limits = _from_file(Path(clamps))
    else:
        recorded = isinstance(clamps, Mapping)
        try:
            limits = np.array([clamps[title] for title in TITLES] if recorded else clamps, float)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError("the clamps are a CSV file, or two rows of numbers") from error
        limits = np.where(np.isnan(limits) & recorded, _NO_LIMITS, limits)
    if limits.shape != (2, outputs):
        raise InputError(
            f"the clamps need a lower and an upper limit for each of {outputs} outputs"
        )
    wrong = ~(limits[0] <= limits[1]) | (limits == -_NO_LIMITS).any(axis=0)
    if wrong.any():
        raise InputError(f"the clamp of output {wrong.argmax() + 1} leaves it no value")
    return limits


def described_clamps(limits: np.ndarray) -> dict[str, list[float | None]]:
    """JSON has no infinity, so a missing limit is null."""
    rows = [[end if np.isfinite(end) else None for end in row] for row in limits.tolist()]
    return dict(zip(TITLES, rows, strict=True))


def clamps_text(limits: np.ndarray) -> str:
    return csv_text([TITLES, *limits.T.tolist()])
