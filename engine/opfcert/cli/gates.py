"""The exit status of a gate, and what the recipe `feasible` says of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

from opfcert.certificates.record import Certificate
from opfcert.cli.status import Exit
from opfcert.power.physics import AC, DC, PHYSICS
from opfcert.verify.ac.metrics import AC_METRICS


def status_of(certificate: Certificate) -> Exit:
    verdicts = {guarantee.verdict for guarantee in certificate.guarantees.values()}
    if "violated" in verdicts:
        return Exit.VIOLATED
    return Exit.UNDECIDED if "undecided" in verdicts else Exit.OK


def _on_the_dc_grid(proven: bool, record: Mapping[str, Any], _: Sequence[int]) -> None:
    reach = record["rounds"][record["kept_round"] - 1]["float32_margin_mw"]
    if proven:
        print(f"Every limit holds, also in float32, which can add at most {reach:.2g} MW.")
    for limit in record["remaining"]:
        print(
            f"Not proven: the {limit['name']} may be {limit['lower']:.4g} to {limit['upper']:.4g} "
            f"MW over its limit, with {reach:.2g} MW for float32 included."
        )


def _on_the_ac_grid(proven: bool, record: Mapping[str, Any], buses: Sequence[int]) -> None:
    def listed(load_mw: Sequence[float]) -> str:
        pairs = (f"{bus}={mw:.6g}" for bus, mw in zip(buses, load_mw, strict=True))
        return f"this load, as bus=MW: {' '.join(pairs)}"

    worst = record["dataset_worst"]["extra_cost"]
    print(f"The worst sample costs {worst:.2g} % more than its label. That is no guarantee.")
    if proven:
        print("Every limit holds, also in float32.")
    remaining = record["remaining"]
    if not remaining:
        return
    for limit in remaining:
        over = f", {limit['lower']:.4g} {AC_METRICS[limit['metric']].unit} beyond its limit"
        print(f"Not proven: the {limit['name']}{over if limit['lower'] > 0 else ''}.")
    print(f"The first of those is worst at {listed(remaining[0]['load_mw'])}")
    if record["unservable_mw"]:
        print(f"IPOPT finds no set-points within the limits at {listed(record['unservable_mw'])}")
    delta = record["delta"]
    if delta:
        print(f"Try a domain that is reduced by a further δ = {delta:g}.")
    else:
        print("Try more rounds, or a larger --delta.")


def report_gate(path: str, certificate: Certificate, record: Mapping[str, Any]) -> Exit:
    print(f"{path}: {certificate}\n")
    status = status_of(certificate)
    proven = status == Exit.OK and not record["remaining"]
    report = {DC: _on_the_dc_grid, AC: _on_the_ac_grid}[PHYSICS[certificate.model]]
    report(proven, record, certificate.grid["load_buses"])
    return status
