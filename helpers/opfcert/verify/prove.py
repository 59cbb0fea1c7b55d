"""From a network to a certificate: sample, climb to a witness, then prove that none is worse."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.clock import Clock
from opfcert.errors import InputError, SolverError
from opfcert.formats.examples import read_examples
from opfcert.formats.regions import load_regions, save_regions
from opfcert.learning.metrics import SYMBOLS, UNITS
from opfcert.learning.network import Network
from opfcert.learning.predictor import Predictor, bind, predicted_generators
from opfcert.power.dcopf import is_feasible
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.search.program import Program
from opfcert.search.scheduler import GAP, Aim, Search, log
from opfcert.verify import sampling, shortcut
from opfcert.verify.bounds import LP, interval_bounds
from opfcert.verify.cache import ProofCache
from opfcert.verify.certificate import GATE, Certificate, Guarantee, agree, status_of
from opfcert.verify.curved_cost import CurvedCost
from opfcert.verify.kkt import check_constants
from opfcert.verify.optimality import Optimality
from opfcert.verify.replay import Witness, each_at
from opfcert.verify.settings import Settings
from opfcert.verify.stalls import stall_warning
from opfcert.verify.tie import examine
from opfcert.verify.violations import Violation
from opfcert.verify.warmup import warm_up

PROMISING = 0.8  # share of the best witness above which another is worth improving
Question = Violation | Optimality


def question_for(cache: ProofCache, metric: str, settings: Settings) -> Question:
    if metric in ("gen", "line"):
        return Violation(cache, metric)
    if (curves := cache.predictor.grid.curves) is not None:
        if settings.method == "kkt":
            raise InputError(
                "the method kkt is the paper's, for linear costs; leave --method out, "
                "or pass --linear-costs"
            )
        if metric == "opt":
            return CurvedCost(cache, curves)
    return Optimality(cache, metric, settings.method == "kkt", settings.big_m)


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
    if cache.bounds.effort < LP and (aim.threshold is None or witness.value <= aim.threshold):
        cache.tighten(clock)
    if not clock.expired:
        climbed = question.improve(replay(question.climb(elements, starts, clock)), elements, clock)
        witness = max(witness, climbed, key=lambda found: found.value)

    def replay_point(program: Program, point: np.ndarray) -> Witness:
        found = replay(cache.load_at(program, point))
        promising = found.value > PROMISING * search.witness.value
        return question.improve(found, elements, clock) if promising else found

    search: Search[Witness] = Search(cache, replay_point, witness, clock, aim)
    search.run(question.goals(elements, clock), threads)
    return search


def at_least(lower: float, upper: float, proven: bool) -> float:
    """The upper end of a bracket. A proven one below a replayed value means a solver is wrong."""
    if proven and upper < lower and not (math.isfinite(upper) and agree(lower, upper)):
        raise SolverError(f"a solver claims at most {upper:.8g}, but a real load gives {lower:.8g}")
    return float(max(lower, upper))


def trusted(question: Question) -> bool:
    """Whether the bounds so far rest on no guessed M and on no model that is too wide."""
    guessed = isinstance(question, Optimality) and question.big_m is not None
    return not guessed and not question.cache.engine.too_wide


def upper_end(search: Search[Witness], question: Question) -> float:
    return at_least(search.witness.value, max(search.upper, question.least), trusted(question))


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
            witnesses = each_at(real, question.metric, rest, worst.load_mw)
            yield from zip(witnesses, question.cheap_bounds(rest).tolist(), strict=True)
            return
        one = search_one(element)
        yield question.replay(real, element, one.witness.load_mw), upper_end(one, question)


def _guarantee(
    question: Question,
    real: Predictor,
    metric: str,
    loads: np.ndarray,
    settings: Settings,
    clock: Clock,
) -> Guarantee:
    cache, everything = question.cache, question.elements
    violation = isinstance(question, Violation)
    sequential = not cache.engine.built_in or (cache.engine.kkt_by_milp and not violation)
    threads = 1 if sequential else cache.engine.threads
    cost = getattr(question, "reference", 1.0)
    sampled = sampling.sampled_worst(cache, loads, metric, cost, clock)
    required = settings.require.get(metric)
    aim = Aim(settings.gap, None if required is None else required + GATE)
    search = search_worst(question, everything, sampled.load_mw, clock, aim, threads)
    witness, upper, claimed = search.witness, upper_end(search, question), None
    question.remember(witness, upper)
    if settings.fix_sampled_relus:  # the search saw another network, so replay on the real one
        claimed = [witness.value, upper]
        witness = question.replay(real, everything, witness.load_mw)
        upper = max(upper, witness.value)

    elements, starts = [], np.vstack([witness.load_mw, sampled.load_mw])
    if settings.per_element and metric != "opt":
        aim, listed = Aim(settings.gap), witness.load_mw.tolist()
        search_one = partial(
            search_worst, question, starts=starts, clock=clock, aim=aim, threads=threads
        )
        each = list(_each_element(question, real, search_one, witness, clock))
        for k, (found, most) in zip(everything, each, strict=True):
            load = listed if found.load_mw is witness.load_mw else found.load_mw.tolist()
            entry = {"name": question.name(int(k)), "lower": found.value}
            entry["upper"] = max(min(most, upper), found.value)
            elements.append(entry | {"witness_mw": load if found.value > 0 else None})
        best = max([witness, *(found for found, _ in each)], key=lambda found: found.value)
        if best is not witness:  # at its load, another element may be worse still
            witness = question.replay(real, everything, best.load_mw)
    sound = trusted(question) and not settings.fix_sampled_relus
    upper = at_least(witness.value, upper, sound)

    feasible: bool | None = True
    if violation:
        in_time = real.grid.n_bus <= 1000 or clock.left > 10
        feasible = is_feasible(real.grid, witness.load_mw) if in_time else None
    return Guarantee(
        lower=witness.value,
        upper=upper,
        unit=UNITS[metric],
        status=status_of(witness.value, upper),
        sound=sound,
        element=witness.describe(real.grid),
        witness_mw=witness.load_mw.tolist(),
        seconds=clock.elapsed,
        witness_feasible=feasible,
        sampled=sampled.worst,
        samples=sampled.count,
        required=required,
        shortcut=claimed,
        history=[[round(at, 3), float(low), float(high)] for at, low, high in search.history],
        elements=elements,
        work=round(clock.work, 3),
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


def describe_grid(grid: Grid) -> dict[str, Any]:
    return {
        "name": grid.name,
        "fingerprint": grid.fingerprint,
        "load_buses": grid.load_bus_numbers,
        "linear_costs": not grid.cost_problem and grid.curves is None,
        "costs": grid.curves and grid.curves.fingerprint,
        "slack": grid.gen_rows[grid.slack],
    }


def describe_network(network: Network) -> dict[str, Any]:
    sides = {"inputs": network.inputs, "outputs": network.outputs}
    choices = {name: getattr(network, name) for name in ("output_generators", "input_buses")}
    scalers = {name: getattr(network, name) for name in ("input_scaler", "output_scaler")}
    return {
        "fingerprint": network.fingerprint,
        "sizes": network.sizes,
        **{side: scale if isinstance(scale, str) else "stored" for side, scale in sides.items()},
        "unit_range": list(network.unit_range),
        **{name: list(c) if isinstance(c, tuple) else c for name, c in choices.items()},
        **{
            name: scale and {"offset": scale.offset.tolist(), "factor": scale.factor.tolist()}
            for name, scale in scalers.items()
        },
        "sigmoid": network.squash is not None,
        "activations": network.record.get("activations"),
        "comparison": network.record.get("comparison"),
    }


def prove(cache: ProofCache, network: Network, real: Predictor, settings: Settings) -> Certificate:
    """`cache` holds the network `real`, or its stand-in when ReLUs are fixed from samples."""
    grid, domain = real.grid, cache.domain
    if {"dist", "opt"} & set(settings.metrics):
        grid.require_costs()
    questions = {metric: question_for(cache, metric, settings) for metric in settings.metrics}
    notes, guarantees = [*grid.assumptions, *real.assumptions], {}
    warnings: list[str] = []
    if settings.fix_sampled_relus:
        notes.append("UNSOUND: ReLUs that never flip on the samples are taken to be stable.")
    warm_up()
    loads = sampling.draw(cache)
    with threadpool_limits(1):  # the matrices are small, and the search has its own threads
        for metric, question in questions.items():
            log.info("bounding %s", SYMBOLS[metric])
            with Clock(settings.time_limit, settings.work_limits.get(metric)).running() as clock:
                guarantees[metric] = found = _guarantee(
                    question, real, metric, loads, settings, clock
                )
                stall = None if clock.expired else stall_warning(question, found, settings.gap)
            warnings += [stall] if stall else []
            notes += _notes(question, metric, found, settings)
            if found.verdict == "violated":
                break
    if not cache.fits:
        notes.append("The network has too many unstable ReLUs to branch on; the bounds are linear.")
    if cache.engine.too_wide:
        notes.append(
            "UNSOUND: even after scaling, a model's coefficients differ too much for a MILP "
            "solver's tolerances. The built-in search (--solver search) has no such limit."
        )
    regions = cache.known_regions
    statistics: dict[str, Any] = {
        "relus": sum(network.sizes[1:-1]),
        "unstable_relus": cache.bounds.unstable,
        "tightening_seconds": sum(cache.tightening_seconds),
        "regions": None
        if regions is None
        else {"listed": len(regions), "complete": regions.complete},
    }
    return Certificate(
        guarantees=guarantees,
        grid=describe_grid(grid),
        network=describe_network(network),
        domain=domain.to_dict(),
        conventions=grid.conventions,
        assumptions=list(dict.fromkeys(notes)),
        solver=cache.engine.describe() | {"gap": max(settings.gap, GAP)},
        settings=asdict(settings) | {"metrics": list(settings.metrics)},
        statistics=statistics,
        warnings=warnings,
        version=version("opfcert"),
    )


def certify_network(
    grid: Grid,
    network: Network,
    domain: Domain,
    settings: Settings,
    engine: Engine,
    regions_folder: Path | None = None,
    examples_file: Path | None = None,
) -> Certificate:
    verified = real = bind(network, grid)
    grid, gens = real.grid, predicted_generators(network, real.grid)[0]
    interval_bounds(real.core, domain)  # refuses weights that overflow
    warm_up()
    examples = None if examples_file is None else read_examples(examples_file, grid, gens)
    tie = examine(network, grid, domain, examples, gate=bool(settings.require))
    if settings.fix_sampled_relus:
        samples = min(shortcut.SAMPLES, 50_000_000 // grid.n_load)
        loads = domain.sample(samples, np.random.default_rng(0))
        verified = shortcut.fix_sampled_relus(real, domain, loads)
    stored = None if regions_folder is None else load_regions(regions_folder, grid, domain)
    cache = ProofCache(verified, domain, engine, known_regions=stored)
    certificate = prove(cache, network, real, settings)
    if regions_folder is not None and cache.known_regions is not None:
        with suppress(InputError):  # a folder that cannot be written must not cost the result
            save_regions(cache.known_regions, grid, regions_folder)
    described = {**certificate.network, "examples": tie.examples}
    notes = [*certificate.assumptions, *tie.notes]
    warnings = [*tie.warnings, *certificate.warnings]
    return replace(certificate, network=described, assumptions=notes, warnings=warnings)
