"""The networks that are trained to break no limit: what is proven, and what each round did."""

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from opfcert.certificates.display import number
from opfcert.report.brackets import end_columns, shown_brackets, worst_seeds
from opfcert.report.render import Table
from opfcert.report.tables import LABELS
from opfcert.study.study import Run

GATED = {metric: LABELS[metric] for metric in ("gen", "line", "opt")}


def _feasible(runs: Iterable[Run]) -> list[Run]:
    return [
        run for run in runs if (run.training.recipe_name, run.training.model) == ("feasible", "dc")
    ]


def _row(run: Run) -> dict[str, Any]:
    """A gate stops at the first broken limit, so a failed network may lack the later metrics."""
    training = run.training
    record = run.network.record
    found = run.certificates["gate", training.delta].guarantees
    kept = record["rounds"][record["kept_round"] - 1]
    row = {"case": training.case, "delta": training.delta, "seed": training.seed}
    for metric in GATED:
        for end in ("lower", "upper"):
            row[f"{metric}_{end}"] = getattr(found[metric], end) if metric in found else math.nan
    return row | {
        "mae": record["test_mean"]["mae"],
        "rounds": len(record["rounds"]),
        "largest_margin_mw": kept["largest_margin_mw"],
        "float32_margin_mw": kept["float32_margin_mw"],
        "seconds": record["seconds"] + sum(guarantee.seconds for guarantee in found.values()),
    }


def feasible(runs: Iterable[Run]) -> Table:
    data = pd.DataFrame(map(_row, _feasible(runs)))
    shown = shown_brackets(data, GATED, "seed")
    shown["MAE (%)"] = data.mae.map("{:.2g}".format)
    shown["rounds"] = data.rounds
    shown["largest reserve (MW)"] = data.largest_margin_mw.map(number)
    shown["float32 (MW)"] = data.float32_margin_mw.map(number)
    shown["time (s)"] = data.seconds.map("{:.0f}".format)
    caption = (
        "Each network of the recipe feasible. Float32 is the most that rounding can add to the "
        "slack or to a flow. The time is for one thread, and includes all proofs."
    )
    return Table("feasible", caption, shown, data)


def no_broken_limit(runs: Iterable[Run]) -> Table:
    data = worst_seeds(feasible(runs).data, ["case", "delta"], end_columns(GATED))
    shown = shown_brackets(data, GATED, "seeds")
    caption = (
        "Proven worst cases of the recipe feasible, for the worst seed. "
        "Each load ranges from 0.6 + δ to 1 - δ times its value in the case."
    )
    return Table("no_broken_limit", caption, shown, data)


def round_frame(runs: Iterable[Run]) -> pd.DataFrame:
    """A row for each round of each network. `violation` is the larger of ν_g and ν_line."""
    return pd.DataFrame(
        {
            "case": run.training.case,
            "seed": run.training.seed,
            "round": count,
            "largest_margin_mw": found["largest_margin_mw"],
            "violation_upper": max(found["gen"][1], found["line"][1]),
            "opt_upper": found["opt"][1],
        }
        for run in _feasible(runs)
        for count, found in enumerate(run.network.record["rounds"], 1)
    )
