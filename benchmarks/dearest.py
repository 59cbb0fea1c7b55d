"""Prove the dearest guarantees of the paper's recipe again, and count the work.

Counted work is the same on every run, so this may run beside other jobs.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import opfcert
from again import PUBLISHED, proven_again
from measure import measure

COUNT = 13


def dearest() -> list[tuple[float, str, str]]:
    """The published work, the network and the metric of each."""
    found = [
        (guarantee.work, path.name.removesuffix("-proven.json"), metric)
        for path in (PUBLISHED / "certificates").glob("*-paper-*-proven.json")
        for metric, guarantee in opfcert.load_certificate(path).guarantees.items()
    ]
    return sorted(found, reverse=True)[:COUNT]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    print("| network | metric | published work | work | status | MB |\n" + "| --- " * 6 + "|")
    proofs = dearest()
    total = 0.0
    with ThreadPoolExecutor(args.jobs) as pool:
        runs = pool.map(lambda proof: measure(proven_again, proof[1], proof[2:], 2), proofs)
        for (published, name, metric), run in zip(proofs, runs, strict=True):
            found = run.result[metric]
            cells = name, metric, f"{published:.0f}", f"{found.work:.0f}", found.status
            print(f"| {' | '.join(cells)} | {run.megabytes:.0f} |", flush=True)
            total += found.work
    print(f"| all | | {sum(work for work, *_ in proofs):.0f} | {total:.0f} | | |")


if __name__ == "__main__":
    main()
