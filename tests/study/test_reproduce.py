"""The whole study under the profile smoke: locally, on Dask, and with processes killed."""

import json
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path

import nbformat
import pytest

import opfcert
from opfcert.errors import JobError
from opfcert.report import ac_tables, audit
from opfcert.report.frames import guarantee_frame
from opfcert.report.outputs import write_all
from opfcert.study.notebooks import notebook_files, run_notebook
from opfcert.study.profiles import Profile
from opfcert.study.study import PARTS, Study
from opfcert.study.workers import Workers
from processes import dask_scheduler, dask_worker, started, wait_for

pytestmark = [pytest.mark.heavy]

# Three networks, with certificates of every variant.
ON_DASK = ("guarantees", "reduction", "feasible")


def guarantees(folder):
    study = Study.open("smoke", folder, read_only=True)
    return guarantee_frame(study.runs(*ON_DASK))[["lower", "upper"]].to_numpy()


@pytest.fixture
def stored(request):
    """Networks and certificates. A slow test runs without the others, and so needs no more."""
    return request.getfixturevalue("smoke_store" if "slow" in request.keywords else "smoke")


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "results" / "smoke")


def test_every_table_and_figure_is_written(smoke):
    names = [f"tables/table{k}.{suffix}" for k in "1234" for suffix in ("csv", "md", "tex")]
    names += [f"figures/figure{k}.{suffix}" for k in "12" for suffix in ("png", "pdf")]
    assert all((smoke / name).stat().st_size > 100 for name in names)
    lower = opfcert.load_certificate(smoke / "certificates/case39-paper-0-proven.json")["gen"].lower
    assert f",{lower:.7g}," in (smoke / "tables/table3.csv").read_text()


def test_a_shortened_protocol_tests_no_claim(smoke):
    verdicts = re.findall(r"(?m)^\*\*(.*)\.\*\*$", (smoke / "verdict.md").read_text())
    assert set(verdicts) == {"Not tested"}


def test_all_notebooks_ran_and_are_clean_as_committed_too(smoke):
    executed = sorted((smoke / "notebooks").iterdir())
    assert [path.name for path in executed] == [path.name for path in notebook_files()]
    assert len(executed) == 10
    for path in (*executed, *notebook_files()):
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        outputs = [output for cell in cells for output in cell.outputs]
        assert cells[0].metadata.tags == ["parameters"] and all(c.execution_count for c in cells)
        assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"], (
            path
        )
        assert "widget-view" not in path.read_text()
        assert not [place for place in (smoke, Path.cwd()) if str(place) in path.read_text()]


def test_a_changed_parameter_or_a_damaged_file_is_never_served(copy, in_this_process):
    study = Study.open("smoke", copy, read_only=True)
    assert len(study.runs("guarantees")) == 2
    for change in ({"work_limit": 11.0}, {"training": {**study.profile.training, "epochs": 9}}):
        with pytest.raises(opfcert.InputError, match="stale"):
            replace(study, profile=replace(study.profile, **change)).runs("guarantees")
    path = copy / "certificates/case9-paper-0-proven.json"
    path.write_bytes(path.read_bytes()[:500])
    study = Study.open("smoke", copy, jobs=1)
    study.runs("guarantees")
    assert study.counts == {"reused": 5, "computed": 1}


def test_without_casadi_the_study_leaves_out_the_ac_networks(stored, monkeypatch):
    monkeypatch.setattr("opfcert.study.study.find_spec", lambda _: None)
    runs = Study.open("smoke", stored, read_only=True).runs("ac")
    assert [len(table.data) for table in ac_tables.all_tables(runs)] == [3, 0, 0]
    assert all(len(table.files()) == 3 for table in ac_tables.all_tables(runs))
    assert not Study.open("quick").lacks_ac_labels


