"""Make a certificate: prove each metric, and record what the proofs were about."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.certificates.display import about_newton, about_solutions
from opfcert.certificates.plausibility import plausibility_warnings
from opfcert.certificates.record import Certificate
from opfcert.certificates.subjects import describe_grid, describe_network
from opfcert.clock import Clock
from opfcert.encoding import shortcut
from opfcert.formats.files import writing_cache
from opfcert.formats.fits import Fit
from opfcert.formats.networks.comparison import compared_at
from opfcert.formats.regions import load_regions, save_regions
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.search.progress import log
from opfcert.tolerances import GAP
from opfcert.tuning import AC
from opfcert.verify import sampling
from opfcert.verify.cache import ProofCache
from opfcert.verify.drivers import drivers_of
from opfcert.verify.guarantee import Guarantee, status_of
from opfcert.verify.models import metric_named, new_cache
from opfcert.verify.prove import prove_metric
from opfcert.verify.question import Question
from opfcert.verify.settings import Settings
from opfcert.verify.stalls import stall_warning
from opfcert.verify.warmup import warm_up
from opfcert.version import VERSION

COMPARED_LOADS = 8  # at which the framework's own pass is compared with ours before any proof


def _about_arithmetic(network: Network, guarantees: Mapping[str, Guarantee]) -> list[str]:
    if network.float32 is None:
        return []
    counted = [
        f"{g.rounding:.2g} {g.unit} to {metric}"
        for metric, g in guarantees.items()
        if g.rounding is not None
    ]
    if not counted:
        return ["The model is stored in float32, and evaluated in float64."]
    return [
        "The model computes in float32, and the upper end of each gate includes its rounding, "
        f"which can add about {', '.join(counted)}. All else is evaluated in float64."
    ]


def witness_loads(cache: ProofCache, guarantees: Mapping[str, Guarantee]) -> np.ndarray:
    """A row for each distinct one, after the domain's centre."""
    entries = [entry for g in guarantees.values() for entry in (vars(g), *g.elements)]
    loads = (cache.load_of(entry["witness_mw"], entry.get("witness_mvar")) for entry in entries)
    valid = {load.tobytes(): load for load in loads if not isinstance(load, str)}
    return np.array([cache.domain.centre, *valid.values()])


def _without_bound(guarantee: Guarantee) -> Guarantee:
    return replace(
        guarantee,
        upper=math.inf,
        status=status_of(guarantee.lower, math.inf),
        elements=[entry | {"upper": math.inf} for entry in guarantee.elements],
        history=[[at, lower, math.inf] for at, lower, _ in guarantee.history],
    )


def _with_drivers(question: Question, found: Guarantee, clock: Clock) -> Guarantee:
    """It replays loads outside the domain, so the power flow's description must be taken first."""
    load_mw = question.cache.load_of(found.witness_mw, found.witness_mvar)
    assert not isinstance(load_mw, str)
    return replace(found, drivers=drivers_of(question, load_mw, clock))


