"""Tables with a proven bracket for each metric, on the DC and on the AC grid."""

from collections.abc import Iterable, Mapping

import pandas as pd

from opfcert.report.render import bracket


def end_columns(metrics: Iterable[str]) -> list[str]:
    """The names of the columns that hold the lower and the upper end of each metric."""
    return [f"{metric}_{end}" for metric in metrics for end in ("lower", "upper")]


def bracket_columns(data: pd.DataFrame, labels: Mapping[str, str]) -> dict[str, list[str]]:
    """A column of brackets for each metric, under its label."""
    return {
        label: list(map(bracket, data[f"{metric}_lower"], data[f"{metric}_upper"]))
        for metric, label in labels.items()
    }


def shown_brackets(data: pd.DataFrame, labels: Mapping[str, str], detail: str) -> pd.DataFrame:
    """The case, δ, the column named by `detail`, and then the brackets."""
    first = {"case": data.case, "δ": data.delta.map("{:g}".format), detail: data[detail]}
    return pd.DataFrame(first | bracket_columns(data, labels))


def worst_seeds(data: pd.DataFrame, keys: list[str], columns: list[str]) -> pd.DataFrame:
    """The largest value of each column among the rows with the same keys, and their number."""
    grouped = data.groupby(keys, sort=False)
    worst = grouped[columns].agg(lambda values: values.max(skipna=False))
    return worst.assign(seeds=grouped.size()).reset_index()
