"""What `check` tries against each upper bound, short of a proof: samples, and a short climb."""

from collections.abc import Iterator

import numpy as np

from opfcert.certificates.findings import Finding, judge
from opfcert.clock import Clock
from opfcert.tolerances import EXACT, REPLAY_TOLERANCE
from opfcert.verify import sampling
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.question import Question, Witness

SECONDS = 10.0  # at most, for each metric


def _bad_loads(question: Question, seconds: float) -> tuple[list[Witness], int]:
    """The worst sample and the end of a climb, and the number of samples."""
    cache = question.cache
    elements = question.elements
    with Clock(seconds).running() as clock:
        sampled = sampling.sampled_worst(question, sampling.draw(cache), clock)
        loads = sampled.load_mw[0], question.climb(elements, sampled.load_mw, clock)
    return [question.replay(cache.predictor, elements, load) for load in loads], sampled.count


def refutations(
    question: Question, claim: Guarantee, time_limit: float | None
) -> Iterator[Finding]:
    """A result that is marked unsound, or has no upper end, claims no bound."""
    if not claim.sound or claim.upper == np.inf:
        return
    # Two solvers may place an optimum a little differently.
    tolerance = EXACT if question.needs_optimum else REPLAY_TOLERANCE

    def against(subject: str, upper: float, value: float) -> Finding:
        holds = value <= upper + tolerance * max(abs(upper), 1.0)
        refuted = f"a real load gives {value:.7g} {question.unit}, above {upper:.7g}"
        tried = f"{count} samples and a climb reach {value:.7g} {question.unit}, and no more"
        return judge(f"{question.symbol} {subject}", holds, tried if holds else refuted)

    witnesses, count = _bad_loads(question, min(time_limit or SECONDS, SECONDS))
    worst = max(witnesses, key=lambda witness: witness.value)
    yield against("samples", claim.upper, worst.value)
    each = question.each_at(question.cache.predictor, question.elements, worst.load_mw) or []
    for entry, found in zip(claim.elements, each, strict=False):
        finding = against(entry["name"], entry["upper"], found.value)
        if finding[1] != "ok":
            yield finding
