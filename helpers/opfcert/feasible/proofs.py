"""Which limits a network may break, and by how much: one proof for each generator and line."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.search.scheduler import Aim
from opfcert.verify import sampling
from opfcert.verify.cache import ProofCache
from opfcert.verify.certificate import GATE
from opfcert.verify.prove import search_worst
from opfcert.verify.violations import Violation

GAP = 0.1  # of a violation, which only has to size the next margin
WORK_TO_SIZE, WORK_TO_DECIDE = 3.0, 200.0  # for one limit
WORK_IF_FAILED = 1.0  # to decide a limit, once another is known to be broken


class Breach(NamedTuple):
    """A limit that is not proven to hold. If `lower` is 0, the work ran out first."""

    metric: str
    element: int
    name: str
    lower: float
    upper: float
    load_mw: np.ndarray


def _doubtful(cache: ProofCache) -> Iterator[tuple[Violation, np.ndarray, np.ndarray]]:
    """Each element that the cheap bound cannot clear, with loads to start from."""
    loads = sampling.draw(cache.domain)
    for metric in ("gen", "line"):
        question = Violation(cache, metric)
        if len(elements := question.elements):
            starts = sampling.sampled_worst(cache, loads, metric, 1.0, Clock()).load_mw
            for element in elements[question.cheap_bounds(elements) > GATE]:
                yield question, element[None], starts


def breaches(cache: ProofCache) -> list[Breach]:
    """Empty only if every limit is proven to hold."""
    cache.tighten(Clock())
    found: dict[int, Breach] = {}
    doubtful = list(_doubtful(cache))

    def examine(at: int, aim: Aim, work: float) -> None:
        question, element, starts = doubtful[at]
        starts = np.vstack([found[at].load_mw, starts]) if at in found else starts
        with Clock(None, work).running() as clock:
            search = search_worst(question, element, starts, clock, aim, cache.engine.threads)
        witness, k = search.witness, int(element[0])
        upper = max(min(search.upper, found[at].upper if at in found else np.inf), witness.value)
        found[at] = Breach(
            question.metric, k, question.name(k), witness.value, upper, witness.load_mw
        )
        if upper <= GATE:
            del found[at]

    def broken() -> list[int]:
        return [at for at, breach in found.items() if breach.lower > GATE]

    for at in range(len(doubtful)):
        examine(at, Aim(threshold=GATE), WORK_IF_FAILED)
    for at in list(found):
        if not broken():
            examine(at, Aim(threshold=GATE), WORK_TO_DECIDE)
    for at in broken():
        examine(at, Aim(GAP), WORK_TO_SIZE)
    return list(found.values())
