"""What the wider domain and the robust recipe gain over the paper's recipe."""

import numpy as np
import pandas as pd

from opfcert.certificates.display import number
from opfcert.report.frames import NETWORK, means, select
from opfcert.report.render import Table, bracket
from opfcert.report.tables import LABELS, SYMBOLS
from opfcert.study.plans import ABLATIONS
from opfcert.verify.settings import PAPER_METRICS

RECIPES = ("paper", "wide", "robust")
MAX_GAIN = 100.0


def _by_recipe(networks: pd.DataFrame, guarantees: pd.DataFrame) -> pd.DataFrame:
    by = ["case", "recipe"]
    data = means(networks, by, ["mae", "seconds"])
    data.insert(0, "seeds", networks.groupby(by).size())
    proven = select(guarantees, variant="proven").merge(networks[NETWORK])
    data = data.join(means(proven, by, ["unstable_relus"]))
    for metric in PAPER_METRICS:
        data = data.join(
            means(select(proven, metric=metric), by, ["lower", "upper"]).add_prefix(f"{metric}_")
        )
    return data.reset_index()


def _table(name: str, caption: str, data: pd.DataFrame) -> Table:
    shown = data[["case", "recipe", "seeds"]].assign(**{"MAE (%)": data.mae.map("{:.2g}".format)})
    for metric, label in LABELS.items():
        shown[label] = list(map(bracket, data[f"{metric}_lower"], data[f"{metric}_upper"]))
    shown["unstable ReLUs"] = data.unstable_relus.map("{:.0f}".format)
    shown["training (s)"] = data.seconds.map("{:.0f}".format)
    return Table(name, caption, shown, data)


def robust(networks: pd.DataFrame, guarantees: pd.DataFrame) -> Table:
    cases = select(networks, recipe="robust").case.unique()
    rows = pd.concat(select(networks, case=case, recipe=r) for case in cases for r in RECIPES)
    caption = (
        "Means over the seeds of the proven worst cases, all on the same domain. "
        "A single network can be worse. "
        "Training times are rough, because the jobs shared the cores."
    )
    return _table("robust", caption, _by_recipe(rows, guarantees))


def ablation(networks: pd.DataFrame, guarantees: pd.DataFrame) -> Table:
    ablated = select(networks, recipe=list(ABLATIONS))
    same = select(networks, case=ablated.case.tolist(), seed=ablated.seed.tolist())
    rows = pd.concat(select(same, recipe=recipe) for recipe in ("robust", *ABLATIONS, "paper"))
    caption = (
        "All six ingredients, and one left out at a time. These are means over the seeds, and no "
        "guarantees. "
        "The robust recipe is no_corners."
    )
    return _table("ablation", caption, _by_recipe(rows, guarantees))


def gains(networks: pd.DataFrame, guarantees: pd.DataFrame) -> Table:
    """Each gain is the least that the certificates prove, so a bracket counts against it."""
    data = robust(networks, guarantees).data.set_index(["recipe", "case"])
    plain = data.loc["paper"]
    ours = data.loc["robust"]
    gain = pd.DataFrame(index=plain.index)
    for metric in PAPER_METRICS:
        before = plain[f"{metric}_lower"].where(plain[f"{metric}_lower"] > 0)
        gain[metric] = before / np.maximum(ours[f"{metric}_upper"], before / MAX_GAIN)
    gain["mae"] = (plain.mae / ours.mae).clip(upper=MAX_GAIN)
    gain.loc["geometric mean"] = np.exp(np.log(gain).mean())
    titles = SYMBOLS | {"mae": "MAE"}
    caption = (
        "How many times smaller the robust recipe's errors are: "
        "the paper recipe's lower bound over "
        f"the robust recipe's upper bound, at most {MAX_GAIN:g}; – where the paper recipe's is 0."
    )
    return Table(
        "gains", caption, gain.map(number).rename(columns=titles).reset_index(), gain.reset_index()
    )
