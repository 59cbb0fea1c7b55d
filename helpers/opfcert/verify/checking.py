"""Check a certificate: its fingerprints, its witnesses and, on request, its upper bounds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opfcert.errors import InputError
from opfcert.learning.metrics import SYMBOLS, UNITS
from opfcert.learning.network import Network
from opfcert.learning.predictor import bind
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.cache import ProofCache
from opfcert.verify.certificate import (
    EXACT,
    GATE,
    Certificate,
    Guarantee,
    agree,
    html_table,
    text_table,
)
from opfcert.verify.prove import prove, question_for
from opfcert.verify.settings import Settings

REPLAY_TOLERANCE = 1e-6
Finding = tuple[str, str, str]  # subject; "ok", "failed" or "undecided"; detail


def _judge(subject: str, holds: bool, detail: str) -> Finding:
    return subject, "ok" if holds else "failed", detail


@dataclass(frozen=True, repr=False)
class Check:
    findings: list[Finding]
    summary: str  # says whether the upper bounds were proven again

    @property
    def status(self) -> str:
        """The worst of the findings: "ok", "undecided" or "failed"."""
        return max((f[1] for f in self.findings), key=("ok", "undecided", "failed").index)

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"{text_table([('check', 'result', 'detail'), *self.findings])}\n\n{self.summary}"

    def _repr_html_(self) -> str:
        rows = [
            ("check", "result", "detail"),
            *self.findings,
            ("in all", self.status, self.summary),
        ]
        return html_table(rows)


def _replay(cache: ProofCache, metric: str, claim: Guarantee) -> Iterator[Finding]:
    question, symbol = question_for(cache, metric, Settings()), SYMBOLS[metric]
    claims = [(f"{symbol} witness", question.elements, claim.witness_mw, claim.lower)]
    places = {question.name(int(k)): [k] for k in question.elements} if claim.elements else {}
    for entry in claim.elements:
        if entry["lower"] > 0:
            element = np.array(places.get(entry["name"], []), dtype=int)
            claims.append(
                (f"{symbol} {entry['name']}", element, entry["witness_mw"], entry["lower"])
            )
    for subject, elements, witness_mw, lower in claims:
        load_mw = np.array(witness_mw, dtype=float)
        if load_mw.shape != cache.domain.lower.shape or not cache.domain.contains(load_mw):
            yield _judge(subject, False, "it lies outside the domain")
            continue
        value = question.replay(cache.predictor, elements, load_mw).value
        close = abs(value - lower) <= REPLAY_TOLERANCE * max(abs(value), 1.0)
        yield _judge(subject, close, f"gives {value:.7g} {UNITS[metric]}, stated {lower:.7g}")
    exact = claim.status != "exact" or agree(claim.lower, claim.upper)
    if not (claim.lower <= claim.upper and exact and claim.unit == UNITS[metric]):
        yield _judge(f"{symbol} bracket", False, "its ends, status or unit contradict each other")


def _prove_again(
    cache: ProofCache, network: Network, metric: str, claim: Guarantee, time_limit: float | None
) -> Iterator[Finding]:
    def limit(upper: float) -> float:
        return upper + EXACT * max(abs(upper), 1.0)

    require = {metric: limit(claim.upper) - 2 * GATE}
    settings = Settings(
        (metric,), time_limit=time_limit, per_element=bool(claim.elements), require=require
    )
    again = prove(cache, network, cache.predictor, settings)[metric]
    found = {entry["name"]: entry for entry in again.elements}
    pairs = [("upper bound", claim.upper, again.lower, again.upper)]
    for entry in claim.elements:
        other = found.get(entry["name"], {"lower": -np.inf, "upper": np.inf})
        pairs.append((entry["name"], entry["upper"], other["lower"], other["upper"]))
    for name, stated, lower, upper in pairs:
        subject = f"{SYMBOLS[metric]} {name}"
        if lower > limit(stated):
            yield _judge(subject, False, f"a real load gives {lower:.7g}, above {stated:.7g}")
        elif upper <= limit(stated):
            yield _judge(subject, True, f"{stated:.7g} holds")
        else:
            yield subject, "undecided", f"only {upper:.7g} was proven, and {stated:.7g} is stated"


def check_certificate(
    certificate: Certificate,
    grid: Grid,
    network: Network,
    engine: Engine | None = None,
    time_limit: float | None = None,
) -> Check:
    findings = [
        _judge(
            f"{name} fingerprint", stated["fingerprint"] == real.fingerprint, real.fingerprint[:16]
        )
        for name, stated, real in (
            ("grid", certificate.grid, grid),
            ("network", certificate.network, network),
        )
    ]
    if any(result == "failed" for _, result, _ in findings):
        return Check(findings, "The certificate is about another grid, network or scaling.")
    domain = Domain.from_dict(dict(certificate.domain))
    if len(domain.lower) != grid.n_load:
        raise InputError("the certificate's domain does not fit its grid")
    cache = ProofCache(bind(network, grid), domain, engine or Engine())
    for metric, claim in certificate.guarantees.items():
        findings += _replay(cache, metric, claim)
        if engine is not None:
            findings += _prove_again(cache, network, metric, claim, time_limit)
    summary = "Compared the fingerprints and replayed the witnesses. "
    if engine is None:
        summary += "The upper bounds were NOT proven again; --solver does that."
    else:
        name = engine.describe()["name"]
        same = (
            ", the solver that made the certificate" if name == certificate.solver["name"] else ""
        )
        summary += f"Put the upper bounds to a new proof by {name}{same}."
    if not certificate.sound:
        summary += " The certificate is marked unsound."
    return Check(findings, summary)
