"""Work on many rows in chunks, so that no temporary table grows with the input."""

from collections.abc import Callable

import numpy as np

ENTRIES = 2_000_000  # of one chunk
IN_CACHE = 50_000  # the same, for work that is only a few passes over each number


def in_chunks(count: int, width: int, entries: int = ENTRIES) -> list[slice]:
    """Slices of `count` rows, each of which takes `width` numbers. There is at least one."""
    size = 1 + entries // max(width, 1)
    return [slice(at, at + size) for at in range(0, max(count, 1), size)]


def by_chunks(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, width: int
) -> np.ndarray:
    """function(rows), if that treats each row by itself and needs `width` numbers for it."""
    if rows.ndim < 2:
        return function(rows)
    return np.concatenate([function(rows[chunk]) for chunk in in_chunks(len(rows), width)])
