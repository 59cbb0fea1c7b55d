"""A search's bracket as it narrows: kept for the certificate, and shown to whoever waits."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

from opfcert.clock import Clock
from opfcert.tuning import PROGRESS

log = logging.getLogger("opfcert")


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Meanwhile, the progress goes to standard error."""
    if not wanted:
        yield
        return
    level = log.level
    propagate = log.propagate
    handler = logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False  # or the caller's own handlers would show each line again
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


class Progress:
    def __init__(self, clock: Clock):
        self.history: list[tuple[float, float, float]] = []  # seconds, lower, upper
        self._clock = clock
        self._works: list[float] = []  # at each row of the history
        self._shown = (clock.elapsed, math.nan, math.nan)
        self._may_stall = clock.limit == clock.work_limit == math.inf

    def record(self, lower: float, upper: float) -> None:
        now = self._clock.elapsed
        history = self.history
        if len(history) > 1 and self._clock.work < 1.05 * self._works[-2]:  # keeps it short
            history.pop()
            self._works.pop()
        history.append((now, lower, upper))
        self._works.append(self._clock.work)
        same = self._shown[1:] == (lower, upper)
        if now > self._shown[0] + (PROGRESS.quiet_seconds if same else PROGRESS.seconds):
            self._shown = history[-1]
            log.info("%.0f s: between %.6g and %.6g", now, lower, upper)
        if self._may_stall and self._stalled():
            self._may_stall = False
            log.warning(
                "warning: after %.0f s the bracket %.6g … %.6g has all but stopped narrowing, "
                "and may not close for hours. Ctrl-C ends the proof and keeps the bracket. "
                "Next time, pass --time-limit, or --gap %.2g to stop about here.",
                *history[-1],
                min(1.05 * (upper - lower) / max(abs(lower), 1.0), 0.99),
            )

    def _stalled(self) -> bool:
        """Whether the second half of the search has gained next to nothing."""
        began = self.history[0][0]
        now, lower, upper = self.history[-1]
        if now - began < PROGRESS.seconds_before_stall or upper <= lower:
            return False
        _, low, high = [row for row in self.history if row[0] <= (began + now) / 2][-1]
        return upper - lower > (1 - PROGRESS.least_gain) * (high - low)
