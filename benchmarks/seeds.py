"""ν_g of new networks from plain `opfcert train`, to show how much the time depends on the seed."""

import argparse
from functools import partial

import opfcert
from measure import measure
from opfcert.machine import environment
from trained import trained

CASES = "case118", "case162", "case300"
SEEDS = range(20, 30)  # the search was tuned on lower ones
THREADS = 2
NEAR = 1.01
EARLY_SECONDS = 120
SECONDS = 600


def cells_of(case: str, seed: int) -> list[str]:
    certify = partial(opfcert.certify, metrics="gen", threads=THREADS, time_limit=SECONDS)
    run = measure(certify, case, trained(case, case, seed))
    found = run.result["gen"]
    before = run.seconds - found.seconds
    history = [(at + before, upper / lower) for at, lower, upper in found.history]
    near = next((f"{at:.1f}" for at, width in history if width <= NEAR), "–")
    early = min(width for at, width in history if at <= EARLY_SECONDS)
    exact = f"{run.seconds:.1f}" if found.status == "exact" else "–"
    bracket = f"{found.lower:.2f} … {found.upper:.2f}"
    return [case, str(seed), near, f"{early:.3f}", exact, bracket, f"{run.megabytes:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=CASES, metavar="CASE")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    args = parser.parse_args()
    print(environment(), "\n")
    times = f"within 1 % (s) | width after {EARLY_SECONDS} s | exact (s)"
    print(f"| grid | seed | {times} | bracket (MW) | MB |")
    print("| --- " * 7 + "|")
    for case in args.only:
        for seed in args.seeds:
            print(f"| {' | '.join(cells_of(case, seed))} |", flush=True)


if __name__ == "__main__":
    main()
