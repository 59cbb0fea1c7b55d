"""Compile a function with Numba, and keep the machine code where that is possible."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


@cache
def _sources_digest() -> str:
    """A digest of each file with compiled code, and of the constants that it reads."""
    package = Path(__file__).parents[1]
    state = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source or path in (package / "tuning.py", package / "tolerances.py"):
            state.update(source)
    return state.hexdigest()[:12]


@cache
def _say_that_nothing_is_kept() -> None:
    logging.getLogger("opfcert").warning(
        "warning: no folder for compiled code can be written, so each run compiles the search "
        "again; NUMBA_CACHE_DIR can name one"
    )


def compiled(function: F) -> F:
    """Use it as @compiled. The function releases Python's lock while it runs.

    Machine code includes the functions that it calls, but Numba only notices a change in the
    function's own file. It names its cache after the function, so the name carries our digest.
    """
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return cast(F, njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # no folder can be written
        _say_that_nothing_is_kept()
        return cast(F, njit(**OPTIONS)(function))
