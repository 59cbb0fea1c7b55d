"""`opfcert reproduce`: get the study's results, write tables and figures, run the notebooks."""

from dataclasses import replace

from opfcert.errors import InputError
from opfcert.report.feasible_tables import no_broken_limit
from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.report.outputs import outputs, write_all
from opfcert.report.repetition import proofs_again, summary
from opfcert.report.tables import headline
from opfcert.report.verdict import verdicts, whole_report
from opfcert.study.notebooks import run_notebooks
from opfcert.study.profiles import PROFILES
from opfcert.study.repeat import repeat
from opfcert.study.shipped import shipped
from opfcert.study.study import PARTS, PUBLISHED, Study


def reproduce(
    name: str, out: str | None, jobs: int | None, fresh: bool, scheduler: str | None
) -> None:
    study = Study.open(name, out, jobs=jobs, scheduler=scheduler)
    folder = study.store.folder
    files = {}
    if study.profile.published and folder.resolve() == shipped(PUBLISHED).resolve():
        raise InputError(f"{folder} holds the published results; choose another folder")
    if study.profile.published and fresh:  # all of the full protocol would take hours
        study.profile = PROFILES["short"]
    study.store.prepare(fresh)
    if study.profile.published:
        repetition = repeat(study)
        runs = repetition.runs
        account = summary(repetition)
        files = proofs_again(repetition).files()
    else:
        runs = study.runs(*PARTS, fresh=fresh)
        account = (
            f"Reused {study.counts['reused']} stored networks and certificates, "
            f"and computed {study.counts['computed']}."
        )
    if study.lacks_ac_labels:
        account += " The AC networks are left out, because their labels need the extra [ac]."
    networks = network_frame(runs)
    guarantees = guarantee_frame(runs)
    tested = not study.profile.shortened
    files["verdict.md"] = whole_report(runs, tested=tested)
    write_all(folder, {**outputs(replace(study.profile, name=name), runs), **files})
    run_notebooks(study.profile.name, folder, jobs)
    print(f"The tables, figures and executed notebooks are in {folder}; start with verdict.md.")
    shown = verdicts(networks, guarantees, tested), no_broken_limit(runs), headline(guarantees)
    print(account, *shown, sep="\n\n")
