"""The study on the AC grid: the networks that were trained for it, and those that were not."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from opfcert.certificates.display import number
from opfcert.report.brackets import bracket_columns, end_columns, shown_brackets, worst_seeds
from opfcert.report.frames import select
from opfcert.report.render import Table
from opfcert.study.study import Run
from opfcert.verify.ac.metrics import AC_METRICS

LABELS = {metric: f"{kind.symbol} ({kind.unit})" for metric, kind in AC_METRICS.items()}
ENDS = end_columns(AC_METRICS)
EXTRA_COST = "extra cost, worst sample (%)"
COLUMNS = ["case", "delta", "recipe", "seed", *ENDS, "proof_seconds"]


def _rows(runs: Iterable[Run], model: str) -> Iterable[tuple[Run, dict[str, Any]]]:
    """One for each AC certificate of a network that was trained for this model."""
    for run in (run for run in runs if run.training.model == model):
        for certificate in run.certificates_for("ac").values():
            training = run.training
            found = certificate.guarantees
            row = {"case": training.case, "delta": training.delta, "recipe": training.recipe_name}
            row |= {"seed": training.seed}
            for metric, guarantee in found.items():  # a gate that fails may lack some
                row |= {f"{metric}_lower": guarantee.lower, f"{metric}_upper": guarantee.upper}
            seconds = sum(guarantee.seconds for guarantee in found.values())
            yield run, row | {"proof_seconds": seconds + (certificate.power_flow or {})["seconds"]}


def _in_order(rows: Iterable[tuple[Run, dict[str, Any]]]) -> list[dict[str, Any]]:
    """Sort the rows by the size of the grid, and then from the paper's recipe to the safest."""
    recipes = ("paper", "robust", "feasible")
    ranked = sorted(
        rows, key=lambda pair: (pair[0].training.grid.n_bus, recipes.index(pair[1]["recipe"]))
    )
    return [row for _, row in ranked]


def dc_on_ac(runs: Iterable[Run]) -> Table:
    data = pd.DataFrame(_in_order(_rows(runs, "dc")), columns=COLUMNS)
    caption = (
        "DC networks on the AC grid, for the first seed of each recipe. The generators hold the "
        "voltages that the case gives. A range is a proven bracket. Where the power flow could not "
        "be proven to have a solution, there is only the worst value that was found, after ≥."
    )
    return Table("dc_on_ac", caption, shown_brackets(data, LABELS, "recipe"), data)


def _training(run: Run) -> dict[str, Any]:
    record = run.network.record
    return {
        "extra_cost": record["dataset_worst"]["extra_cost"],
        "rounds": len(record.get("rounds", ())),
        "training_seconds": record["seconds"],
    }


def ac_networks(runs: Iterable[Run]) -> Table:
    rows = _in_order((run, row | _training(run)) for run, row in _rows(runs, "ac"))
    data = pd.DataFrame(rows, columns=[*COLUMNS, "extra_cost", "rounds", "training_seconds"])
    shown = shown_brackets(data, LABELS, "recipe")
    shown.insert(3, "seed", data.seed)
    shown[EXTRA_COST] = data.extra_cost.map(number)
    shown["rounds"] = [rounds or "–" for rounds in data.rounds]
    shown["time (s)"] = (data.training_seconds + data.proof_seconds).map("{:.0f}".format)
    caption = (
        "Each network that was trained for the AC grid. The violations are proven. A value after ≥ "
        "has no upper bound, because the power flow could not be proven to have a solution. The "
        "extra cost is that over a local optimum, and is no guarantee. The time is for one thread, "
        "and includes the labels and all proofs."
    )
    return Table("ac_networks", caption, shown, data)


def ac_no_broken_limit(runs: Iterable[Run]) -> Table:
    safe = select(ac_networks(runs).data, recipe="feasible")
    data = worst_seeds(safe, ["case", "delta", "recipe"], [*ENDS, "extra_cost"])
    shown = shown_brackets(data, LABELS, "seeds")
    shown[EXTRA_COST] = data.extra_cost.map(number)
    caption = "Proven worst cases of the recipe feasible on the AC grid, for the worst seed."
    return Table("ac_no_broken_limit", caption, shown, data)


def ac_rounds(run: Run) -> Table:
    """A table of the rounds in which the recipe `feasible` made this network."""
    rounds = run.network.record["rounds"]
    rows = []
    for count, found in enumerate(rounds, 1):
        ends = (end for metric in LABELS for end in found[metric])
        row = {"round": count, "largest_reserve": found["largest_margin_mw"]}
        rows.append(row | dict(zip(ENDS, ends, strict=True)))
    data = pd.DataFrame(rows)
    shown = pd.DataFrame({"round": data["round"], **bracket_columns(data, LABELS)})
    shown["largest reserve (MW or Mvar)"] = data.largest_reserve.map(number)
    caption = (
        f"The rounds of seed {run.training.seed} on {run.training.case}. A value after ≥ is the "
        "violation at a witness, plus about what float32 can add to it."
    )
    return Table("ac_rounds", caption, shown, data)


def all_tables(runs: Sequence[Run]) -> list[Table]:
    return [dc_on_ac(runs), ac_networks(runs), ac_no_broken_limit(runs)]
