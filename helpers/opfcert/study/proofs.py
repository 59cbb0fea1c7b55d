"""Proof files for the published ν_g and ν_line: `make proofs`.

All are written to results/proofs. Those of the smaller grids' gates are published too, and so is
a record of every proof that the checker has accepted.
"""

import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from opfcert.certificates.proof_files import proof_findings, with_proof
from opfcert.certificates.record import Certificate, json_text
from opfcert.clock import Clock
from opfcert.errors import InputError, JobError
from opfcert.formats.files import read_text, write_atomic
from opfcert.proofs.writing import Subject
from opfcert.search.engine import Engine
from opfcert.study.shipped import shipped
from opfcert.study.study import PUBLISHED, Run, Study
from opfcert.study.workers import local_workers

METRICS = ("gen", "line")
VARIANTS = {"paper": "proven", "feasible": "gate"}  # the certificate of each recipe
PARTS = ("guarantees", "feasible")
MOST_PUBLISHED_BUSES = 118
WRITTEN = Path("results/proofs")

Record = dict[str, dict[str, Any]]  # by network: its fingerprint, and the bytes of its proof


def with_proofs(runs: Iterable[Run]) -> list[Run]:
    """The runs that get a proof file."""
    return [r for r in runs if r.training.model == "dc" and r.training.recipe_name in VARIANTS]


def certificate_of(run: Run) -> Certificate:
    return run.certificates[VARIANTS[run.training.recipe_name], run.training.delta]


def published_file(run: Run) -> Path:
    return shipped(PUBLISHED) / "proofs" / f"{run.training.name}.npz"


def is_published(run: Run) -> bool:
    training = run.training
    return training.recipe_name == "feasible" and training.grid.n_bus <= MOST_PUBLISHED_BUSES


def _record_file() -> Path:
    return shipped(PUBLISHED) / "proofs" / "checked.json"


def checked(runs: Iterable[Run]) -> Record:
    """The record's entries for these very networks."""
    record = json.loads(read_text(_record_file())) if _record_file().exists() else {}
    fingerprints = {run.training.name: run.network.fingerprint for run in runs}
    return {name: e for name, e in record.items() if fingerprints.get(name) == e["network"]}


def faults_of(run: Run, path: Path) -> list[str]:
    """Why the file does not prove the run's published ν_g and ν_line."""
    training = run.training
    subjects = training.grid, run.network, training.domain
    try:
        findings, covered = proof_findings(path, certificate_of(run), *subjects)
    except InputError as error:
        return [str(error)]
    faults = [f"{subject}: {detail}" for subject, result, detail in findings if result != "ok"]
    if not faults and not set(METRICS) <= set(covered):
        faults.append("it leaves a metric out")
    return [f"{path.name}: {fault}" for fault in faults]


def published_faults(runs: Iterable[Run]) -> Iterator[str]:
    """Run the checker on each published proof."""
    runs = with_proofs(runs)
    record = checked(runs)
    for run in runs:
        if is_published(run) and run.training.name in record:
            yield from faults_of(run, published_file(run))


def _prove(run: Run) -> dict[str, Any]:
    """Write the proof on one thread, unless a good one is there. Return its entry in the record."""
    training = run.training
    path = WRITTEN / f"{training.name}.npz"
    if faults_of(run, path):
        certificate = certificate_of(run)
        settings = replace(
            certificate.asked, metrics=METRICS, require=certificate.settings["require"]
        )
        subject = Subject(training.grid, run.network, training.domain, settings)
        with_proof(certificate, subject, Engine(), path, Clock())
        faults = faults_of(run, path)
        if faults:
            raise JobError("; ".join(faults))
    if is_published(run):
        write_atomic(published_file(run), path.read_bytes())
    return {"network": run.network.fingerprint, "bytes": path.stat().st_size}


def main(cases: list[str]) -> None:
    """With `cases`, only the networks of those grids are proven."""
    every = with_proofs(Study.open("quick").runs(*PARTS))
    record = checked(every)
    runs = [run for run in every if not cases or run.training.case in cases]
    runs.sort(key=lambda run: run.training.grid.n_bus)
    with local_workers(None) as workers:
        for run, entry in zip(runs, workers.executor().map(_prove, runs), strict=True):
            record[run.training.name] = entry
            write_atomic(_record_file(), json_text(dict(sorted(record.items()))) + "\n")
            print(f"{run.training.name}: checked, {entry['bytes'] / 1e6:.2f} MB", flush=True)


if __name__ == "__main__":
    from opfcert.study import proofs  # the workers cannot import this module as __main__

    proofs.main(sys.argv[1:])
