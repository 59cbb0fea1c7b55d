"""Everything that a finished study writes beside its networks and certificates."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from opfcert.formats.archives import FORMAT
from opfcert.formats.files import write_atomic
from opfcert.report import ac_tables, feasible_tables, figures, robust_tables, tables, verdict
from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.study.profiles import Profile
from opfcert.study.study import Run


def _record(profile: Profile, runs: Sequence[Run]) -> str:
    """Taken from the stored results, so it stays true when a later run only reuses them."""
    certificates = [certificate for run in runs for certificate in run.certificates.values()]
    stamps = [run.network.record for run in runs] + [c.statistics for c in certificates]
    machines = {json.dumps(stamp["environment"]): stamp["environment"] for stamp in stamps}
    record = {
        "format": FORMAT,
        "profile": profile.name,
        "work_limits": {case: profile.work_limits(case) for case in profile.cases},
        "networks": len(runs),
        "certificates": len(certificates),
        "training_seconds": round(sum(run.network.record["seconds"] for run in runs)),
        "proof_seconds": round(sum(g.seconds for c in certificates for g in c.guarantees.values())),
        "environments": list(machines.values()),
    }
    return json.dumps(record, indent=1) + "\n"


def outputs(profile: Profile, runs: Sequence[Run]) -> dict[str, str | bytes]:
    """The content of each file, by its path within the folder of results."""
    networks = network_frame(runs)
    guarantees = guarantee_frame(runs)
    reduction = tables.reduction(guarantees)
    files: dict[str, str | bytes] = {"record.json": _record(profile, runs)}
    for table in (
        tables.table1(profile.cases),
        tables.table2(networks),
        tables.table3(guarantees),
        tables.table4(guarantees),
        tables.statistics(networks, guarantees),
        reduction,
        verdict.shortcut_errors(guarantees),
        robust_tables.robust(networks, guarantees),
        robust_tables.gains(networks, guarantees),
        robust_tables.ablation(networks, guarantees),
        feasible_tables.feasible(runs),
        feasible_tables.no_broken_limit(runs),
        *ac_tables.all_tables(runs),
    ):
        files.update(table.files())
    files.update(figures.figure1(profile.recipe("paper").hidden).files("figure1"))
    files.update(figures.figure2(reduction.data).files("figure2"))
    files.update(figures.robust_figure(networks, guarantees).files("robust"))
    files.update(
        figures.price_of_safety(feasible_tables.round_frame(runs)).files("price_of_safety")
    )
    return files


def write_all(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        write_atomic(folder / name, content)
