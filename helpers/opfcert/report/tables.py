"""Tables I to IV, and the statistics in the paper's text, beside the published values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfcert.certificates.display import number
from opfcert.report.frames import NETWORK, means, select
from opfcert.report.published import PUBLISHED, published
from opfcert.report.render import Table, bracket
from opfcert.study.plans import paper_case
from opfcert.verify.metrics import METRICS
from opfcert.verify.settings import PAPER_METRICS

SYMBOLS = {metric: METRICS[metric].symbol for metric in PAPER_METRICS}
LABELS = {metric: f"{SYMBOLS[metric]} ({METRICS[metric].unit})" for metric in PAPER_METRICS}
NEGLIGIBLE = 1e-3  # MW or %: below this a value is rounding, and a ratio with it means nothing
VIOLATIONS = ["gen", "line"]
OPTIMALITY = ["dist", "opt"]


def table1(cases: Sequence[str]) -> Table:
    rows = []
    for case in cases:
        grid = paper_case(case)
        counts = {"loads": grid.n_load, "generators": grid.n_gen, "buses": grid.n_bus}
        # The paper rounds halves up, and case300's loads add up to one.
        ours = counts | {"lines": grid.n_line, "load_mw": round(grid.load_mw.sum() + 1e-6, 1)}
        rows.append({"case": case, **ours, "as_published": ours == PUBLISHED["cases"][case]})
    data = pd.DataFrame(rows)
    shown = data.assign(as_published=np.where(data.as_published, "yes", "no"))
    shown = shown.rename(columns={"load_mw": "max. loading (MW)", "as_published": "as published"})
    return Table("table1", "Table I. The test cases.", shown, data)


def table2(networks: pd.DataFrame) -> Table:
    labels = {"mae": "MAE (%)", **LABELS}
    data = means(select(networks, recipe="paper"), ["case"], list(labels)).reset_index()
    shown = data[["case"]].copy()
    for name, label in labels.items():
        data[f"{name}_published"] = [published("test_mean", case, name) for case in data.case]
        shown[f"Ours: {label}"] = data[name].map(number)
    for name, label in labels.items():
        shown[f"Paper: {label}"] = data[f"{name}_published"].map("{:.2f}".format)
    caption = "Table II. Means over the test samples and the seeds."
    return Table("table2", caption, shown, data)


def worst_cases(guarantees: pd.DataFrame, metrics: Sequence[str]) -> pd.DataFrame:
    """A row for each case and metric, with the means over the seeds, the paper's, and the worst
    seed."""
    rows = select(guarantees, recipe="paper", metric=list(metrics))
    by = ["case", "metric"]
    proven = means(select(rows, variant="proven"), by, ["sampled", "lower", "upper"])
    shortcut = means(select(rows, variant="shortcut"), by, ["lower", "upper"])
    data = proven[["sampled"]].join(shortcut.add_prefix("shortcut_"))
    data = data.join(proven[["lower", "upper"]].add_prefix("proven_"))
    data["ratio"] = data.proven_lower / data.sampled.where(data.sampled > NEGLIGIBLE)
    for name in ("sampled", "guarantee", "ratio"):
        data[f"{name}_published"] = [published(name, case, metric) for case, metric in data.index]
    worst = select(rows, variant="proven").groupby(by)[["lower", "upper"]].max()
    return data.join(worst.add_prefix("worst_seed_")).reset_index()


def _guarantee_table(name: str, title: str, data: pd.DataFrame) -> Table:
    def theirs(column: str) -> list[str]:
        return ["–" if np.isnan(value) else f"{value:.1f}" for value in data[f"{column}_published"]]

    shown = {
        "case": data.case,
        "metric": data.metric.map(LABELS),
        "Our mean: sampled": data.sampled.map(number),
        "Our mean: shortcut": list(map(bracket, data.shortcut_lower, data.shortcut_upper)),
        "Our mean: proven": list(map(bracket, data.proven_lower, data.proven_upper)),
        "Our mean: ratio": data.ratio.map(number),
        "Worst seed: proven": list(map(bracket, data.worst_seed_lower, data.worst_seed_upper)),
        "Paper: sampled": theirs("sampled"),
        "Paper: guarantee": theirs("guarantee"),
        "Paper: ratio": theirs("ratio"),
    }
    caption = (
        f"{title} Only the worst seed's value holds for every network; the others are means over "
        "the seeds. Sampled is the worst in the dataset. The shortcut fixes "
        "ReLUs from samples, as the paper does, and is no proof. The ratio is the proven worst "
        "case over the sampled one. Where a proof did not close, a … b is its bracket, and the "
        "ratio takes the lower end."
    )
    return Table(name, caption, pd.DataFrame(shown), data)


def table3(guarantees: pd.DataFrame) -> Table:
    title = "Table III. Worst-case violations of generator and line limits."
    return _guarantee_table("table3", title, worst_cases(guarantees, VIOLATIONS))


def table4(guarantees: pd.DataFrame) -> Table:
    title = "Table IV. Worst-case distance from the optimal dispatch, and sub-optimality."
    return _guarantee_table("table4", title, worst_cases(guarantees, OPTIMALITY))


def headline(guarantees: pd.DataFrame) -> Table:
    data = worst_cases(guarantees, PAPER_METRICS)
    data["cell"] = list(map(bracket, data.worst_seed_lower, data.worst_seed_upper))
    shown = data.pivot(index="case", columns="metric", values="cell").loc[data.case.unique()]
    caption = "Proven worst cases of the paper's recipe, for the worst seed of each metric."
    shown = shown[list(PAPER_METRICS)].rename(columns=LABELS).reset_index()
    return Table("headline", caption, shown, data.drop(columns="cell"))


def slack_count(guarantees: pd.DataFrame, metric: str) -> tuple[int, int]:
    """How many networks are worst at the slack or its bus, and how many the paper counts."""
    cases = [case for case, row in PUBLISHED["guarantee"].items() if metric in row]
    rows = select(guarantees, recipe="paper", variant="proven", metric=metric, case=cases)
    return int(rows.at_slack.sum()), len(rows)


def statistics(networks: pd.DataFrame, guarantees: pd.DataFrame) -> Table:
    text = PUBLISHED["text"]
    plain = select(networks, recipe="paper")
    proven = select(guarantees, recipe="paper", variant="proven")
    witnessed = proven[proven.lower > NEGLIGIBLE]

    def seconds(**values: object) -> float:
        return select(proven, **values).groupby(NETWORK).seconds.sum().mean()

    small = ["case9", "case30", "case39", "case57"]
    rows: list[tuple[object, ...]] = [
        (
            "ReLUs always active on the dataset (%)",
            100 * plain.always_active.mean(),
            text["always_active_percent"],
        ),
        (
            "ReLUs never active on the dataset (%)",
            100 * plain.always_inactive.mean(),
            text["always_inactive_percent"],
        ),
        (
            "ReLUs proven stable (%)",
            100 * (1 - proven.unstable_relus / proven.relus).mean(),
            np.nan,
        ),
    ]
    for metric, where in (("gen", "generator"), ("line", "bus"), ("dist", "generator")):
        shares = (
            100 * a / b for a, b in (slack_count(guarantees, metric), text["at_slack"][metric])
        )
        rows.append((f"{SYMBOLS[metric]} worst at the slack {where} (% of networks)", *shares))
    rows += [
        ("witnesses on the domain's boundary (%)", 100 * (witnessed.at_ends > 0).mean(), np.nan),
        ("a witness's loads at an end of their range (%)", 100 * witnessed.at_ends.mean(), np.nan),
        (
            "bound tightening (s; ours is also part of the times below)",
            proven.tightening_seconds.mean(),
            60 * text["tightening_minutes"],
        ),
        ("ν_g and ν_line (s)", seconds(metric=VIOLATIONS), 60 * text["violation_minutes"]),
        (
            "ν_dist and ν_opt, case9 to case57 (s)",
            seconds(metric=OPTIMALITY, case=small),
            60 * text["small_optimality_minutes"],
        ),
        (
            "ν_dist and ν_opt, case118 (s)",
            seconds(metric=OPTIMALITY, case="case118"),
            60 * text["case118_optimality_minutes"],
        ),
    ]
    data = pd.DataFrame(rows, columns=["statistic", "ours", "published"])
    shown = data.assign(ours=data.ours.map(number), published=data.published.map(number))
    caption = (
        "The statistics in the paper's text, as means over the networks. Our times are for one "
        "thread on a shared machine, which is not the paper's."
    )
    return Table("statistics", caption, shown, data)


def reduction(guarantees: pd.DataFrame) -> Table:
    """The data of Figure 2: each guarantee as a share of its value on the whole domain."""
    cases = select(guarantees, variant="reduced").case.unique().tolist()
    rows = select(guarantees, recipe="paper", variant=["proven", "reduced"], case=cases)
    data = means(rows, ["case", "metric", "delta"], ["lower", "upper"]).reset_index()
    whole = data.merge(
        select(data, delta=0.0), on=["case", "metric"], how="left", suffixes=("", "_0")
    )
    known = whole.lower_0 > NEGLIGIBLE
    data["percent_lower"] = (100 * whole.lower / whole.upper_0).where(known)
    data["percent_upper"] = (100 * whole.upper / whole.lower_0).where(known)
    data.loc[known & (data.delta == 0), ["percent_lower", "percent_upper"]] = 100.0
    cells = data.assign(
        cell=list(map(bracket, data.lower, data.upper)), metric=data.metric.map(LABELS)
    )
    shown = cells.set_index(["case", "metric", "delta"]).cell.unstack("delta", sort=False)
    shown = shown.rename(columns=lambda delta: f"δ = {delta:g}").reset_index()
    return Table(
        "figure2", "Figure 2: means over the seeds. A single network can be worse.", shown, data
    )
