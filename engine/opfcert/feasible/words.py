"""What a run of training and proving says of each round, and of its end."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from opfcert.certificates.record import Certificate
from opfcert.feasible.lesson import Round
from opfcert.power.physics import AC, DC, PHYSICS
from opfcert.tolerances import GATE
from opfcert.verify.models import metric_named

Record = Mapping[str, Any]


def round_in_words(number: int, seconds: float, last: Round, model: str) -> str:
    text = f"round {number}, after {seconds:.0f} s: "
    if not last.breaches:
        return text + "the gate is proven"
    worst = last.ranked[0]
    text += f"{len(last.breaches)} limit(s) are not proven"
    if not worst.broken:
        return f"{text}, and none is known to break"
    unit = metric_named(worst.metric, model).unit
    return f"{text}; the {worst.name} is {worst.lower:.3g} {unit} over"


def _success(certificate: Certificate, every_limit: str) -> str:
    strict = not any(certificate.settings["require"].values())
    gated = set(certificate.settings["require"]) >= set(certificate.guarantees) - {"dist", "opt"}
    return f"{every_limit if strict and gated else 'The gate'} holds, also in float32"


def _on_the_dc_grid(certificate: Certificate, record: Record) -> Iterator[str]:
    reach = record["rounds"][record["kept_round"] - 1]["float32_margin_mw"]
    remaining = record["remaining"]
    allowed = certificate.settings["require"]
    if certificate.gate == "proven" and not remaining:
        holds = _success(certificate, "Every limit on a generator or a flow")
        yield f"{holds}, which can add at most {reach:.2g} MW."
    for limit in remaining:
        most = allowed[limit["metric"]]
        lower = limit["lower"] + most * (limit["lower"] > 0)
        yield (
            f"Not proven: the {limit['name']} may be {lower:.4g} to {limit['upper'] + most:.4g} "
            f"MW over its limit, with {reach:.2g} MW for float32 included."
        )
    if remaining and remaining[0]["lower"] <= GATE:
        yield "No load is known to break them. For shorter proofs, raise --sparsity or --delta."
    elif remaining:
        yield "Try a smaller domain, with --delta for example, or a lower --sparsity."


def _on_the_ac_grid(certificate: Certificate, record: Record) -> Iterator[str]:
    def listed(load_mw: Sequence[float]) -> str:
        buses = certificate.grid["load_buses"]
        active = " ".join(f"{bus}={mw:.6g}" for bus, mw in zip(buses, load_mw, strict=False))
        reactive = " ".join(f"{mvar:.6g}" for mvar in load_mw[len(buses) :])
        more = f", and in Mvar at each bus that has any: {reactive}" if reactive else ""
        return f"this load, as bus=MW: {active}{more}"

    worst = record["dataset_worst"]["extra_cost"]
    yield f"The worst sample costs {worst:.2g} % more than its label. That is no guarantee."
    remaining = record["remaining"]
    if not remaining:
        if certificate.gate == "proven":
            yield f"{_success(certificate, 'Every limit')}."
        return
    for limit in remaining:
        excess = limit["lower"] + certificate.settings["require"].get(limit["metric"], 0.0)
        over = f", {excess:.4g} {metric_named(limit['metric'], 'ac').unit} beyond its limit"
        yield f"Not proven: the {limit['name']}{over if limit['lower'] > 0 else ''}."
    yield f"The first of those is worst at {listed(remaining[0]['load_mw'])}"
    if record["unservable_mw"]:
        yield f"IPOPT finds no set-points within the limits at {listed(record['unservable_mw'])}"
    if record["delta"]:
        yield f"Try a domain that is reduced by a further δ = {record['delta']:g}."
    else:
        yield "Try a larger --delta."


def outcome_in_words(certificate: Certificate, record: Record) -> list[str]:
    """That the gate holds; or else why the rounds have stopped, what remains, and what to try."""
    lines = []
    stopped = record.get("stopped")
    if stopped:
        lines.append(f"It has stopped because {stopped}, and keeps round {record['kept_round']}.")
    words = {DC: _on_the_dc_grid, AC: _on_the_ac_grid}[PHYSICS[certificate.model]]
    lines += words(certificate, record)
    if stopped and stopped.endswith("used up") and "checkpoint" in record:
        lines.append("With more --rounds, the same command goes on from here.")
    return lines
