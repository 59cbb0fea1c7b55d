"""ν_g and ν_line of wide networks and of large grids, each within a fixed time."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import opfcert
import peers
from kept import resumable, trained
from measure import Measurement, measure
from opfcert.verify.metrics import METRICS
from page import Row, megabytes, seconds, show

THREADS, SEED = 2, 21  # the search was tuned on lower seeds
DENSE = {"sparsity": 0, "samples": 20_000, "delta": 0.1}
BRIEF = {"samples": 1_000, "epochs": 100}


class Task(NamedTuple):
    case: str
    training: dict
    metrics: str


WIDE = {
    "2x128": Task("case118", DENSE | {"hidden": (128,) * 2, "epochs": 30}, "gen,line"),
    "3x256": Task("case118", DENSE | {"hidden": (256,) * 3, "epochs": 15}, "gen"),
    "3x512": Task("case118", DENSE | {"hidden": (512,) * 3, "epochs": 15}, "gen"),
}
GRIDS = {
    f"pegase{buses}": Task(f"case{buses}_pegase", BRIEF, "gen,line") for buses in (1354, 2869, 9241)
}
TASKS = WIDE | GRIDS


def problem(name: str, seed: int) -> tuple[opfcert.Grid, opfcert.Network, opfcert.Domain]:
    task = TASKS[name]
    grid = opfcert.load_case(task.case)
    domain = opfcert.Domain.scaled(grid, delta=task.training.get("delta", 0.0))
    return grid, trained(name, task.case, seed, **task.training), domain


@resumable
def ours(name: str, seed: int, metric: str, limit: float) -> Measurement:
    """Each metric runs alone, so that none profits from another."""
    grid, network, domain = problem(name, seed)
    options = {"metrics": metric, "domain": domain, "time_limit": limit}
    return measure(partial(opfcert.certify, threads=THREADS, **options), grid, network)


def by_crown(name: str, seed: int, metric: str, _: float) -> str:
    return f"{peers.crown_bound(*problem(name, seed), metric):.0f}"


@resumable
def by_gurobi(name: str, seed: int, metric: str, limit: float) -> str:
    load_mw = ours(name, seed, metric, limit).result[metric].witness_mw
    arguments = *problem(name, seed), metric, load_mw, THREADS, limit
    upper = measure(peers.gurobi_bound, *arguments, modules=("gurobipy",)).result
    return "–" if upper is None else f"{upper:.0f}"


@resumable
def by_marabou(name: str, seed: int, metric: str, limit: float) -> str:
    """It only decides, so it is asked for far less than we have proven."""
    found = ours(name, seed, metric, limit).result[metric]
    asked = found.witness_mw, 2 * found.upper, THREADS, limit
    run = measure(peers.marabou_answer, *problem(name, seed), metric, *asked)
    if run.result == "sat":
        raise SystemExit(f"Marabou contradicts us on {name}")
    return f"proves it in {seconds(run.seconds)} s" if run.result == "unsat" else "no answer"


class Table(NamedTuple):
    tasks: dict[str, Task]
    limit: float  # in seconds, for each metric
    baselines: dict[str, Callable[[str, int, str, float], str]]


TITLES = ("Network", "Metric", "Time (s)", "Bracket (MW)", "Width", "Memory (MB)")
BOUNDS = {"Linear bound (MW)": by_crown, "Gurobi (MW)": by_gurobi}
TABLES = {
    "large_grids": Table(GRIDS, 300, BOUNDS),
    "wide": Table(WIDE, 300, {}),
    "wide_peers": Table(WIDE, 120, BOUNDS | {"Marabou, on twice our upper end": by_marabou}),
}


def row(table: Table, name: str, seed: int, metric: str) -> Row:
    task = TASKS[name]
    hidden = task.training.get("hidden")
    run = ours(name, seed, metric, table.limit)
    found = run.result[metric]
    return (
        f"{task.case}, dense {len(hidden)} × {hidden[0]}" if hidden else task.case,
        METRICS[metric].symbol,
        seconds(run.seconds),
        f"{found.lower:.0f} … {found.upper:.0f}",
        f"{found.upper / found.lower:.2f}",
        megabytes(run),
        *(baseline(name, seed, metric, table.limit) for baseline in table.baselines.values()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=TABLES)
    parser.add_argument("--seed", type=int, default=SEED)
    args = parser.parse_args()
    for title in args.tables:
        table = TABLES[title]
        rows = [
            row(table, name, args.seed, metric)
            for name, task in table.tasks.items()
            for metric in task.metrics.split(",")
        ]
        show(title, (*TITLES, *table.baselines), rows, write=args.seed == SEED)


if __name__ == "__main__":
    main()
