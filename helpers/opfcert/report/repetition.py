"""What a run of the profile `quick` has repeated, in a table and in words."""

import pandas as pd

from opfcert.report.render import Table, bracket
from opfcert.report.tables import LABELS
from opfcert.study.proofs import is_published, with_proofs
from opfcert.study.repeat import RETRAINED, Repetition


def proofs_again(repetition: Repetition) -> Table:
    data = pd.DataFrame(
        {
            "case": run.training.case,
            "metric": metric,
            "gap": new.settings["gap"],
            "lower": now.lower,
            "upper": now.upper,
            "lower_published": run.certificates["proven", 0.0][metric].lower,
            "upper_published": run.certificates["proven", 0.0][metric].upper,
        }
        for run, new in repetition.proofs
        for metric, now in new.guarantees.items()
    )
    shown = {
        "case": data.case,
        "metric": data.metric.map(LABELS),
        "asked for": [f"a gap of {100 * gap:g} %" if gap else "exact" for gap in data.gap],
        "proven now": list(map(bracket, data.lower, data.upper)),
        "published": list(map(bracket, data.lower_published, data.upper_published)),
    }
    caption = "The networks of the first seed, proven again from nothing."
    return Table("repeated", caption, pd.DataFrame(shown), data)


def summary(repetition: Repetition) -> str:
    runs = repetition.runs
    published, trained = repetition.networks
    certificates = sum(len(run.certificates) for run in runs)
    on_ac = sum(run.training.model == "ac" for run in runs)
    proofs = sum(is_published(run) for run in with_proofs(runs))
    new = [g for _, certificate in repetition.proofs for g in certificate.guarantees.values()]
    exact = sum(guarantee.status == "exact" for guarantee in new)
    if trained.fingerprint == published.fingerprint:
        outcome = "It has the published weights."
    else:
        now, then = (network.record["test_mean"]["mae"] for network in (trained, published))
        outcome = (
            "Its weights are not the published ones, as can happen on another processor. "
            f"Its mean error is {now:.3g} %, and the published network's is {then:.3g} %."
        )
    lines = [
        "Recomputed:",
        f"- The datasets, and the errors of {len(runs) - on_ac} DC networks on them (Table II).",
        f"- Every witness of {certificates} certificates, which confirms each lower bound.",
        f"- The {proofs} published proof files, by the checker, which confirms those gates.",
        f"- {len(new)} guarantees of the first seed, from nothing: {exact} exactly, and the others "
        "to the gaps in tables/repeated.md. None contradicts a published one.",
        f"- One network for {RETRAINED}, by the full recipe. {outcome}",
        "Reused:",
        f"- The weights of the {len(runs)} published networks, and all other upper bounds.",
        f"- The sampled extra costs of the {on_ac} AC networks.",
    ]
    if repetition.reused:
        lines.append(f"- {repetition.reused} new proofs or networks from an earlier run here.")
    return "\n".join(lines)
