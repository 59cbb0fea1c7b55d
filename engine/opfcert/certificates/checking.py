"""Check a certificate. It is trusted for its domain's numbers, its witnesses and its upper bounds.

All else is recomputed. Samples try to refute the upper bounds, and on request those are proven
again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from opfcert.certificates.display import html_table, text_table
from opfcert.certificates.findings import (
    Finding,
    Replay,
    bracket_finding,
    judge,
    power_flow_findings,
    uniqueness_findings,
)
from opfcert.certificates.largest_domain import outside_findings
from opfcert.certificates.making import prove, witness_loads
from opfcert.certificates.outdated import reason_to_prove_again
from opfcert.certificates.proof_files import proof_findings
from opfcert.certificates.record import Certificate
from opfcert.certificates.refuting import refutations
from opfcert.certificates.subjects import describe_grid, describe_network
from opfcert.errors import InputError
from opfcert.formats.networks.comparison import compared_at
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.domain_text import in_numbers, is_described
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.tolerances import EXACT, GATE, MAX_OUTSIDE_MW, TOLERANCE_MW
from opfcert.verify.cache import ProofCache
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.models import metric_named, new_cache
from opfcert.verify.settings import Settings

# These say how a file was read.
_NOT_RECOMPUTED = (
    "name",
    "linear_costs",
    "comparison",
    "activations",
    "dispatch_output",
    "weights",
    "layer_order",
)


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


def _identity(name: str, stated: Mapping[str, Any], real: Mapping[str, Any]) -> Finding:
    keys = [key for key in real if key in stated and key not in _NOT_RECOMPUTED]
    if real.get("inputs", "unit") != "unit":
        keys.remove("unit_range")
    wrong = [key for key in keys if stated[key] != real[key]]
    if wrong:
        return judge(f"{name} fingerprint", False, f"differs in: {', '.join(wrong)}")
    return judge(f"{name} fingerprint", True, real["fingerprint"][:16])


def identities(certificate: Certificate, grid: Grid, network: Network) -> list[Finding]:
    """Whether it is about this grid and this network."""
    # Release 1 recorded no curved costs, and proved nothing that depends on them.
    priced = any(metric_named(m, certificate.model).needs_optimum for m in certificate.guarantees)
    costs = {"costs": None} if priced else {}
    # A violated gate ends a run, so a metric that was asked for may have no guarantee.
    metrics = [*certificate.guarantees, *certificate.settings.get("metrics", ())]
    angles = {"angle_limits": None} if "angle" in metrics else {}
    return [
        _identity("grid", costs | angles | dict(certificate.grid), describe_grid(grid, metrics)),
        _identity("network", certificate.network, describe_network(network)),
    ]


def _allowed_outside(certificate: Certificate) -> float:
    """Release 1 stored rows as they were given, and its tolerance was in each row's own unit."""
    sizes = [max(map(abs, row)) or 1.0 for row in certificate.domain["matrix"]]
    return min(2 * TOLERANCE_MW / min([1.0, *sizes]), MAX_OUTSIDE_MW)


def _as_a_whole(certificate: Certificate) -> Iterator[Finding]:
    if certificate.stated.get("sound", certificate.sound) is not certificate.sound:
        yield judge("soundness", False, "the whole and its guarantees contradict each other")
    if "violated" not in (claim.verdict for claim in certificate.guarantees.values()):
        for metric in sorted(set(certificate.settings["require"]) - set(certificate.guarantees)):
            yield judge(f"gate on {metric}", False, "it is required, and has no guarantee")


