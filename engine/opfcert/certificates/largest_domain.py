"""`--largest-domain`: the least δ at which a gate is proven, and a witness just outside."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opfcert.certificates.findings import Finding, Replay, is_close, judge
from opfcert.certificates.record import Certificate
from opfcert.clock import Clock
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.tolerances import GATE, MAX_OUTSIDE_MW
from opfcert.verify.cache import ProofCache
from opfcert.verify.models import metric_named
from opfcert.verify.reduction import least_delta

STEP = 0.001
_OF_A_WITNESS = ("lower", "element", "witness_mw", "witness_mvar")


def _outside(delta: float, certificate: Certificate) -> dict[str, Any]:
    metric, found = next(p for p in certificate.guarantees.items() if p[1].verdict == "violated")
    return {"delta": delta, "metric": metric} | {key: getattr(found, key) for key in _OF_A_WITNESS}


def largest_domain(
    grid: Grid, whole: Domain, gate_on: Callable[[Domain], Certificate], clock: Clock
) -> tuple[Domain, Certificate]:
    """The largest domain on which the gate is proven, and its certificate.

    If there is none, it is the smallest domain that was tried. Once the clock is stopped, no
    further one is.
    """
    tried = {0.0: (whole, gate_on(whole))}

    def holds(domain: Domain, delta: float) -> bool:
        if not clock.expired:
            tried[delta] = domain, gate_on(domain)
        return delta in tried and tried[delta][1].gate == "proven"

    least = 0.0 if tried[0.0][1].gate == "proven" else least_delta(grid, whole, holds, STEP)
    domain, certificate = tried[max(tried) if least is None else least]
    violated = [delta for delta, (_, found) in tried.items() if found.gate == "violated"]
    outside = _outside(max(violated), tried[max(violated)][1]) if violated and least else None
    return domain, replace(certificate, largest_domain={"delta": least, "outside": outside})


def outside_findings(certificate: Certificate, cache: ProofCache) -> Iterator[Finding]:
    """Replay the witness that shows that a larger domain would break the gate."""
    stated = certificate.largest_domain
    outside = stated and stated["outside"]
    if not stated or not outside:
        return
    subject = "witness outside"
    metric = outside["metric"]
    grid = cache.predictor.grid
    question = metric_named(metric, grid.model)(cache, certificate.asked)
    noise = cache.domain.noise
    largest = np.abs([grid.load_mw, grid.load_mvar]).max() * (1 + (noise.share if noise else 0))
    each = Replay(question, (stated["delta"] - outside["delta"]) * largest + MAX_OUTSIDE_MW).at(
        outside
    )
    if isinstance(each, str):
        yield judge(subject, False, each)
        return
    value = max(found.value for found in each)
    breaks = value > certificate.settings["require"].get(metric, np.inf) + GATE
    text = f"gives {value:.7g} {question.unit}, stated {outside['lower']:.7g}"
    yield judge(subject, breaks and is_close(value, outside["lower"]), text)
