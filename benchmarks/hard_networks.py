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
from kept import resumable, trained
from measure import Measurement, measure
from page import Row, megabytes, seconds, show

HARD = ("case162", "case300")
DENSE = "case118, dense 2 × 64"
THREADS = 2


def path_of(case: str) -> Path:
    return PUBLISHED / "networks" / f"{case}-paper-0.npz"


@resumable
def ours(case: str, gap: float, threads: int) -> Measurement:
    if case in HARD:
        network = opfcert.load_network(path_of(case))
    else:
        network = trained("2x64", case, 0, hidden=(64, 64), sparsity=0, epochs=40)
    certify = partial(opfcert.certify, metrics="gen", gap=gap, threads=threads, time_limit=1800)
    return measure(certify, case, network)


def row(name: str, case: str, gap: float) -> Row:
    run = ours(case, gap, THREADS)
    found = run.result["gen"]
    within = f"{100 * gap:g} %" if gap else "exact"
    bracket = f"{found.lower:.2f} … {found.upper:.2f}"
    return name, within, seconds(run.seconds), bracket, megabytes(run)


@resumable
def by_gurobi(case: str, limit: float) -> tuple[float, float]:
    arguments = opfcert.load_case(case), opfcert.load_network(path_of(case)), THREADS, limit
    return measure(peers.gurobi_bracket, *arguments, modules=("gurobipy",)).result


def by_other(command: str, case: str, limit: float) -> tuple[float, tuple[float, float]]:
    """The first time at which it had the bracket that it ended with, and that bracket."""
    words = [*shlex.split(command), case, str(path_of(case)), "gen", str(limit)]
    printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    rows = re.findall(r"(?m)^([\d.]+) s.*?([\d.]+) to ([\d.]+)$", printed)
    at, *ends = map(float, next(found for found in rows if found[1:] == rows[-1][1:]))
    return at, tuple(ends)


def comparison(
    case: str, peer: str, its_time: float, ends: tuple[float, float], run: Measurement
) -> Row:
    """When our own bracket first lay inside the peer's. All before the search counts too."""
    name = path_of(case).stem
    found = run.result["gen"]
    lower, upper = ends
    if found.lower > upper + 1e-4 * abs(upper) or lower > found.upper + 1e-4 * abs(lower):
        raise SystemExit(f"{peer} contradicts us on {name}: {lower:.2f} … {upper:.2f}")
    inside = (at for at, low, high in found.history if low >= lower * (1 - 1e-6) and high <= upper)
    our_time = next(inside, found.seconds) + run.seconds - found.seconds
    times = seconds(its_time), seconds(our_time), f"{its_time / our_time:.0f} ×"
    return name, peer, f"{lower:.0f} … {upper:.0f}", *times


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

    rows = [row(path_of(case).stem, case, gap) for case in HARD for gap in (0.15, 0.0)]
    rows.append(row(DENSE, "case118", 0.1))
    show("hard", ("Network", "Bracket within", "Time (s)", "Bracket (MW)", "Memory (MB)"), rows)

    rows = []
    for case in HARD:
        if args.gurobi_limit:
            ends = by_gurobi(case, args.gurobi_limit)
            exact = ours(case, 0.0, THREADS)
            rows.append(comparison(case, "Gurobi", args.gurobi_limit, ends, exact))
        if args.other:
            its_time, ends = by_other(args.other, case, args.other_limit)
            alone = ours(case, (ends[1] - ends[0]) / ends[0] / 2, 1)
            rows.append(comparison(case, "other, one thread", its_time, ends, alone))
    titles = "Network", "Peer", "Its bracket (MW)", "Its time (s)", "Our time (s)", "Ratio"
    show("hard_peers", titles, rows)


if __name__ == "__main__":
    main()
