"""ν_g and ν_line of wide networks and of large grids, each within a fixed time."""

import argparse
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
    seconds: float


TASKS = {
    "2x128": Task("case118", DENSE | {"hidden": (128,) * 2, "epochs": 30}, "gen,line", 120),
    "3x256": Task("case118", DENSE | {"hidden": (256,) * 3, "epochs": 15}, "gen", 120),
    "3x512": Task("case118", DENSE | {"hidden": (512,) * 3, "epochs": 15}, "gen", 120),
    "pegase1354": Task("case1354_pegase", BRIEF, "gen,line", 240),
    "pegase2869": Task("case2869_pegase", BRIEF, "gen,line", 240),
}


TITLES = (
    *("Network", "Metric", "Time (s)", "Bracket (MW)", "Width", "Memory (MB)"),
    *("Linear bound (MW)", "Gurobi (MW)", "Marabou, on twice our upper end"),
)


def problem(name: str, seed: int) -> tuple[opfcert.Grid, opfcert.Network, opfcert.Domain]:
    task = TASKS[name]
    grid = opfcert.load_case(task.case)
    domain = opfcert.Domain.scaled(grid, delta=task.training.get("delta", 0.0))
    return grid, trained(name, task.case, seed, **task.training), domain


@resumable
def ours(name: str, seed: int, metric: str) -> Measurement:
    """Each metric runs alone, so that none profits from another."""
    grid, network, domain = problem(name, seed)
    options = {"metrics": metric, "domain": domain, "time_limit": TASKS[name].seconds}
    return measure(partial(opfcert.certify, threads=THREADS, **options), grid, network)


@resumable
def by_gurobi(name: str, seed: int, metric: str) -> str:
    load_mw = ours(name, seed, metric).result[metric].witness_mw
    arguments = *problem(name, seed), metric, load_mw, THREADS, TASKS[name].seconds
    upper = measure(peers.gurobi_bound, *arguments, modules=("gurobipy",)).result
    return "–" if upper is None else f"{upper:.0f}"


@resumable
def by_marabou(name: str, seed: int, metric: str) -> str:
    """It only decides, so it is asked for far less than we have proven."""
    found = ours(name, seed, metric).result[metric]
    asked = found.witness_mw, 2 * found.upper, THREADS, TASKS[name].seconds
    run = measure(peers.marabou_answer, *problem(name, seed), metric, *asked)
    if run.result == "sat":
        raise SystemExit(f"Marabou contradicts us on {name}")
    return f"proves it in {seconds(run.seconds)} s" if run.result == "unsat" else "no answer"


def row(name: str, seed: int, metric: str, with_peers: bool) -> Row:
    task = TASKS[name]
    hidden = task.training.get("hidden")
    run = ours(name, seed, metric)
    found = run.result[metric]
    return (
        f"{task.case}, dense {len(hidden)} × {hidden[0]}" if hidden else task.case,
        METRICS[metric].symbol,
        seconds(run.seconds),
        f"{found.lower:.0f} … {found.upper:.0f}",
        f"{found.upper / found.lower:.2f}",
        megabytes(run),
        f"{peers.crown_bound(*problem(name, seed), metric):.0f}",
        by_gurobi(name, seed, metric) if with_peers else "–",
        by_marabou(name, seed, metric) if with_peers and hidden else "–",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--no-peers", action="store_true", help="which saves most of the time")
    args = parser.parse_args()
    rows = [
        row(name, args.seed, metric, not args.no_peers)
        for name in args.only
        for metric in TASKS[name].metrics.split(",")
    ]
    show("large", TITLES, rows)


if __name__ == "__main__":
    main()