def prove(
    cache: ProofCache,
    network: Network,
    real: Predictor,
    settings: Settings,
    outer: Clock | None = None,
) -> Certificate:
    """`cache` holds the network `real`, or its stand-in when ReLUs are fixed from samples.

    Once `outer` is stopped, each metric that is left gets only its cheap bounds.
    """
    grid = real.grid
    outer = outer or Clock()
    limit = settings.time_limit
    kinds = [metric_named(metric, grid.model) for metric in settings.metrics]
    if any(kind.needs_optimum for kind in kinds):
        grid.require_costs()
    questions = {}
    set_up = {}  # the seconds that each has taken, which count toward its limit
    for kind in kinds:
        watch = Clock()
        questions[kind.metric] = kind(cache, settings)
        set_up[kind.metric] = watch.elapsed
    notes = [*grid.assumptions, *real.assumptions]
    guarantees = {}
    warnings: list[str] = []
    if settings.fix_sampled_relus:
        notes.append("UNSOUND: ReLUs that never flip on the samples are taken to be stable.")
    warm_up()
    loads = sampling.draw(cache)
    with threadpool_limits(1):  # the matrices are small, and the search has its own threads
        work = AC.share_of_time * sum(settings.work_limits.get(m, math.inf) for m in questions)
        with outer.inner(limit and AC.share_of_time * limit * len(questions), work) as clock:
            seconds = cache.prepare(clock)
        limit = limit and max(limit - seconds / len(questions), (1 - AC.share_of_time) * limit)
        for metric, question in questions.items():
            log.info("bounding %s", question.symbol)
            left = limit and max(limit - set_up[metric], 0.0)
            with outer.inner(left, settings.work_limits.get(metric)) as clock:
                guarantees[metric] = found = prove_metric(question, real, loads, clock)
                stall = None if clock.expired else stall_warning(question, found, settings.gap)
            warnings += [stall] if stall else []
            notes += question.notes(found)
            if found.verdict == "violated":
                break
    notes += _about_arithmetic(network, guarantees)
    network = compared_at(network, real, witness_loads(cache, guarantees))
    if not cache.known.fits:
        notes.append("The network has too many unstable ReLUs to branch on; the bounds are coarse.")
    if cache.engine.too_wide:
        notes.append(
            "UNSOUND: even after scaling, a model's coefficients differ too much for a MILP "
            "solver's tolerances. The built-in search (--solver search) has no such limit."
        )
    power_flow = cache.described()
    if power_flow is not None:
        (notes if power_flow["exists"] else warnings).append(about_solutions(power_flow))
        warnings += about_newton(power_flow)
        if not power_flow["exists"]:  # a metric's own search may have met a load without a solution
            guarantees = {metric: _without_bound(g) for metric, g in guarantees.items()}
    if settings.per_element and not settings.fix_sampled_relus:
        guarantees = {m: _with_drivers(questions[m], g, outer) for m, g in guarantees.items()}
    regions = cache.optima.listed
    statistics: dict[str, Any] = {
        "relus": sum(network.sizes[1:-1]),
        "unstable_relus": cache.known.bounds.unstable,
        "tightening_seconds": sum(cache.known.tightening_seconds),
        "regions": None
        if regions is None
        else {"listed": len(regions), "complete": regions.complete},
    }
    return Certificate(
        guarantees=guarantees,
        grid=describe_grid(grid, settings.metrics),
        network=describe_network(network),
        domain=cache.stated_domain.to_dict(),
        conventions=grid.conventions,
        assumptions=list(dict.fromkeys(notes)),
        solver=cache.engine.describe() | {"gap": max(settings.gap, GAP)},
        settings=asdict(settings)
        | {
            "metrics": list(settings.metrics),
            "outages": settings.outages and list(settings.outages),
        },
        statistics=statistics,
        warnings=warnings,
        version=VERSION,
        power_flow=power_flow,
    )


def certify_network(
    grid: Grid,
    network: Network,
    domain: Domain,
    settings: Settings,
    engine: Engine,
    regions_folder: Path | None = None,
    fit: Fit | None = None,
    clock: Clock | None = None,
) -> Certificate:
    """`fit` says how the network has fared on the user's examples, if there are any."""
    in_float32 = bool(settings.require) and not settings.float64
    cache = new_cache(network, grid, domain, engine, in_float32)  # refuses weights that overflow
    real = cache.predictor
    grid = real.grid
    usual_loads = cache.domain.sample(COMPARED_LOADS, np.random.default_rng(0))
    network = compared_at(network, real, usual_loads)
    warm_up()
    cache.require_sensible()
    doubts = plausibility_warnings(network, real, domain) if fit is None else fit.warnings
    if settings.fix_sampled_relus:
        samples = min(shortcut.SAMPLES, 50_000_000 // grid.n_load)
        loads = domain.sample(samples, np.random.default_rng(0))
        cache = ProofCache(shortcut.fix_sampled_relus(real, domain, loads), domain, engine)
    if regions_folder is not None:
        cache.optima.listed = load_regions(regions_folder, grid, domain)
    certificate = prove(cache, network, real, settings, clock)
    if regions_folder is not None and cache.optima.listed is not None:
        with writing_cache(regions_folder):
            save_regions(cache.optima.listed, grid, regions_folder)
    described = {**certificate.network, "examples": fit and fit.summary}
    return replace(certificate, network=described, warnings=[*doubts, *certificate.warnings])
