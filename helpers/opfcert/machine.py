"""The machine that we run on."""

import hashlib
import os
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def installation() -> str:
    """Our version, and a digest of our code, which tells two states of one version apart."""
    package = Path(__file__).parent
    sources = (path.read_text(encoding="utf-8") for path in sorted(package.rglob("*.py")))
    state = hashlib.sha256("".join(sources).encode())
    return f"{version('opfcert')} (code {state.hexdigest()[:8]})"


def environment() -> dict[str, Any]:
    """The machine and the versions that a result was made with."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    found = {
        "processor": next(models, platform.processor()),
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }
    for name in ("opfcert", "numpy", "scipy", "numba", "highspy", "tensorflow-cpu", "tensorflow"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