def _prove_again(
    cache: ProofCache,
    network: Network,
    asked: Settings,
    metric: str,
    claim: Guarantee,
    time_limit: float | None,
) -> Iterator[Finding]:
    def with_tolerance(upper: float) -> float:
        return upper + EXACT * max(abs(upper), 1.0)

    # Each claim: its name, its number, and the most that the new proof may find.
    claims = [("upper bound", claim.upper, with_tolerance(claim.upper))]
    if claim.required is not None and claim.verdict == "proven":
        claims.append(("gate, proven again", claim.required, claim.required + GATE))
    require = {metric: min(most for *_, most in claims) - GATE}
    settings = replace(
        asked,
        metrics=(metric,),
        time_limit=time_limit,
        per_element=bool(claim.elements),
        require=require,
        float64=claim.required is None,
    )
    again = prove(cache, network, cache.predictor, settings)[metric]
    claims += [(e["name"], e["upper"], with_tolerance(e["upper"])) for e in claim.elements]
    found = {entry["name"]: (entry["lower"], entry["upper"]) for entry in again.elements}
    for name, stated, most in claims:
        subject = f"{metric_named(metric, cache.predictor.grid.model).symbol} {name}"
        lower, upper = found.get(name, (again.lower, again.upper))
        if lower > most:
            yield judge(subject, False, f"a real load gives {lower:.7g}, above {stated:.7g}")
        elif not again.sound:
            yield subject, "undecided", "the model's coefficients differ too much for this solver"
        elif again.status == "no bound":
            yield subject, "undecided", "the power flow was not proven to have a solution"
        elif upper <= most:
            yield judge(subject, True, f"{stated:.7g} holds")
        else:
            yield subject, "undecided", f"only {upper:.7g} was proven, and {stated:.7g} is stated"


def check_certificate(
    certificate: Certificate,
    grid: Grid,
    network: Network,
    engine: Engine | None = None,
    time_limit: float | None = None,
    refute: bool = True,
    proof: Path | None = None,
) -> Check:
    findings = identities(certificate, grid, network)
    if any(result == "failed" for _, result, _ in findings):
        return Check(findings, "The certificate is about another grid, network or scaling.")
    domain = Domain.from_dict(dict(certificate.domain))
    if len(domain.lower) != grid.n_load:
        raise InputError("the certificate's domain does not fit its grid")
    described = is_described(domain, grid)
    doubt = "" if described else "its description does not fit its numbers, which say: "
    findings += [judge("domain", described, doubt + in_numbers(domain, grid))]
    findings += _as_a_whole(certificate)
    in_float32 = bool(certificate.settings["require"]) and not certificate.settings.get("float64")
    cache = new_cache(network, grid, domain, engine, in_float32 and engine is not None)
    compared_at(network, cache.predictor, witness_loads(cache, certificate.guarantees))
    findings += power_flow_findings(certificate, cache, _allowed_outside(certificate))
    findings += outside_findings(certificate, cache)
    covered: list[str] = []
    if proof is not None:
        of_proof, covered = proof_findings(proof, certificate, grid, network, domain)
        findings += of_proof
    for metric, claim in certificate.guarantees.items():
        question = metric_named(metric, grid.model)(cache, certificate.asked)
        replay = Replay(question, _allowed_outside(certificate))
        findings += [bracket_finding(certificate, metric), *replay.overall(claim)]
        findings += [*replay.per_element(claim), *replay.drivers(claim)]
        unproven = metric not in covered or bool(claim.elements)
        findings += refutations(question, claim, time_limit) if refute and unproven else ()
        if engine is not None and claim.status != "no bound":
            findings += _prove_again(cache, network, certificate.asked, metric, claim, time_limit)
        elif unproven and (reason := reason_to_prove_again(certificate, metric, grid, network)):
            advice = f"{question.symbol} has to be proven again, with --solver or by certify"
            findings.append((f"{question.symbol} upper bound", "undecided", f"{advice}: {reason}"))
    if engine is not None:
        findings += uniqueness_findings(certificate, cache)
    summary = "Compared the fingerprints, replayed the witnesses, and recomputed what follows. "
    others = "other " if covered else ""
    if covered:
        summary += f"The checker has accepted the proof of {', '.join(covered)}. "
    if len(covered) == len(certificate.guarantees) and engine is None:
        elements = any(claim.elements for claim in certificate.guarantees.values())
        return Check(findings, (summary + "It does not cover single elements." * elements).strip())
    summary += f"Tried to refute the {others}upper bounds by samples and a short climb. " * refute
    if engine is None:
        summary += f"The {others}upper bounds were NOT proven again; --solver does that."
    else:
        name = engine.describe()["name"]
        same = (
            ", the solver that made the certificate" if name == certificate.solver["name"] else ""
        )
        summary += f"Put the upper bounds to a new proof by {name}{same}."
    if not certificate.sound:
        summary += " The certificate is marked unsound."
    return Check(findings, summary)
