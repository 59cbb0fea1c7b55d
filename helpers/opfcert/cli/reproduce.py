"""`opfcert reproduce`: compute what is not stored, write tables and figures, run the notebooks."""

import sys

from tqdm import tqdm

from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.report.outputs import outputs, write_all
from opfcert.report.verdict import report
from opfcert.study.notebooks import notebook_files, run_notebook
from opfcert.study.study import PARTS, Study


def reproduce(
    profile: str, out: str | None, jobs: int | None, fresh: bool, scheduler: str | None
) -> None:
    study = Study.open(profile, out, jobs=jobs, scheduler=scheduler)
    folder = study.store.folder
    study.store.prepare(fresh)
    runs = study.runs(*PARTS, fresh=fresh)
    print(
        f"Reused {study.counts['reused']} stored networks and certificates, "
        f"and computed {study.counts['computed']}.",
        flush=True,
    )
    verdict = report(network_frame(runs), guarantee_frame(runs))
    write_all(folder, {**outputs(study.profile, runs), "verdict.md": verdict})
    for source in tqdm(notebook_files(), unit="notebook", leave=False, file=sys.stderr):
        run_notebook(source, profile, folder)
    print(f"The tables, figures and executed notebooks are in {folder}; start with verdict.md.")
