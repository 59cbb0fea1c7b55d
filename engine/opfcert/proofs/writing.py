"""Search first, then log: a second search writes the steps that prove what the first has found."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.clock import Clock
from opfcert.errors import SolverError
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.proofs import checker
from opfcert.proofs.files import header, steps_of
from opfcert.proofs.parts import Aimed, Part
from opfcert.proofs.statement import Arrays, rounded_metrics, statement_of
from opfcert.proofs.steps import LoggingEngine
from opfcert.search.engine import Engine
from opfcert.search.progress import log
from opfcert.tolerances import EXACT, FREE_GAP, GAP, GATE
from opfcert.tuning import PIECES
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.settings import Settings


class Subject(NamedTuple):
    """What a proof is about."""

    grid: Grid
    network: Network
    domain: Domain
    settings: Settings


class ProofFile(NamedTuple):
    members: Arrays
    bounds: dict[str, float]


def _padding(bound: float) -> float:
    """What a stated bound leaves for the rounding of another machine."""
    return GATE / 10 + 1e-11 * abs(bound)


def _aimed(metric: str, guarantees: Mapping[str, Guarantee], gap: float) -> Aimed:
    """A gate aims at its limit, and a bracket at the highest bound that leaves it as it is."""
    found = guarantees[metric]
    if found.required is not None and found.verdict == "proven":
        limit = found.required + GATE - 2 * _padding(found.required)
        return Aimed(found.lower, limit - GATE / 4, limit)
    # A later metric with the same witness may rest on this bound, and needs it as narrow in MW.
    sharing = [g.lower for g in guarantees.values() if g.witness_mw == found.witness_mw and g.lower]
    size = max(abs(found.lower), 1.0)
    narrowest = min([size, *(max(abs(lower), 1.0) for lower in sharing)])
    cutoff = found.lower + max(0.95 * gap * size, 0.95 * FREE_GAP * narrowest, GAP * size)
    cutoff = max(cutoff, found.upper + GAP / 10 * size)
    limit = cutoff + GAP / 4 * narrowest
    # A bracket that is exact, or within the gap that was asked for, must stay so.
    allowed = found.lower + max(gap, EXACT) * size - 2 * _padding(limit)
    if found.upper < allowed < limit:
        return Aimed(found.lower, (found.upper + allowed) / 2, allowed)
    return Aimed(found.lower, cutoff, limit)


def _cuts(domain: Domain, whole: Part) -> list[float]:
    """Where to cut the common factor of a noise domain, if many ReLUs are unstable."""
    thresholds = whole.engine.thresholds
    if domain.noise is None or len(whole.known.sides) <= thresholds.pairs_before_parts:
        return []
    loads = domain.sample(PIECES.usual_samples, np.random.default_rng(0))
    slices = domain.slices(thresholds.slices, loads)
    return [piece.noise.low for piece in slices[1:] if piece.noise]


def require_accepted(members: Arrays) -> None:
    file = checker.Archive(members)
    try:
        checker.check(file, checker.Statement(file))
    except (checker.Unproven, ValueError, FloatingPointError) as error:
        raise SolverError(
            f"the checker rejects the proof that the search wrote: {error}"
        ) from error


def write_proof(
    subject: Subject, guarantees: Mapping[str, Guarantee], like: Engine, outer: Clock
) -> ProofFile:
    """A proof of each of the guarantees, which the checker has accepted unless `outer` was stopped.

    Each metric has its time limit once more. If that runs out, the file states a weaker bound.
    """
    grid, network, domain, settings = subject
    metrics = [metric for metric in checker.CLAIMS if metric in guarantees]
    rounded = rounded_metrics(network, settings, metrics)
    members = statement_of(grid, network, domain, settings, metrics)
    bounds = dict.fromkeys(metrics, 0.0)
    statement = checker.Statement(checker.Archive(members | {"header": header(bounds, rounded)}))
    thresholds = like.thresholds
    solver = like.solver if like.solver in ("lp", "lifted") else "search"
    engine = LoggingEngine(solver, like.threads, thresholds=thresholds)
    limit = settings.time_limit

    with threadpool_limits(1):
        log.info("writing the proof of the neurons' ends")
        with outer.inner(limit and thresholds.share_of_tightening * limit, None) as clock:
            parts = [Part(statement, (statement.low, statement.high), engine, clock)]
            cuts = _cuts(domain, parts[0])
            if cuts:
                members["cuts"] = np.array(cuts)
                ends = pairwise([statement.low, *cuts, statement.high])
                parts = [Part(statement, factors, engine, clock) for factors in ends]

        for metric in metrics:
            log.info("writing the proof of %s", metric)
            found = guarantees[metric]
            aimed = _aimed(metric, guarantees, settings.gap)
            bound = -math.inf
            with outer.inner(limit, settings.work_limits.get(metric)) as clock:
                for done, part in enumerate(parts):
                    with clock.part(1 / (len(parts) - done)) as share:
                        proven, reached = part.prove(metric, aimed, share)
                    if reached > aimed.limit + EXACT * max(abs(aimed.limit), 1.0):
                        raise SolverError(
                            f"the search claims at most {found.upper:.8g} for {metric}, but its "
                            f"proof has met a load with {reached:.8g}"
                        )
                    bound = max(bound, proven)
            floor = found.lower
            if found.required is not None and found.verdict == "proven":
                floor = max(found.required, min(found.lower, 0.0))
            bounds[metric] = max(bound + _padding(bound), floor) if bound > -math.inf else floor
            for part in parts:
                part.settle(bounds[metric])

        members |= steps_of(parts) | {"header": header(bounds, rounded)}
        if not outer.expired:
            log.info("checking the proof")
            require_accepted(members)
    return ProofFile(members, bounds)
