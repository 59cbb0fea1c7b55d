"""Runs of ADMM: how they begin, what they cost, and how they end in good multipliers."""

import time

import numpy as np

from opfcert.clock import Clock
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.lifting import Lifting
from opfcert.search.lifted.sizes import Size
from opfcert.search.lifted.starts import Start, first_start
from opfcert.tuning import LIFTED


class Runs:
    """One run after another for one node, each with better weights than the last."""

    def __init__(
        self,
        lifting: Lifting,
        phases: np.ndarray,
        start: Start | None,
        clock: Clock,
        aims: np.ndarray | None = None,
    ):
        self._phases = phases
        self._aims = aims
        self._clock = clock
        self._began = time.perf_counter()
        self._earlier_work = 0.0
        size = Size(lifting.count, len(lifting.objective))
        self._typical_work = size.bordered(len(lifting.unpaired) * lifting.bordered).work
        self.admm = Admm(lifting, phases, start or first_start(lifting, aims), aims)
        for _ in range(0 if start else LIFTED.max_first_runs):
            self.run(LIFTED.first_iterations)
            if self.hurried:
                break
            settled = self.admm.travel < LIFTED.settled_travel
            self.restart(
                LIFTED.first_balance if aims is None else LIFTED.first_balances_of_hull[settled]
            )
            if settled:
                break

    @property
    def work(self) -> float:
        return self._earlier_work + self.admm.work

    def _short_of(self, share: float) -> bool:
        """Whether the time left is no more than this share of a first node takes."""
        pace = (time.perf_counter() - self._began) / self.work
        return self._clock.left <= pace * share * self._typical_work

    @property
    def hurried(self) -> bool:
        """Whether the time left is just enough for a proof. A late one would be worth nothing."""
        return self._short_of(LIFTED.share_of_proof)

    def run(self, iterations: int) -> None:
        for _ in range(iterations):
            if not self._clock.expired:
                self.admm.run(1)

    def restart(self, balance: float) -> None:
        lifting = self.admm.lifting
        start = self.admm.next_start(balance)
        self._earlier_work = self.work
        del self.admm  # so that only one run takes memory
        self.admm = Admm(lifting, self._phases, start, self._aims)

    def cushion(self, cost: float) -> None:
        """Go on until a cushion of about this cost covers the multipliers' errors."""
        self.admm.set_cushion(cost)
        self.run(2 * LIFTED.stride)
        for stride in range(LIFTED.cushion_strides):
            if self._short_of(LIFTED.share_of_proof / 2):
                return
            error = self.admm.estimate().error
            if error <= self.admm.cushion:
                return
            if stride % 2:
                self.admm.set_cushion(LIFTED.cushion_over_error * error)
                self.run(LIFTED.stride)
            self.run(LIFTED.stride)
