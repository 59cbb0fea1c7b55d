"""The paper's claims one by one, judged by stated rules on the stored results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opfcert.certificates.display import number
from opfcert.report import explanations, tables
from opfcert.report.frames import NETWORK, select
from opfcert.report.published import PUBLISHED, published
from opfcert.report.render import Table
from opfcert.report.tables import NEGLIGIBLE, SYMBOLS
from opfcert.study.plans import MARGIN

YES = "reproduced"
PARTLY = "reproduced with a difference"
NO = "not reproduced"
UNTESTED = "not tested"
TEXT = PUBLISHED["text"]


@dataclass(frozen=True)
class Claim:
    title: str
    verdict: str
    rule: str
    evidence: str
    why: str

    def judged(self, tested: bool) -> "Claim":
        """A protocol that is shorter than the paper's says nothing about the paper."""
        return self if tested else replace(self, verdict=UNTESTED, why="")

    def _repr_markdown_(self) -> str:
        why = [f"**Why, on the published networks.** {self.why}"] if self.why else []
        verdict = f"**{self.verdict.capitalize()}.**"
        return "\n\n".join([verdict, self.evidence, *why, f"*Rule: {self.rule}*"])


def _judge(fully: bool, partly: bool) -> str:
    return YES if fully else PARTLY if partly else NO


def _range(values: pd.Series) -> dict[str, str]:
    return {
        "Single networks: least": number(values.min()),
        "Single networks: most": number(values.max()),
    }


def listing(rows: Sequence[Mapping[str, object]]) -> str:
    frame = pd.DataFrame(rows)
    return Table("", "", frame, frame).markdown().strip()


def _test_errors(networks: pd.DataFrame) -> Claim:
    by_case = networks.groupby("case", sort=False).mae
    ratios = pd.Series(
        {case: mae.mean() / published("test_mean", str(case), "mae") for case, mae in by_case}
    )
    rows = [
        {"case": case, "mean MAE (%)": number(mae.mean()), **_range(mae)}
        | {"published": published("test_mean", str(case), "mae")}
        for case, mae in by_case
    ]
    return Claim(
        "Table II: the mean error on the test set is below 1 %",
        _judge(ratios.between(1 / 1.5, 1.5).all(), by_case.mean().max() < 1),
        "Reproduced if every mean is within a factor 1.5 of the published one; "
        "with a difference if all are below 1 %.",
        f"{listing(rows)}\n\nThe paper does not print its learning rate or pruning schedule, so "
        "ours may differ.",
        explanations.TEST_ERRORS,
    )


def _ratios(proven: pd.DataFrame) -> Claim:
    proven = proven.assign(ratio=proven.lower / proven.sampled.where(proven.sampled > NEGLIGIBLE))
    data = proven.groupby(["case", "metric"], sort=False)[["lower", "sampled"]].mean()
    ratio = data.lower / data.sampled.where(data.sampled > NEGLIGIBLE)
    comparable = ratio[[not np.isnan(published("ratio", *key)) for key in ratio.index]]
    metrics = comparable.index.get_level_values("metric")
    groups = {"violations": tables.VIOLATIONS, "optimality": tables.OPTIMALITY}
    ours = {name: comparable[metrics.isin(group)].mean() for name, group in groups.items()}

    rows = [
        {"case": case, "metric": SYMBOLS[metric], "ratio": number(value)}
        | _range(select(proven, case=case, metric=metric).ratio)
        | {"published": number(published("ratio", case, metric))}
        for (case, metric), value in ratio.dropna().items()
    ]
    return Claim(
        "The worst case is up to an order of magnitude above the worst sample",
        _judge(all(0.5 <= ours[k] / TEXT["mean_ratio"][k] <= 2 for k in ours), ratio.max() >= 5),
        "Reproduced if the mean ratios of Tables III and IV are within a factor 2 of the published "
        "ones; with a difference if some ratio is at least 5.",
        f"The mean ratio is {number(ours['violations'])} in Table III (published: "
        f"{TEXT['mean_ratio']['violations']}) and {number(ours['optimality'])} in Table IV "
        f"({TEXT['mean_ratio']['optimality']}). As in the paper, each ratio is the mean "
        f"worst case over the mean worst sample.\n\n{listing(rows)}",
        explanations.RATIOS,
    )


def _case57(proven: pd.DataFrame) -> Iterator[Claim]:
    upper = select(proven, case="case57", metric="line").upper
    if len(upper):
        yield Claim(
            "No load makes the case57 networks overload a line",
            _judge((upper == 0).all(), (upper == 0).any()),
            "Reproduced if the proven ν_line is 0 for every seed; with a difference if for some.",
            f"It is proven to be 0 for {(upper == 0).sum()} of {len(upper)} networks. The largest "
            f"upper bound is {number(upper.max())} MW, and the paper prints 0.0.",
            explanations.CASE57,
        )


