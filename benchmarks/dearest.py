"""Prove the dearest guarantees of the paper's recipe again, and count the work.

Counted work is the same on every run, so this may run beside other jobs.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import opfcert
from again import PUBLISHED, proven_again
from kept import resumable
from measure import measure
from opfcert.verify.metrics import METRICS
from page import Row, megabytes, show

COUNT = 13


def dearest() -> list[tuple[str, str]]:
    """The network and the metric of each, in the order of their published work."""
    found = [
        (guarantee.work, path.name.removesuffix("-proven.json"), metric)
        for path in (PUBLISHED / "certificates").glob("*-paper-*-proven.json")
        for metric, guarantee in opfcert.load_certificate(path).guarantees.items()
    ]
    return [(name, metric) for _, name, metric in sorted(found, reverse=True)[:COUNT]]


@resumable
def row(name: str, metric: str) -> Row:
    run = measure(proven_again, name, (metric,), 2)
    found = run.result[metric]
    return name, METRICS[metric].symbol, f"{found.work:.0f}", found.status, megabytes(run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ThreadPoolExecutor(args.jobs) as pool:
        rows = list(pool.map(lambda proof: row(*proof), dearest()))
    show("dearest", ("Network", "Metric", "Work", "Result", "Memory (MB)"), sorted(rows))


if __name__ == "__main__":
    main()
