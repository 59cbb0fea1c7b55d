"""The study's results on the DC grid as data frames, for its tables, figures and verdicts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from opfcert.networks.predictor import bind
from opfcert.power.domain import Domain
from opfcert.study.study import Run
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS

NETWORK = ["case", "recipe", "seed"]


def _identity(run: Run) -> dict[str, Any]:
    return dict(
        zip(NETWORK, (run.training.case, run.training.recipe_name, run.training.seed), strict=True)
    )


def network_frame(runs: Iterable[Run]) -> pd.DataFrame:
    """A row for each network: its means on the test samples, stable ReLUs and training time."""
    names = ("always_active", "always_inactive", "seconds", "infeasible_samples")
    return pd.DataFrame(
        _identity(run) | run.network.record["test_mean"] | {n: run.network.record[n] for n in names}
        for run in runs
        if run.training.model == "dc"
    )


def at_slack(cache: ProofCache, metric: str, load_mw: np.ndarray) -> bool:
    """Whether the metric at this load is worst at the slack generator, or on a line at its bus."""
    if not METRICS[metric].has_elements:
        return False
    question = METRICS[metric](cache)
    grid = cache.predictor.grid
    witness = question.worst_at(cache.predictor, question.elements, load_mw)
    if witness is None or (worst := witness.element) is None:
        return False
    if metric == "line":
        return grid.gen_bus[grid.slack] in (grid.line_from[worst], grid.line_to[worst])
    return worst == grid.slack


def position(domain: Domain, load_mw: Iterable[float]) -> np.ndarray:
    """Where each load lies in its range: 0 at its lower end, and 1 at its upper end."""
    return (np.array(load_mw) - domain.lower) / np.where(domain.width > 0, domain.width, 1.0)


def guarantee_frame(runs: Iterable[Run]) -> pd.DataFrame:
    """A row for each guarantee. For the shortcut, the bracket is what the shortcut claims."""
    rows = []
    for run in (run for run in runs if run.training.model == "dc"):
        predictor = bind(run.network, run.training.grid)
        for (variant, delta), certificate in sorted(run.certificates_for("dc").items()):
            domain = Domain.from_dict(dict(certificate.domain))
            statistics = certificate.statistics
            cache = ProofCache(predictor, domain)
            for metric, g in certificate.guarantees.items():
                lower, upper = g.shortcut or (g.lower, g.upper)
                where = position(domain, g.witness_mw)
                row = {
                    "variant": variant,
                    "delta": delta,
                    "metric": metric,
                    "lower": lower,
                    "upper": upper,
                    "sampled": run.network.record["dataset_worst"][metric],
                    "element": g.element,
                    "at_slack": at_slack(cache, metric, np.array(g.witness_mw)),
                    "at_ends": float((np.minimum(where, 1 - where) < 1e-6).mean()),
                    "feasible": g.witness_feasible,
                    "seconds": g.seconds,
                    "tightening_seconds": statistics["tightening_seconds"],
                    "unstable_relus": statistics["unstable_relus"],
                    "relus": statistics["relus"],
                }
                rows.append(_identity(run) | row)
    return pd.DataFrame(rows)


def select(frame: pd.DataFrame, **values: Any) -> pd.DataFrame:
    """The rows in which each named column has this value, or one of this list."""
    for column, value in values.items():
        frame = frame[frame[column].isin(value if isinstance(value, list | tuple) else [value])]
    return frame


def means(frame: pd.DataFrame, by: list[str], columns: list[str]) -> pd.DataFrame:
    """Means over the seeds, in the order in which the groups first appear."""
    return frame.groupby(by, sort=False)[columns].mean()