@pytest.mark.slow
def test_one_failed_job_is_named_and_loses_no_other(copy, cli, monkeypatch):
    for name in ("case39-paper-0-shortcut", "case9-paper-0-proven", "case9-wide-0-proven"):
        (copy / f"certificates/{name}.json").unlink()
    usual = Profile.work_limits

    def one_spoilt(profile, case, variant="proven", model="dc"):
        spoilt = (case, variant) == ("case39", "shortcut")
        return {"gen": -1} if spoilt else usual(profile, case, variant, model)

    monkeypatch.setattr(Profile, "work_limits", one_spoilt)
    status, _, err = cli("reproduce", "--profile", "smoke", "--out", copy)
    assert status == 4 and "failed: case39-paper-0-shortcut (InputError: a limit on work" in err
    assert len(list((copy / "certificates").iterdir())) == 20


@pytest.mark.slow
def test_dask_gives_the_same_guarantees_though_a_worker_dies(stored, tmp_path):
    with ExitStack() as stack:
        address, homes = dask_scheduler(stack, tmp_path)[1], [tmp_path / "a", tmp_path / "b"]
        workers = [dask_worker(stack, address, home) for home in homes]
        code = "import sys; from opfcert.study.study import *; "
        code += f"Study.open('smoke', sys.argv[1], scheduler=sys.argv[2]).runs(*{ON_DASK})"
        run = stack.enter_context(started([sys.executable, "-c", code, tmp_path / "out", address]))
        wait_for(lambda: any(tmp_path.glob("out/networks/*.npz")) or run.poll())
        assert run.poll() is None
        workers[0].kill()
        assert run.wait(300) == 0
    assert not [path for home in homes for path in home.rglob("*.npz")]
    assert guarantees(tmp_path / "out") == pytest.approx(guarantees(stored), rel=1e-4, abs=1e-4)


def test_a_result_with_another_key_is_never_stored(copy, monkeypatch):
    def run_elsewhere(job):
        return {file: result._replace(key="other") for file, result in job.run().items()}

    (path := copy / "certificates/case9-paper-0-proven.json").unlink()
    workers = Workers(ThreadPoolExecutor, 1, run_elsewhere)
    monkeypatch.setattr("opfcert.study.study.local_workers", lambda _: nullcontext(workers))
    with pytest.raises(JobError, match="computed something else"):
        Study.open("smoke", copy).runs("guarantees")
    assert not path.exists()


def test_a_notebook_runs_with_a_long_temporary_folder(tmp_path, monkeypatch):
    (folder := tmp_path / ("long name " * 12)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    source = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("6 * 7")])
    source.metadata = nbformat.read(notebook_files()[0], 4).metadata
    nbformat.write(source, tmp_path / "small.ipynb")
    assert '"42"' in run_notebook(tmp_path / "small.ipynb", "smoke", tmp_path).read_text()


@pytest.mark.slow
def test_the_audit_notices_each_kind_of_disagreement(copy):
    root, study = copy.parents[1], Study.open("smoke", copy, read_only=True)
    blocks = "".join(
        f"<!-- generated: {name} -->\n<!-- end -->\n"
        for name in ("verdicts", "headline", "no_broken_limit", "ac_no_broken_limit")
    )
    (root / "README.md").write_text(blocks)
    write_all(root, audit.generated(root, study, study.runs(*PARTS)))
    assert not list(audit.problems(root, study))

    for name in ("README.md", "results/smoke/tables/table3.tex"):
        (root / name).write_text((root / name).read_text().replace("case39", "case38"))
    shutil.copy(copy / "figures/figure1.png", copy / "figures/figure2.png")
    path = copy / "certificates/case39-paper-0-shortcut.json"
    data = json.loads(path.read_text())
    data["guarantees"]["gen"]["lower"] -= 1
    path.write_text(json.dumps(data))
    found = "\n".join(audit.problems(root, study))
    assert all(name in found for name in ("README.md", "table3.tex", "figure2.png", "ν_g witness"))
