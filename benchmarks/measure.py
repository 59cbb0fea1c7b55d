"""Run one function in a process of its own, and take its time and its peak memory."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from opfcert.verify.warmup import warm_up


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float | None = None
    result: Any = None  # None if it was stopped


def _child(pipe: Connection, modules: tuple[str, ...], function: Callable, *arguments: Any) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # solvers' banners would break the table
    if not modules:
        sys.modules["gurobipy"] = None  # as if it were not installed
    for module in modules:
        __import__(module)
    warm_up()
    pipe.send("ready")
    start = time.perf_counter()
    result = function(*arguments)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pipe.send(Measurement(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), result))


def measure(
    function: Callable, *arguments: Any, modules: tuple[str, ...] = (), limit: float | None = None
) -> Measurement:
    """The import of a peer's `modules` is not timed. Without any, gurobipy is hidden."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, modules, function, *arguments))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else Measurement(limit)
    finally:
        process.kill()
        process.join()
