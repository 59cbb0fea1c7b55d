"""Threads for the matrix products of a search that has too few nodes to keep all cores busy."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController


def matrix_threads(count: int) -> AbstractContextManager[Any]:
    """NumPy and SciPy may each bring a BLAS, whose idle threads spin and slow down the other's.
    Then only NumPy's gets more, since it does most of the work."""
    if count <= 1:
        return nullcontext()
    pools = ThreadpoolController().select(user_api="blas")
    numpys = [pool["filepath"] for pool in pools.info() if "numpy" in pool["filepath"]]
    return (pools.select(filepath=numpys) if numpys else pools).limit(limits=count)
