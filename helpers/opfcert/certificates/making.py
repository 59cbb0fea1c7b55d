"""Make a certificate: prove each metric, and record what the proofs were about."""

import math
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.certificates.display import about_newton, about_solutions
from opfcert.certificates.doubts import examine
from opfcert.certificates.record import Certificate
from opfcert.certificates.subjects import describe_grid, describe_network
from opfcert.clock import Clock
from opfcert.encoding import shortcut
from opfcert.encoding.repair_bounds import demand_ends
from opfcert.formats.examples import read_examples
from opfcert.formats.files import writing_cache
from opfcert.formats.regions import load_regions, save_regions
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.networks.setpoints import AcPredictor
from opfcert.networks.tie import tie_of
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.search.progress import log
from opfcert.tolerances import GAP
from opfcert.tuning import AC
from opfcert.verify import sampling
from opfcert.verify.cache import ProofCache
from opfcert.verify.models import metric_named, new_cache
from opfcert.verify.prove import prove_metric
from opfcert.verify.settings import Settings
from opfcert.verify.stalls import stall_warning
from opfcert.verify.warmup import warm_up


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
    grid, outer, limit = real.grid, outer or Clock(), settings.time_limit
    kinds = [metric_named(metric, grid.model) for metric in settings.metrics]
    if any(kind.needs_optimum for kind in kinds):
        grid.require_costs()
    questions = {kind.metric: kind(cache, settings) for kind in kinds}
    notes, guarantees = [*grid.assumptions, *real.assumptions], {}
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
            with outer.inner(limit, settings.work_limits.get(metric)) as clock:
                guarantees[metric] = found = prove_metric(question, real, loads, clock)
                stall = None if clock.expired else stall_warning(question, found, settings.gap)
            warnings += [stall] if stall else []
            notes += question.notes(found)
            if found.verdict == "violated":
                break
    if not cache.fits:
        notes.append("The network has too many unstable ReLUs to branch on; the bounds are coarse.")
    if cache.engine.too_wide:
        notes.append(
            "UNSOUND: even after scaling, a model's coefficients differ too much for a MILP "
            "solver's tolerances. The built-in search (--solver search) has no such limit."
        )
    if (power_flow := cache.described()) is not None:
        (notes if power_flow["exists"] else warnings).append(about_solutions(power_flow))
        warnings += about_newton(power_flow)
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
        version=version("opfcert"),
        power_flow=power_flow,
    )


def certify_network(
    grid: Grid,
    network: Network,
    domain: Domain,
    settings: Settings,
    engine: Engine,
    regions_folder: Path | None = None,
    examples_file: Path | None = None,
    clock: Clock | None = None,
) -> Certificate:
    cache = new_cache(network, grid, domain, engine)  # refuses weights that overflow
    real = cache.predictor
    grid, gens = real.grid, tie_of(network, grid).outputs.gens
    warm_up()
    if isinstance(real, AcPredictor):
        real.require_voltages(cache.domain.centre)
    if real.repair is not None:
        demand_ends(real, domain)  # refuses a demand that it cannot meet
    examples = None if examples_file is None else read_examples(examples_file, grid, gens)
    doubts = examine(network, grid, domain, examples, gate=bool(settings.require))
    if settings.fix_sampled_relus:
        samples = min(shortcut.SAMPLES, 50_000_000 // grid.n_load)
        loads = domain.sample(samples, np.random.default_rng(0))
        cache = ProofCache(shortcut.fix_sampled_relus(real, domain, loads), domain, engine)
    if regions_folder is not None:
        cache.known_regions = load_regions(regions_folder, grid, domain)
    certificate = prove(cache, network, real, settings, clock)
    if regions_folder is not None and cache.known_regions is not None:
        with writing_cache(regions_folder):
            save_regions(cache.known_regions, grid, regions_folder)
    described = {**certificate.network, "examples": doubts.examples}
    notes = [*certificate.assumptions, *doubts.notes]
    warnings = [*doubts.warnings, *certificate.warnings]
    return replace(certificate, network=described, assumptions=notes, warnings=warnings)
