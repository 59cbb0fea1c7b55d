"""From a verifier to a certificate: sample, climb to a witness, then prove that none is worse."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.clock import Clock
from opfcert.errors import InputError, SolverError
from opfcert.learning.metrics import METRICS, SYMBOLS, UNITS
from opfcert.learning.network import Network
from opfcert.learning.predictor import Predictor
from opfcert.power.dcopf import solve_dcopf
from opfcert.verify import sampling
from opfcert.verify.bounds import LP
from opfcert.verify.certificate import GATE, Certificate, Guarantee, agree
from opfcert.verify.kkt import check_constants
from opfcert.verify.optimality import Optimality
from opfcert.verify.search import GAP, Search, log
from opfcert.verify.verifier import Verifier
from opfcert.verify.violations import Violation
from opfcert.verify.warmup import warm_up

METHODS = ("regions", "kkt")
Question = Violation | Optimality


@dataclass(frozen=True)
class Settings:
    metrics: tuple[str, ...] = METRICS
    method: str = "regions"
    big_m: float | None = None
    time_limit: float | None = None
    fix_sampled_relus: bool = False
    per_element: bool = False
    require: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for metric in (*self.metrics, *self.require):
            if metric not in METRICS:
                raise InputError(f"unknown metric {metric!r}; choose from {', '.join(METRICS)}")
        rules = {
            "name at least one metric": bool(self.metrics),
            f"the method must be one of {', '.join(METHODS)}": self.method in METHODS,
            "M belongs to the method kkt": self.big_m is None or self.method == "kkt",
            "M must be positive": self.big_m is None or 0 < self.big_m < math.inf,
            "the time limit must be a positive number of seconds": (
                self.time_limit is None or 0 < self.time_limit < math.inf
            ),
            "a required limit must be a finite number": all(
                map(math.isfinite, self.require.values())
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)


def question_for(verifier: Verifier, metric: str, settings: Settings) -> Question:
    if metric in ("gen", "line"):
        return Violation(verifier, metric)
    return Optimality(verifier, metric, settings.method == "kkt", settings.big_m)


def _search(
    question: Question,
    elements: np.ndarray,
    starts: np.ndarray,
    clock: Clock,
    threshold: float | None = None,
    threads: int = 1,
) -> Search:
    verifier = question.verifier
    replay = partial(question.replay, verifier.predictor, elements)
    witness = replay(starts[0])
    if verifier.bounds.effort < LP and (threshold is None or witness.value <= threshold):
        verifier.tighten(clock)
    if not clock.expired:
        climbed = replay(question.climb(elements, starts, clock))
        witness = max(witness, climbed, key=lambda found: found.value)
    search = Search(verifier, question.goals(elements, clock), replay, witness, clock, threshold)
    search.run(threads)
    return search


def _at_least(lower: float, upper: float, proven: bool) -> float:
    """The upper end of a bracket. A proven one below a replayed value means a solver is wrong."""
    if proven and upper < lower and not (math.isfinite(upper) and agree(lower, upper)):
        raise SolverError(f"a solver claims at most {upper:.8g}, but a real load gives {lower:.8g}")
    return float(max(lower, upper))


def _upper(search: Search, question: Question, trusted: bool) -> float:
    return _at_least(search.witness.value, max(search.upper, question.least), trusted)


def _guarantee(
    question: Question,
    real: Predictor,
    metric: str,
    loads: np.ndarray,
    settings: Settings,
    clock: Clock,
) -> Guarantee:
    verifier, everything = question.verifier, question.elements
    violation = isinstance(question, Violation)
    trusted = violation or settings.big_m is None
    sound = trusted and not settings.fix_sampled_relus
    sequential = not verifier.engine.built_in or (settings.method == "kkt" and not violation)
    threads = 1 if sequential else verifier.engine.threads
    cost = getattr(question, "reference", 1.0)
    sampled = sampling.sampled_worst(verifier, loads, metric, cost, clock)
    required = settings.require.get(metric)
    threshold = None if required is None else required + GATE
    search = _search(question, everything, sampled.load_mw, clock, threshold, threads)
    witness, upper, shortcut = search.witness, _upper(search, question, trusted), None
    if settings.fix_sampled_relus:  # the search saw another network, so replay on the real one
        shortcut, witness = (
            [witness.value, upper],
            question.replay(real, everything, witness.load_mw),
        )
        upper = max(upper, witness.value)

    elements = []
    starts = np.vstack([witness.load_mw, sampled.load_mw])
    for k in everything if settings.per_element and metric != "opt" else ():
        one = _search(question, np.array([k]), starts, clock, threads=threads)
        found = question.replay(real, np.array([k]), one.witness.load_mw)
        most = max(min(_upper(one, question, trusted), upper), found.value)
        entry = {"name": question.name(int(k)), "lower": found.value, "upper": most}
        elements.append(entry | {"witness_mw": found.load_mw.tolist() if found.value > 0 else None})
        witness = max(witness, found, key=lambda w: w.value)
    upper = _at_least(witness.value, upper, sound)

    feasible: bool | None = True
    if violation:
        in_time = real.grid.n_bus <= 1000 or clock.left > 10
        feasible = solve_dcopf(real.grid, witness.load_mw) is not None if in_time else None
    return Guarantee(
        lower=witness.value,
        upper=upper,
        unit=UNITS[metric],
        status="exact" if agree(witness.value, upper) else "bounded",
        sound=sound,
        element=witness.element,
        witness_mw=witness.load_mw.tolist(),
        seconds=clock.elapsed,
        witness_feasible=feasible,
        sampled=sampled.worst,
        samples=sampled.count,
        required=required,
        shortcut=shortcut,
        history=[[round(at, 3), float(low), float(high)] for at, low, high in search.history],
        elements=elements,
    )


def _notes(question: Question, metric: str, found: Guarantee, settings: Settings) -> list[str]:
    symbol, grid = SYMBOLS[metric], question.grid
    if isinstance(question, Violation):
        outside = [f"The witness of {symbol} is a load with no feasible dispatch."]
        covered = ["ν_g and ν_line cover the whole domain, whether or not the DC-OPF is feasible."]
        return covered + (outside if found.witness_feasible is False else [])
    notes = ["ν_dist and ν_opt cover the loads that have a feasible dispatch."]
    if metric == "dist":
        notes.append("Where the optimum is not unique, ν_dist is the worst over all optima.")
    if settings.big_m is not None:
        passed = check_constants(grid, np.array(found.witness_mw), settings.big_m)
        notes.append(
            f"UNSOUND: {symbol} rests on the guess M = {settings.big_m:g}, which "
            f"{'does not bind' if passed else 'BINDS'} at the witness."
        )
    return notes + sorted(question.notes)


def prove(verifier: Verifier, network: Network, real: Predictor, settings: Settings) -> Certificate:
    """`verifier` holds the network `real`, or its stand-in when ReLUs are fixed from samples."""
    grid, domain = real.grid, verifier.domain
    if {"dist", "opt"} & set(settings.metrics):
        grid.require_costs()
    questions = {metric: question_for(verifier, metric, settings) for metric in settings.metrics}
    notes, guarantees = [*grid.assumptions, *real.assumptions], {}
    if settings.fix_sampled_relus:
        notes.append("UNSOUND: ReLUs that never flip on the samples are taken to be stable.")
    warm_up()
    loads = sampling.draw(domain)
    warnings = sampling.scaling_warning(verifier, loads)
    with threadpool_limits(1):  # the matrices are small, and the search has its own threads
        for metric, question in questions.items():
            log.info("bounding %s", SYMBOLS[metric])
            with Clock(settings.time_limit).running() as clock:
                guarantees[metric] = _guarantee(question, real, metric, loads, settings, clock)
            notes += _notes(question, metric, guarantees[metric], settings)
            if guarantees[metric].verdict == "violated":
                break
    if verifier.encoding is None:
        notes.append("The network has too many unstable ReLUs to branch on; the bounds are linear.")
    regions = verifier.known_regions
    statistics: dict[str, Any] = {
        "relus": sum(network.sizes[1:-1]),
        "unstable_relus": verifier.bounds.unstable,
        "tightening_seconds": sum(verifier.tightening_seconds),
        "regions": regions and {"listed": len(regions), "complete": regions.complete},
    }
    scaling = {
        side: scale if isinstance(scale, str) else "stored"
        for side, scale in (("inputs", network.inputs), ("outputs", network.outputs))
    }
    return Certificate(
        guarantees=guarantees,
        grid={
            "name": grid.name,
            "fingerprint": grid.fingerprint,
            "load_buses": grid.load_bus_numbers,
            "linear_costs": not grid.cost_problem,
        },
        network={
            "fingerprint": network.fingerprint,
            "sizes": network.sizes,
            **scaling,
            "unit_range": list(network.unit_range),
        },
        domain=domain.to_dict(),
        conventions=grid.conventions,
        assumptions=list(dict.fromkeys(notes)),
        solver=verifier.engine.describe() | {"gap": GAP},
        settings=asdict(settings) | {"metrics": list(settings.metrics)},
        statistics=statistics,
        warnings=warnings,
    )
