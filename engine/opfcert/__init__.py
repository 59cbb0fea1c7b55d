"""Proven worst cases of neural networks that predict optimal power flow.

The names in `__all__` are the public API. The submodules serve the notebooks, and may change.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from opfcert.version import VERSION

if TYPE_CHECKING:
    from opfcert.api import *  # noqa: F403

# In a checkout, the notebooks' helpers are a second folder of this package.
__path__ = extend_path(__path__, __name__)  # noqa: F405
__version__ = VERSION


def __getattr__(name: str) -> Any:
    """The libraries load on first use, so that the command can report one that is broken."""
    api = import_module("opfcert.api")
    if name not in (*api.__all__, "__all__"):
        raise AttributeError(f"module 'opfcert' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__")})
