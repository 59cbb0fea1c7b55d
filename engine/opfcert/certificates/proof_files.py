"""A certificate with its proof file: making the two agree, and confirming that they do."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from opfcert.certificates.findings import Finding, judge
from opfcert.certificates.record import Certificate
from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.formats.files import naming, reading, write_atomic
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.proofs import checker
from opfcert.proofs.statement import Arrays, require_rules, rounded_metrics, statement_of
from opfcert.proofs.writing import Subject, write_proof
from opfcert.search.engine import Engine
from opfcert.tolerances import AMPLE_ROUNDING, GATE
from opfcert.verify.guarantee import Guarantee, agree, status_of
from opfcert.verify.metrics import METRICS

_COMPUTED = ("reference_cost", "rounding_mw")  # so their last digits differ between machines


class Unsaved(InputError):
    """The proof file could not be written. The `certificate` is not lost."""

    def __init__(self, message: str, certificate: Certificate):
        super().__init__(message)
        self.certificate = certificate


def _covered(found: Guarantee, bound: float) -> Guarantee:
    """The guarantee with the upper end that the file proves. A gate needs only its limit."""
    if found.verdict == "proven" and bound <= (found.required or 0.0) + GATE:
        return found
    upper = max(bound, found.lower)
    elements = [entry | {"upper": min(entry["upper"], upper)} for entry in found.elements]
    return replace(found, upper=upper, status=status_of(found.lower, upper), elements=elements)


def _weaker(metric: str, found: Guarantee, covered: Guarantee, gap: float) -> list[str]:
    as_asked = covered.upper - covered.lower <= gap * max(abs(covered.lower), 1.0)
    as_narrow = covered.upper <= found.upper or agree(covered.upper, found.upper) or as_asked
    if as_narrow and covered.verdict == found.verdict:
        return []
    return [
        f"The proof file reaches {covered.upper:.7g} {found.unit} for {METRICS[metric].symbol}, so "
        f"that is its upper end. The search alone had proven {found.upper:.7g}."
    ]


def with_proof(
    certificate: Certificate, subject: Subject, engine: Engine, path: Path, outer: Clock
) -> Certificate:
    """Prove the subject's metrics in a file. The result has the upper ends that it proves."""
    asked = {m: g for m, g in certificate.guarantees.items() if m in subject.settings.metrics}
    with outer.inner(None, None) as clock:
        proof = None if outer.expired else write_proof(subject, asked, engine, clock)
    if proof is None or outer.expired:
        return replace(certificate, warnings=[*certificate.warnings, "No proof file was written."])
    guarantees = dict(certificate.guarantees)
    warnings = list(certificate.warnings)
    for metric, found in asked.items():
        guarantees[metric] = _covered(found, proof.bounds[metric])
        warnings += _weaker(metric, found, guarantees[metric], subject.settings.gap)
    content = io.BytesIO()
    np.savez_compressed(content, **proof.members)  # type: ignore[arg-type]
    about = {"bounds": proof.bounds, "bytes": content.tell()}
    about |= {"seconds": clock.elapsed, "work": round(clock.work, 3)}
    statistics = {**certificate.statistics, "proof": about}
    certificate = replace(
        certificate, guarantees=guarantees, warnings=warnings, statistics=statistics
    )
    try:
        write_atomic(path, content.getvalue())
    except InputError as error:
        raise Unsaved(str(error), certificate) from error
    return certificate


def _differences(stated: Arrays, expected: Arrays) -> list[str]:
    def same(name: str) -> bool:
        ours, theirs = (side.get(name, np.zeros(0)) for side in (expected, stated))
        if ours.shape != theirs.shape:
            return not ours.size and not theirs.size
        return np.allclose(theirs, ours, rtol=AMPLE_ROUNDING * (name in _COMPUTED), atol=0)

    return [name for name in sorted(expected | stated) if not same(name)]


def _against(metric: str, claim: Guarantee, bound: float) -> Finding:
    subject = f"{METRICS[metric].symbol} proof"
    needed = claim.upper
    if claim.required is not None and claim.verdict == "proven":
        needed = claim.required + GATE
    elif agree(claim.lower, bound):  # the bracket is exact by the proof too
        needed = bound
    if bound <= needed:
        return judge(subject, True, f"at most {bound:.7g} {claim.unit}")
    return subject, "undecided", f"it proves only {bound:.7g}, and {needed:.7g} is stated"


def proof_findings(
    path: Path, certificate: Certificate, grid: Grid, network: Network, domain: Domain
) -> tuple[list[Finding], list[str]]:
    """What the checker and a comparison of its statement find, and the metrics that it covers."""
    with naming(path), reading(path, "a proof file"):
        file = checker.open_archive(path)
        statement = checker.Statement(file)
        stated = {name: file.members[name] for name in set(file.members) - file.unread - {"header"}}
    metrics = list(statement.bounds)
    foreign = sorted(set(metrics) - set(certificate.guarantees))
    if foreign or certificate.power_flow is not None:
        return [judge("proof's statement", False, "it is about other metrics")], []

    given = certificate.settings
    float64 = bool(given.get("float64"))
    settings = replace(certificate.asked, require=given["require"], float64=float64)
    with naming(path):
        require_rules(grid, network, replace(settings, metrics=tuple(metrics)))
    wrong = _differences(stated, statement_of(grid, network, domain, settings, metrics))
    if set(statement.rounded) != set(rounded_metrics(network, settings, metrics)):
        wrong.append("the metrics that count float32")
    if wrong:
        return [judge("proof's statement", False, f"differs in: {', '.join(wrong)}")], []
    findings = [judge("proof's statement", True, "it is this grid, network and domain")]
    with reading(path, "a proof file"):
        try:
            checker.check(file, statement)
        except checker.Unproven as error:
            return [*findings, judge("proof", False, str(error))], []
    findings += [_against(m, certificate[m], bound) for m, bound in statement.bounds.items()]
    findings += _gates_left_out(certificate, metrics)
    return findings, metrics


def _gates_left_out(certificate: Certificate, metrics: list[str]) -> Iterator[Finding]:
    for metric, claim in certificate.guarantees.items():
        if claim.verdict == "proven" and metric not in metrics:
            yield f"{METRICS[metric].symbol} proof", "undecided", "the file leaves this gate out"
