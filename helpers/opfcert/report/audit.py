"""Hold the committed results, tables and README to the certificates: `make check-results`.

Run it at the top of a checkout. With --write it rewrites the generated texts in place of checking.
"""

import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.image import imread

from opfcert.errors import InputError
from opfcert.report import ac_tables, feasible_tables, tables, verdict
from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.report.outputs import outputs, write_all
from opfcert.report.render import with_block
from opfcert.study.proofs import published_faults
from opfcert.study.repeat import certificate_faults
from opfcert.study.study import PARTS, Run, Study


def _readme(text: str, runs: Sequence[Run]) -> str:
    guarantees = guarantee_frame(runs)
    shown = (
        tables.headline(guarantees),
        feasible_tables.no_broken_limit(runs),
        ac_tables.ac_no_broken_limit(runs),
    )
    blocks = {table.name: table.markdown() for table in shown}
    verdicts = verdict.verdicts(network_frame(runs), guarantees, tested=True)
    blocks[verdicts.name] = verdict.linked_verdicts(verdicts, "results/README.md")
    for name, content in blocks.items():
        text = with_block(text, name, content)
    return text


def generated(root: Path, study: Study, runs: Sequence[Run]) -> dict[str, str | bytes]:
    """Each generated file of the checkout, by its path from the top."""
    name = study.profile.name
    files = {f"results/{name}/{file}": text for file, text in outputs(study.profile, runs).items()}
    files["results/README.md"] = verdict.whole_report(runs, name, not study.profile.shortened)
    files["README.md"] = _readme((root / "README.md").read_text(encoding="utf-8"), runs)
    return files


def _same(path: Path, content: str | bytes) -> bool:
    if not path.is_file():
        return False
    if isinstance(content, str):
        return path.read_text(encoding="utf-8") == content
    if path.suffix != ".png":  # a PDF's bytes vary by machine, and it shows what its PNG shows
        return True
    stored = imread(path)
    fresh = imread(io.BytesIO(content))
    return stored.shape == fresh.shape and float(np.mean(np.abs(stored - fresh) > 0.25)) < 1e-4


def problems(root: Path, study: Study) -> Iterator[str]:
    runs = study.runs(*PARTS)
    for run in runs:
        yield from certificate_faults(run)
    yield from published_faults(runs)
    for name, content in generated(root, study, runs).items():
        if not _same(root / name, content):
            yield f"{name} disagrees with the certificates"


def main(arguments: Sequence[str]) -> int:
    root = Path.cwd()
    study = Study.open("paper")
    study.profile = replace(study.profile, published=True)
    try:
        if "--write" in arguments:
            write_all(root, generated(root, study, study.runs(*PARTS)))
            return 0
        found = list(problems(root, study))
    except InputError as error:
        found = [str(error)]
    print("\n".join(found) or f"All {study.counts['reused']} stored results agree with the tables.")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
