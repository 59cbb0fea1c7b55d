"""Limits on time and on counted work, which compiled loops can see too.

Work is counted from the sizes and numbers of the steps taken, so it is the same on every run.
Its unit is about one second of one core.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

GRACE_SECONDS = 0.5


class Clock:
    """A limit on time and work, which starts when it is made.

    Inside `running`, `halt[0]` turns true when a limit is reached.
    """

    def __init__(self, limit: float | None = None, work_limit: float | None = None):
        self.start = time.perf_counter()
        self.limit = math.inf if limit is None else limit
        self.work = 0.0
        self.work_limit = math.inf if work_limit is None else work_limit
        self.halt = np.full(1, self.work_limit <= 0, dtype=np.bool_)
        self._inner: list[Clock] = []

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def left(self) -> float:
        return 0.0 if self.halt[0] else max(self.limit - self.elapsed, 0.0)

    @property
    def spent(self) -> float:
        """The share of its time or its work that has gone; 0 without a limit."""
        return max(self.elapsed / max(self.limit, 1e-9), self.work / max(self.work_limit, 1e-9))

    @property
    def expired(self) -> bool:
        return self.left == 0

    @property
    def overdue(self) -> bool:
        """Whether its time ended a while ago. A step without which there is no bound asks this."""
        return self.elapsed > self.limit + GRACE_SECONDS

    def spend(self, work: float) -> None:
        self.work += work
        if self.work >= self.work_limit:
            self.stop()

    def allow(self, work_limit: float) -> None:
        """Start again after the work was spent. What has been spent counts toward the new limit."""
        self.work_limit = work_limit
        self.halt[0] = self.work >= work_limit

    def stop(self) -> None:
        self.halt[0] = True
        for inner in self._inner.copy():
            inner.stop()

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

    @contextmanager
    def inner(self, limit: float | None, work_limit: float | None) -> Iterator["Clock"]:
        """A running clock that stops when this one does. Its work counts here too."""
        inner = Clock(limit, work_limit)
        self._inner.append(inner)
        if self.halt[0]:
            inner.stop()
        try:
            with inner.running():
                yield inner
        finally:
            self._inner.remove(inner)
        self.spend(inner.work)

    def part(self, share: float) -> AbstractContextManager["Clock"]:
        """An inner clock for this share of what is left."""
        return self.inner(share * self.left, share * (self.work_limit - self.work))
