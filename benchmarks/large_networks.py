"""ν_g and ν_line of wide networks and of large grids, each within a fixed time."""

import argparse
from functools import partial
from typing import NamedTuple

import opfcert
import peers
from measure import measure
from opfcert.machine import environment
from trained import trained

THREADS, SEED = 2, 21  # the search was tuned on lower seeds
DENSE = {"sparsity": 0, "samples": 20_000, "delta": 0.1}
BRIEF = {"samples": 1_000, "epochs": 100}


class Row(NamedTuple):
    case: str
    training: dict
    metrics: str
    seconds: float


ROWS = {
    "2x128": Row("case118", DENSE | {"hidden": (128,) * 2, "epochs": 30}, "gen,line", 120),
    "3x256": Row("case118", DENSE | {"hidden": (256,) * 3, "epochs": 15}, "gen", 120),
    "3x512": Row("case118", DENSE | {"hidden": (512,) * 3, "epochs": 15}, "gen", 120),
    "pegase1354": Row("case1354_pegase", BRIEF, "gen,line", 240),
    "pegase2869": Row("case2869_pegase", BRIEF, "gen,line", 240),
}


def by_gurobi(question: tuple, load_mw: list[float], seconds: float) -> str:
    arguments = *question, load_mw, THREADS, seconds
    upper = measure(peers.gurobi_bound, *arguments, modules=("gurobipy",)).result
    return "no licence" if upper is None else f"{upper:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(ROWS), choices=ROWS)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--no-gurobi", action="store_true", help="which saves half of the time")
    args = parser.parse_args()
    print(environment(), "\n")
    print("| network | metric | time (s) | bracket (MW) | width | MB | linear bound | Gurobi |")
    print("| --- " * 8 + "|")
    for name in args.only:
        case, training, metrics, seconds = ROWS[name]
        grid = opfcert.load_case(case)
        network = trained(name, case, args.seed, **training)
        domain = opfcert.Domain.scaled(grid, delta=training.get("delta", 0.0))
        for metric in metrics.split(","):  # each alone, so that none profits from another
            options = {"metrics": metric, "domain": domain, "time_limit": seconds}
            run = measure(partial(opfcert.certify, threads=THREADS, **options), grid, network)
            found = run.result[metric]
            question = (grid, network, domain, metric)
            cells = [name, metric, f"{run.seconds:.0f}", f"{found.lower:.0f} … {found.upper:.0f}"]
            cells += [f"{found.upper / found.lower:.3f}", f"{run.megabytes:.0f}"]
            cells.append(f"{peers.crown_bound(*question):.0f}")
            cells.append("–" if args.no_gurobi else by_gurobi(question, found.witness_mw, seconds))
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
