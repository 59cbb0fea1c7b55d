"""Which limits a network may break, and by how much: one proof for each element."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.learning.tuning import ROUNDS
from opfcert.power.ac.limits import WEIGHTS
from opfcert.search.scheduler import Aim, Search
from opfcert.tolerances import GATE
from opfcert.verify import sampling
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import GeneratorViolation, LineViolation
from opfcert.verify.prove import search_worst, upper_end
from opfcert.verify.question import Question, Witness

NO_BROKEN_LIMIT = {"gen": 0.0, "line": 0.0}  # on the DC grid


class Breach(NamedTuple):
    """A limit that is not proven to hold. If `lower` is 0, no load is known to break it.

    Both ends count from the most that the gate allows.
    """

    place: int  # among the elements of all metrics
    name: str
    lower: float
    upper: float
    load_mw: np.ndarray
    stubborn: bool = False  # a long proof could not decide it
    metric: str = "gen"

    @property
    def weight(self) -> float:
        """What its unit counts in the table of limits."""
        return WEIGHTS[self.metric]

    @property
    def broken(self) -> bool:
        return self.lower > GATE

    @property
    def nearly_proven(self) -> bool:
        return not self.broken and GATE < self.upper < ROUNDS.nearly_proven_mw / self.weight

    def described(self) -> dict[str, Any]:
        """As a network's record holds it."""
        named = {key: getattr(self, key) for key in ("name", "lower", "upper", "metric")}
        return named | {"load_mw": self.load_mw.tolist()}


class LimitProof(NamedTuple):
    """The proofs that one element keeps its limits."""

    question: Question
    element: int
    place: int
    starts: np.ndarray  # loads to climb from
    allowed: float = 0.0

    def _breach(self, search: Search[Witness]) -> Breach:
        question = self.question
        k = self.element
        witness = search.witness
        upper = upper_end(search, question)
        if not question.trusted:  # the cheap bound needs no solver
            upper = max(upper, float(question.cheap_bounds(np.array([k]))[0]))
        return Breach(
            self.place,
            question.name(k),
            max(witness.value - self.allowed, 0.0),
            max(upper - self.allowed, 0.0),
            witness.load_mw,
            metric=question.metric,
        )

    def examine(self, aim: Aim, work: float, most_work: float = 0.0) -> Breach:
        """A proof that is nearly done when its `work` is spent goes on, up to `most_work`."""
        question = self.question
        threads = self.question.cache.engine.threads
        elements = np.array([self.element])
        with Clock(None, work).running() as clock:
            search = search_worst(question, elements, self.starts, clock, aim, threads)
            if work < most_work and self._breach(search).nearly_proven:
                clock.allow(most_work)
                search.go_on(threads)
        return self._breach(search)

    def decide(self, work: float) -> Breach:
        """Try a long proof of this limit.

        To finish a proof that is nearly done costs less than another round.
        """
        last = self.examine(Aim(threshold=self.allowed + GATE), work, ROUNDS.deciding_work)
        return last._replace(stubborn=not last.broken)


def doubtful_limits(
    firsts: Mapping[Question, int], loads: np.ndarray, require: Mapping[str, float]
) -> Iterator[LimitProof]:
    """Each element that the cheap bound cannot clear. `firsts` has each question's first place."""
    for question, first in firsts.items():
        elements = question.elements
        allowed = require.get(question.metric)
        if len(elements) and allowed is not None:
            starts = sampling.sampled_worst(question, loads, Clock()).load_mw
            for element in elements[question.cheap_bounds(elements) > allowed + GATE]:
                yield LimitProof(question, int(element), first + int(element), starts, allowed)


def breaches(
    cache: ProofCache, hunted: bool = False, require: Mapping[str, float] = NO_BROKEN_LIMIT
) -> list[Breach]:
    """The limits of the DC grid that are not proven to hold.

    Their places are those of the generators and then of the lines.
    """
    firsts: dict[Question, int] = {GeneratorViolation(cache): 0}
    firsts[LineViolation(cache)] = cache.predictor.grid.n_gen
    limits = list(doubtful_limits(firsts, sampling.draw(cache), require))
    return breaches_of(limits, ROUNDS.deciding_work, set(), hunted)


def breaches_of(
    limits: Sequence[LimitProof],
    work: float,
    cleared: set[int],
    hunted: bool = False,
) -> list[Breach]:
    """The limits that are not proven to hold.

    Long proofs are worth their `work` only while no limit is known to be broken. If the cache's
    worst loads are `hunted`, the short proofs seldom beat them, and the same goes for those.
    The lowest bounds come first, because they take the least work to prove or to refute.
    `cleared` has the places whose last long proof held, and is brought up to date. They will
    likely hold again, so they wait until all others do.
    """
    found = [limit.examine(Aim(ROUNDS.sizing_gap), 0.0) for limit in limits if hunted]
    if not any(breach.broken for breach in found):
        found = [limit.examine(Aim(ROUNDS.sizing_gap), ROUNDS.sizing_work) for limit in limits]
    order = np.argsort([breach.upper for breach in found])
    waits = np.array([found[at].place in cleared for at in order], bool)
    for group in (order[~waits], order[waits]):
        for at in group:
            if found[at].upper > GATE and not any(breach.broken for breach in found):
                found[at] = limits[at].decide(work)
                if found[at].upper > GATE:
                    cleared.discard(found[at].place)
                else:
                    cleared.add(found[at].place)
        if any(found[at].upper > GATE for at in group):
            break
    return [breach for breach in found if breach.upper > GATE]
