"""ν_g of new networks from plain `opfcert train`, to show how much the time depends on the seed."""

import argparse
import math
import statistics
from collections.abc import Sequence
from functools import partial

import opfcert
from kept import resumable, trained
from measure import Measurement, measure
from page import Row, megabytes, seconds, show

CASES = "case118", "case162", "case300"
SEEDS = range(20, 30)  # the search was tuned on lower ones
THREADS = 2
NEAR = 1.01
SECONDS = 600
TITLES = (
    *("Grid", "Within 1 %, the slowest (s)", "Exact, the quickest (s)"),
    *("The median (s)", "The slowest (s)", "Memory (MB)"),
)


@resumable
def proof(case: str, seed: int) -> Measurement:
    certify = partial(opfcert.certify, metrics="gen", threads=THREADS, time_limit=SECONDS)
    return measure(certify, case, trained(case, case, seed))


def time_until_near(run: Measurement) -> float:
    found = run.result["gen"]
    before = run.seconds - found.seconds
    near = (at + before for at, lower, upper in found.history if upper <= NEAR * lower)
    return next(near, math.inf)


def row(case: str, seeds: Sequence[int]) -> Row:
    runs = [proof(case, seed) for seed in seeds]
    exact = [run.seconds if run.result["gen"].status == "exact" else math.inf for run in runs]
    times = max(map(time_until_near, runs)), min(exact), statistics.median(exact), max(exact)
    shown = (seconds(time) if time < math.inf else f"over {SECONDS}" for time in times)
    return case, *shown, megabytes(*runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=CASES, metavar="CASE")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    args = parser.parse_args()
    show("seeds", TITLES, [row(case, args.seeds) for case in args.only])


if __name__ == "__main__":
    main()