def _slack(proven: pd.DataFrame) -> Claim:
    rows = []
    gaps = []
    for metric, (count, total) in TEXT["at_slack"].items():
        ours, networks = tables.slack_count(proven, metric)
        gaps.append(abs(ours / networks - count / total))
        rows.append(
            {"metric": SYMBOLS[metric], "Ours: at the slack": ours, "Ours: networks": networks}
            | {"Paper: at the slack": count, "Paper: networks": total}
        )
    return Claim(
        "The slack generator, or a line at its bus, is often the worst element",
        _judge(max(gaps) <= 0.2, min(gaps) <= 0.2),
        "Reproduced if all three shares are within 20 points of the published ones; with a "
        "difference if one is.",
        f"{listing(rows)}\n\nA network with no violation has no worst element, and counts against.",
        explanations.SLACK,
    )


def _boundary(proven: pd.DataFrame) -> Claim:
    found = proven[proven.lower > NEGLIGIBLE]
    share = (found.at_ends > 0).mean()
    return Claim(
        "The worst cases lie on the boundary of the domain",
        _judge(share == 1, share >= 0.9),
        "Reproduced if every witness has a load at an end of its range; "
        "with a difference if 90 % do.",
        f"{(found.at_ends > 0).sum()} of {len(found)} witnesses do. On average, "
        f"{number(100 * found.at_ends.mean())} % of a witness's loads lie at an end. "
        "The paper gives no figure.",
        explanations.BOUNDARY,
    )


def reduction(guarantees: pd.DataFrame) -> Claim:
    delta = TEXT["reduction"]["delta"]
    limit = TEXT["reduction"]["percent"]
    whole = select(guarantees, variant="proven")
    pairs = select(guarantees, variant="reduced", delta=delta).merge(
        whole, on=[*NETWORK, "metric"], suffixes=("", "_0")
    )
    pairs = pairs.assign(kept=100 * pairs.upper / pairs.lower_0.where(pairs.lower_0 > NEGLIGIBLE))
    curves = select(tables.reduction(guarantees).data, delta=delta).set_index(["case", "metric"])
    mean = curves.percent_upper.dropna()
    rows = [
        {"case": case, "metric": SYMBOLS[metric], "kept in Figure 2 (%)": number(value)}
        | _range(select(pairs, case=case, metric=metric).kept)
        for (case, metric), value in mean.items()
    ]
    return Claim(
        f"δ = {delta} brings all guarantees below {limit} % of their value",
        _judge((mean < limit).all(), (mean < limit).mean() >= 0.5),
        "Reproduced if that holds for every curve of Figure 2; "
        "with a difference if for half of them.",
        f"It holds for {(mean < limit).sum()} of {len(mean)} curves, and for "
        f"{(pairs.kept < limit).sum()} of {pairs.kept.notna().sum()} single guarantees."
        f"\n\n{listing(rows)}",
        explanations.REDUCTION,
    )


def wider_domain(guarantees: pd.DataFrame) -> Claim:
    """A bracket counts against the wider domain."""
    proven = select(guarantees, variant="proven")
    wide = select(proven, recipe="wide").groupby(["case", "metric"], sort=False).upper
    plain = select(proven, recipe="paper").groupby(["case", "metric"]).lower
    pairs = wide.agg(["mean", "max"]).join(plain.agg(before="mean", best="min"))
    pairs = pairs[pairs.before > NEGLIGIBLE]
    better = pairs["mean"] < pairs.before
    clearly = pairs["max"] < pairs.best
    kept = (100 * pairs["mean"] / pairs.before).map(number).unstack("metric", sort=False)
    rows = kept.fillna("–").rename(columns=lambda metric: f"Kept (%): {SYMBOLS[metric]}")
    count = wide.size().max()
    seeds = "one seed" if count == 1 else f"{count} seeds"
    return Claim(
        "Training on a wider domain improves the guarantees on the original one",
        _judge(better.all(), better.mean() >= 0.75),
        "Reproduced if the mean falls for every grid and metric; "
        "with a difference if for three quarters of them.",
        "The paper infers this from Figure 2, and does not try it. We train on loads from "
        f"{60 - 100 * MARGIN:g} % to {100 + 100 * MARGIN:g} %, with {seeds} for each grid. "
        f"The mean guarantee falls in {better.sum()} of {len(pairs)} comparisons. "
        f"In {clearly.sum()} of them, even the worst of these networks beats the best "
        "of the paper's recipe. The table gives their mean as a share of that recipe's mean."
        f"\n\n{listing(rows.reset_index().to_dict('records'))}",
        explanations.WIDER_DOMAIN,
    )


def claims(networks: pd.DataFrame, guarantees: pd.DataFrame, tested: bool = True) -> list[Claim]:
    proven = select(guarantees, recipe="paper", variant="proven")
    first = [_test_errors(select(networks, recipe="paper")), _ratios(proven), *_case57(proven)]
    last = [_slack(proven), _boundary(proven), reduction(guarantees), wider_domain(guarantees)]
    return [claim.judged(tested) for claim in (*first, *last)]
