"""Time the proofs without Gurobi, bound tightening included, and compare them with their peers."""

import argparse
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import opfcert
import peers
from measure import measure
from opfcert.machine import cores, environment

STORED = Path(__file__).parents[1] / "results" / "paper" / "networks"
ALL = "gen,line,dist,opt"
PEERS = {
    "OMLT with HiGHS": (peers.omlt, ("omlt.neuralnet", "pyomo.environ")),
    "gurobi-machinelearning": (
        peers.gurobi_ml,
        ("gurobipy", "gurobi_ml", "sklearn.neural_network"),
    ),
    "the paper's recipe on HiGHS": (peers.papers_recipe, ()),
}
# Case, metrics, our time limit for each metric, and the peers.
ROWS = (
    ("case39", "gen", None, ("OMLT with HiGHS", "gurobi-machinelearning")),
    ("case118", "gen", 120, ("gurobi-machinelearning",)),
    ("case39", ALL, None, ("the paper's recipe on HiGHS",)),
)
# For the project's own networks, the study's certificates hold these times.
LARGE_ROWS = (
    ("case118", ALL, 120, ()),
    ("case162", ALL, 120, ()),
    ("case300", "gen,line,opt", 120, ()),
    ("case300", "dist", 60, ()),
)


def find(folder: Path, case: str) -> Path:
    """The first network named after the case, by the paper's recipe if there is one."""
    found = sorted(folder.glob(f"{case}-paper-*")) or sorted(folder.glob(f"{case}-*"))
    if not found:
        sys.exit(f"{folder} holds no network named {case}-*")
    return found[0]


def outcome(certificate: opfcert.Certificate) -> str:
    notes = []
    for metric, g in certificate.guarantees.items():
        if g.status != "exact":
            at = [row for row in g.history if row[0] <= g.seconds / 6] or g.history[:1]
            early = f"{at[-1][1]:.0f} … {at[-1][2]:.0f} at {g.seconds / 6:.0f} s"
            notes.append(f"{metric}: {early}, then {g.lower:.0f} … {g.upper:.0f} {g.unit}")
    return "; ".join(notes) or "exact"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=STORED, help="of networks case39-*, …"
    )
    parser.add_argument("--threads", type=int, default=cores(), help="for us and for each peer")
    parser.add_argument("--peer-limit", type=float, default=60, help="seconds; 0 skips the peers")
    args = parser.parse_args()
    print(environment(), f"\nThreads: {args.threads}\n")
    print("| network | metrics | time (s) | memory (MB) | result | peers |\n" + "| --- " * 6 + "|")
    for case, metrics, limit, rivals in ROWS + (() if args.folder == STORED else LARGE_ROWS):
        grid = opfcert.load_case(case, paper_conventions=True)
        path = find(args.folder, case)
        network = opfcert.load_network(path)
        certify = partial(opfcert.certify, metrics=metrics, time_limit=limit, threads=args.threads)
        ours = measure(certify, grid, network)
        cells = []
        for name in rivals if args.peer_limit else ():
            function, modules = PEERS[name]
            peer = measure(
                function, grid, network, args.threads, modules=modules, limit=args.peer_limit
            )
            for metric, value in (peer.result or {}).items():
                if abs(value - ours.result[metric].lower) > 1e-3 * max(abs(value), 1):
                    cells.append(f"DISAGREES on {metric}: {value:.6g}")
            more = "" if peer.result else "over "
            cells.append(
                f"{name}: {more}{peer.seconds:.1f} s, {more}{peer.seconds / ours.seconds:.0f} ×"
            )
        row = (
            path.stem,
            metrics,
            f"{ours.seconds:.2f}",
            f"{ours.megabytes:.0f}",
            outcome(ours.result),
        )
        print(f"| {' | '.join(row)} | {'; '.join(cells)} |", flush=True)

    start = time.perf_counter()
    command = [sys.executable, "-m", "opfcert", "certify", "case9", find(args.folder, "case9")]
    command.append("--paper-conventions")
    subprocess.run(command, check=True, capture_output=True)
    print(f"\n`opfcert certify case9`, imports included: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
