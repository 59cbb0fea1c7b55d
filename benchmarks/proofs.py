"""Time the proofs without Gurobi, bound tightening included, and compare them with their peers."""

import argparse
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import opfcert
import peers
from kept import resumable
from measure import Measurement, measure
from opfcert.machine import cores
from opfcert.verify.metrics import METRICS
from page import Row, megabytes, seconds, show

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


def problem(folder: Path, case: str) -> tuple[opfcert.Grid, opfcert.Network]:
    return opfcert.load_case(case, paper_conventions=True), opfcert.load_network(find(folder, case))


@resumable
def ours(folder: Path, case: str, metrics: str, limit: float | None, threads: int) -> Measurement:
    certify = partial(opfcert.certify, metrics=metrics, time_limit=limit, threads=threads)
    return measure(certify, *problem(folder, case))


@resumable
def theirs(folder: Path, case: str, peer: str, limit: float, threads: int) -> Measurement:
    function, modules = PEERS[peer]
    return measure(function, *problem(folder, case), threads, modules=modules, limit=limit)


def comparison(peer: str, its_run: Measurement, our_run: Measurement) -> Row:
    for metric, value in (its_run.result or {}).items():
        if abs(value - our_run.result[metric].lower) > 1e-3 * max(abs(value), 1):
            raise SystemExit(f"{peer} disagrees with us on {metric}: {value:.6g}")
    over = "" if its_run.result else "over "
    ratio = its_run.seconds / our_run.seconds
    return peer, over + seconds(its_run.seconds), f"{over}{ratio:.0f} ×"


def whole_command(folder: Path) -> Row:
    start = time.perf_counter()
    command = [sys.executable, "-m", "opfcert", "certify", "case9", find(folder, "case9")]
    subprocess.run([*command, "--paper-conventions"], check=True, capture_output=True)
    return "case9", "the whole command, with imports", seconds(time.perf_counter() - start), "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=STORED, help="of networks case39-*, …"
    )
    parser.add_argument("--threads", type=int, default=cores(), help="for us and for each peer")
    parser.add_argument("--peer-limit", type=float, default=60, help="seconds; 0 skips the peers")
    args = parser.parse_args()
    rows = []
    compared = []
    for case, metrics, limit, rivals in ROWS + (() if args.folder == STORED else LARGE_ROWS):
        run = ours(args.folder, case, metrics, limit, args.threads)
        symbols = ", ".join(METRICS[metric].symbol for metric in metrics.split(","))
        task = case, "all four" if metrics == ALL else symbols
        rows.append((*task, seconds(run.seconds), megabytes(run), outcome(run.result)))
        for peer in rivals if args.peer_limit else ():
            its_run = theirs(args.folder, case, peer, args.peer_limit, args.threads)
            compared.append((*task, *comparison(peer, its_run, run)))
    rows.append(whole_command(args.folder))

    write = args.folder != STORED and len(sys.argv) == 2  # the page's tables are for a folder
    show("easy", ("Grid", "Metrics", "Time (s)", "Memory (MB)", "Result"), rows, write)
    show("easy_peers", ("Grid", "Metrics", "Peer", "Its time (s)", "Ratio"), compared, write)


if __name__ == "__main__":
    main()
