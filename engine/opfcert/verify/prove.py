"""From a question to its guarantee: sample, climb to a witness, then prove that none is worse."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.bounds import LP
from opfcert.errors import SolverError
from opfcert.networks.predictor import Predictor
from opfcert.search.program import Program
from opfcert.search.scheduler import Aim, Search
from opfcert.tolerances import GATE
from opfcert.tuning import WITNESSES
from opfcert.verify import sampling
from opfcert.verify.guarantee import Guarantee, agree, status_of
from opfcert.verify.question import Question, Witness


def search_worst(
    question: Question,
    elements: np.ndarray,
    starts: np.ndarray,
    clock: Clock,
    aim: Aim,
    threads: int,
) -> Search[Witness]:
    cache = question.cache
    replay = partial(question.replay, cache.predictor, elements)
    witness = max(map(replay, [starts[0], *cache.worst_loads]), key=lambda found: found.value)
    untouched = cache.known.bounds.effort < LP and not cache.known.tightening_seconds
    if untouched and (aim.threshold is None or witness.value <= aim.threshold):
        cache.known.tighten(clock)
    if not clock.expired:
        climbed = question.improve(replay(question.climb(elements, starts, clock)), elements, clock)
        witness = max(witness, climbed, key=lambda found: found.value)

    def replay_point(program: Program, point: np.ndarray) -> Witness:
        found = replay(cache.known.load_at(program, point))
        promising = found.value > WITNESSES.min_share_to_improve * search.witness.value
        return question.improve(found, elements, clock) if promising else found

    search: Search[Witness] = Search(cache.formulation, replay_point, witness, clock, aim)
    search.run(question.goals(elements, clock), threads)
    return search


def at_least(lower: float, upper: float, proven: bool) -> float:
    """The upper end of a bracket. A proven one below a replayed value means a solver is wrong."""
    if proven and upper < lower and not agree(lower, upper):
        raise SolverError(f"a solver claims at most {upper:.8g}, but a real load gives {lower:.8g}")
    return float(max(lower, upper))


def upper_end(search: Search[Witness], question: Question) -> float:
    return at_least(search.witness.value, max(search.upper, question.least), question.trusted)


def _each_element(
    question: Question,
    real: Predictor,
    search_one: Callable[[np.ndarray], Search[Witness]],
    worst: Witness,
    clock: Clock,
) -> Iterator[tuple[Witness, float]]:
    """A witness and a bound for each element. Once the time is up, the rest share one load, and
    get their cheap bounds."""
    for at, element in enumerate(question.elements[:, None]):
        if clock.expired:
            rest = question.elements[at:]
            witnesses = question.each_at(real, rest, worst.load_mw) or []
            yield from zip(witnesses, question.cheap_bounds(rest).tolist(), strict=True)
            return
        one = search_one(element)
        yield question.replay(real, element, one.witness.load_mw), upper_end(one, question)


class _Outcome(NamedTuple):
    witness: Witness
    upper: float
    history: list[Any]
    rounding: float | None = None


def _with_rounding(
    question: Question, starts: np.ndarray, clock: Clock, limit: float, threads: int
) -> _Outcome:
    """Decide a gate on a model that computes in float32.

    The upper end includes the rounding, and the witness does not. So if the gate stays open, exact
    arithmetic may still violate it.
    """
    cache = question.cache
    everything = question.elements
    assert cache.rounding is not None
    strict, size, margin, floor, size_is_proven = question.allowance(cache.rounding, clock)
    search = search_worst(strict, everything, starts, clock, Aim(threshold=limit - margin), threads)
    witness = question.replay(cache.predictor, everything, search.witness.load_mw)
    upper = max(upper_end(search, strict) + margin, floor)
    if witness.value <= limit < upper < np.inf and not clock.expired:
        exact = question.without_rounding(clock)
        starts = np.vstack([witness.load_mw, starts])
        search = search_worst(exact, everything, starts, clock, Aim(threshold=limit), threads)
        witness = max(witness, search.witness, key=lambda found: found.value)
        if size_is_proven:
            upper = min(upper, max(upper_end(search, exact) + size, floor))
        question.only_rounding_is_left = upper_end(search, exact) <= limit < upper
    return _Outcome(witness, upper, [(clock.elapsed, witness.value, upper)], size)


def prove_metric(question: Question, real: Predictor, loads: np.ndarray, clock: Clock) -> Guarantee:
    """`real` differs from the question's predictor only when ReLUs are fixed from samples."""
    engine = question.cache.engine
    settings = question.settings
    everything = question.elements
    sequential = not engine.built_in or (engine.kkt_by_milp and question.needs_optimum)
    threads = 1 if sequential else engine.threads
    sampled = sampling.sampled_worst(question, loads, clock)
    required = settings.require.get(question.metric)
    aim = Aim(settings.gap, None if required is None else required + GATE)
    if aim.threshold is None or question.cache.rounding is None or settings.float64:
        search = search_worst(question, everything, sampled.load_mw, clock, aim, threads)
        outcome = _Outcome(search.witness, upper_end(search, question), search.history)
    else:
        outcome = _with_rounding(question, sampled.load_mw, clock, aim.threshold, threads)
    witness = outcome.witness
    upper = outcome.upper
    claimed = None
    question.remember(witness, upper)
    if settings.fix_sampled_relus:  # the search saw another network, so replay on the real one
        claimed = [witness.value, upper]
        witness = question.replay(real, everything, witness.load_mw)
        upper = max(upper, witness.value)

    elements = []
    starts = np.vstack([witness.load_mw, sampled.load_mw])
    if settings.per_element and question.has_elements:
        aim = Aim(settings.gap)
        listed = question.cache.stated(witness.load_mw)
        search_one = partial(
            search_worst, question, starts=starts, clock=clock, aim=aim, threads=threads
        )
        each = list(_each_element(question, real, search_one, witness, clock))
        for k, (found, most) in zip(everything, each, strict=True):
            load = (
                listed if found.load_mw is witness.load_mw else question.cache.stated(found.load_mw)
            )
            entry = {"name": question.name(int(k)), "lower": found.value}
            entry["upper"] = max(min(most, upper), found.value)
            elements.append(entry | (load if found.value > 0 else dict.fromkeys(load)))
        best = max([witness, *(found for found, _ in each)], key=lambda found: found.value)
        if best is not witness:  # at its load, another element may be worse still
            witness = question.replay(real, everything, best.load_mw)
    sound = question.trusted and not settings.fix_sampled_relus
    upper = at_least(witness.value, upper, sound)
    feasible = question.is_feasible(witness.load_mw, clock)
    return Guarantee(
        lower=witness.value,
        upper=upper,
        unit=question.unit,
        status=status_of(witness.value, upper),
        sound=sound,
        element=question.describe(witness),
        **question.cache.stated(witness.load_mw),
        seconds=clock.elapsed,
        witness_feasible=feasible,
        sampled=sampled.worst,
        samples=sampled.count,
        required=required,
        shortcut=claimed,
        history=[[round(at, 3), float(low), float(high)] for at, low, high in outcome.history],
        elements=elements,
        work=round(clock.work, 3),
        rounding=outcome.rounding,
    )
