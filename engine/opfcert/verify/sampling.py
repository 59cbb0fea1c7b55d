"""What plain sampling sees, for comparison with each guarantee."""

from dataclasses import dataclass

import numpy as np

from opfcert.clock import Clock
from opfcert.power.dc.bases import label
from opfcert.tuning import WITNESSES
from opfcert.verify.cache import ProofCache
from opfcert.verify.question import Question


@dataclass(frozen=True, eq=False)
class Sampled:
    load_mw: np.ndarray  # the worst first
    worst: float | None
    count: int


def draw(cache: ProofCache) -> np.ndarray:
    return cache.domain.sample(cache.samples, np.random.default_rng(0))


def sampled_worst(question: Question, loads: np.ndarray, clock: Clock) -> Sampled:
    """The metric at the loads, or at as many as a tenth of the time allows."""
    values = np.full(len(loads), -np.inf)
    share = Clock(clock.left / 10)
    done = 0
    limits = None
    large = False
    wanted = len(loads)
    if question.needs_optimum:
        optima = question.cache.optima
        limits = optima.limits(clock)
        large = limits is None or not optima.is_small(limits)
        if large:
            wanted = 0 if limits is None else min(wanted, WITNESSES.samples_if_large)
    while done < wanted and not (share.expired and (done or large)):
        block = slice(done, done + (1 + done // 2 if large else question.first_samples + 2 * done))
        optimal = None if limits is None else label(limits, loads[block])[0]
        found = question.at_samples(loads[block], optimal)
        values[block] = np.nan_to_num(found, nan=-np.inf)
        done = block.stop
    count = int(np.isfinite(values).sum())
    worst_first = loads[np.argsort(-values)[:100]]
    return Sampled(worst_first, float(values.max()) if count else None, count)
