"""Time ν_g on the project's hardest networks, against Gurobi and any other verifier."""

import argparse
import re
import shlex
import subprocess
from functools import partial
from pathlib import Path

import opfcert
import peers
from again import PUBLISHED
from measure import measure
from opfcert.machine import environment

HARD = ("case162", "case300")
THREADS = 2


def ours(case: str, network: opfcert.Network, gap: float, threads: int = THREADS):
    certify = partial(opfcert.certify, metrics="gen", gap=gap, threads=threads, time_limit=1800)
    return measure(certify, case, network)


def row(name: str, task: str, run) -> None:
    found = run.result["gen"]
    cells = name, task, f"{run.seconds:.1f}", f"{found.lower:.2f} … {found.upper:.2f}"
    print(f"| {' | '.join(cells)} | {run.megabytes:.0f} |", flush=True)


def comparison(name: str, peer: str, seconds: float, ends: tuple[float, float], run) -> str:
    """When our own bracket first lay inside the peer's. All before the search counts too."""
    found = run.result["gen"]
    lower, upper = ends
    if found.lower > upper + 1e-4 * abs(upper) or lower > found.upper + 1e-4 * abs(lower):
        return f"| {name} | {peer} | CONTRADICTS ours: {lower:.2f} … {upper:.2f} |"
    inside = (at for at, low, high in found.history if low >= lower * (1 - 1e-6) and high <= upper)
    time = next(inside, found.seconds) + run.seconds - found.seconds
    cells = name, peer, f"{lower:.0f} … {upper:.0f}", f"{seconds:.0f}", f"{time:.1f}"
    return f"| {' | '.join(cells)} | {seconds / time:.1f} × |"


def other(command: str, case: str, path: Path, seconds: float) -> tuple[float, tuple[float, float]]:
    """The first time at which it had the bracket that it ended with."""
    words = [*shlex.split(command), case, str(path), "gen", str(seconds)]
    printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    rows = re.findall(r"(?m)^([\d.]+) s.*?([\d.]+) to ([\d.]+)$", printed)
    at, *ends = map(float, next(found for found in rows if found[1:] == rows[-1][1:]))
    return at, tuple(ends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gurobi-limit", type=float, default=200, help="seconds; 0 skips it")
    parser.add_argument(
        "--other",
        metavar="COMMAND",
        help="a verifier on one thread that takes CASE NETWORK gen SECONDS, and prints lines "
        "such as '12 s: 1660.5 to 1878.2'",
    )
    parser.add_argument("--other-limit", type=float, default=90, help="seconds")
    args = parser.parse_args()
    print(environment(), "\n\n| network | ν_g to | time (s) | bracket (MW) | memory (MB) |")
    print("| --- " * 5 + "|")
    compared = []
    for case in HARD:
        path = PUBLISHED / "networks" / f"{case}-paper-0.npz"
        network = opfcert.load_network(path)
        row(path.stem, "15 %", ours(case, network, 0.15))
        row(path.stem, "exact", exact := ours(case, network, 0.0))
        if args.gurobi_limit:
            arguments = opfcert.load_case(case), network, THREADS, args.gurobi_limit
            ends = measure(peers.gurobi_bracket, *arguments, modules=("gurobipy",)).result
            compared.append(comparison(path.stem, "Gurobi", args.gurobi_limit, ends, exact))
        if args.other:
            seconds, ends = other(args.other, case, path, args.other_limit)
            alone = ours(case, network, (ends[1] - ends[0]) / ends[0] / 2, threads=1)
            compared.append(comparison(path.stem, "other, one thread", seconds, ends, alone))
    train = partial(opfcert.train, hidden=(64, 64), sparsity=0, epochs=40)
    row("case118, dense 2 × 64", "10 %", ours("case118", measure(train, "case118").result, 0.1))
    print("\n| network | peer | its bracket (MW) | its time (s) | ours (s) | ratio |")
    print("| --- " * 6 + "|", *compared, sep="\n")


if __name__ == "__main__":
    main()
