"""Time limits that compiled loops can see too."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


class Clock:
    """Started on creation. Inside `running`, `halt[0]` turns true when the time is up."""

    def __init__(self, limit: float | None = None):
        self.start = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.halt = np.zeros(1, dtype=np.bool_)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def left(self) -> float:
        return 0.0 if self.halt[0] else max(self.limit - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.left == 0

    def stop(self) -> None:
        self.halt[0] = True

    @contextmanager
    def running(self) -> Iterator["Clock"]:
        timer = threading.Timer(min(self.left, threading.TIMEOUT_MAX), self.stop)
        timer.daemon = True
        timer.start()
        try:
            yield self
        finally:
            timer.cancel()
            self.stop()  # after Ctrl-C, this is what ends the worker threads
