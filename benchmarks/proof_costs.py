"""What a proof file costs for each published network: time to write it, time to check it, bytes."""

import argparse
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import opfcert
from kept import FOLDER, resumable
from measure import measure
from opfcert.proofs import checker
from page import Row, seconds, show

THREADS = 2
TITLES = (
    *("Recipe", "Grid", "Without (s)", "With `--proof` (s)", "Ratio", "Seconds more"),
    *("Checker (s)", "Its memory (MB)", "File (MB)"),
)


class Costs(NamedTuple):
    without: float
    with_proof: float
    checking: float
    checker_megabytes: float
    file_megabytes: float


def published() -> dict:
    from opfcert.study import proofs  # its imports must not count in a measured process

    runs = proofs.with_proofs(proofs.Study.open("quick").runs(*proofs.PARTS))
    return {run.training.name: run for run in runs}


def check(path: Path) -> int:
    return checker.main([str(path)])


@resumable
def costs(name: str) -> Costs:
    run = published()[name]
    training = run.training
    gate = {"require": {"gen": 0, "line": 0}} if training.recipe_name == "feasible" else {}
    options = {"metrics": "gen,line", "domain": training.domain, "threads": THREADS, **gate}
    certify = partial(opfcert.certify, training.grid, run.network, **options)
    path = FOLDER / "proofs" / f"{name}.npz"
    without = measure(certify)
    with_proof = measure(partial(certify, proof=path))
    checked = measure(check, path)
    outcomes = {g.verdict or g.status for g in with_proof.result.guarantees.values()}
    if checked.result != 0 or not outcomes <= {"exact", "proven"}:
        raise SystemExit(f"{name} has no proof of its published numbers")
    times = without.seconds, with_proof.seconds, checked.seconds
    return Costs(*times, checked.megabytes, path.stat().st_size / 1e6)


def row(recipe: str, case: str, each: list[Costs]) -> Row:
    """Each column has the worst of the seeds."""
    worst = Costs(*map(max, zip(*each, strict=True)))
    return (
        recipe,
        case,
        seconds(worst.without),
        seconds(worst.with_proof),
        f"{max(one.with_proof / one.without for one in each):.1f}",
        seconds(max(one.with_proof - one.without for one in each)),
        seconds(worst.checking),
        f"{worst.checker_megabytes:.0f}",
        f"{worst.file_megabytes:.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the default is all")
    args = parser.parse_args()
    trainings = [run.training for run in published().values()]
    trainings = [each for each in trainings if not args.cases or each.case in args.cases]
    groups = groupby(trainings, lambda each: (each.recipe_name, each.case))
    rows = [row(*key, [costs(each.name) for each in group]) for key, group in groups]
    show("proof_files", TITLES, rows)


if __name__ == "__main__":
    main()
