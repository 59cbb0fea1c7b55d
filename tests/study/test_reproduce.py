"""The whole study under the profile smoke: locally, on Dask, and with processes killed."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import deque
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import nbformat
import pytest

import opfcert
from opfcert.report import audit
from opfcert.report.frames import guarantee_frame
from opfcert.report.outputs import write_all
from opfcert.study.notebooks import notebook_files
from opfcert.study.study import PARTS, Study
from opfcert.study.workers import local_workers

REPRODUCE = [sys.executable, "-m", "opfcert", "reproduce", "--profile", "smoke", "--out"]


@contextmanager
def started(command, **options):
    process = subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.DEVNULL, **options
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def guarantees(folder):
    study = Study.open("smoke", folder, read_only=True)
    return guarantee_frame(study.runs(*PARTS))[["lower", "upper"]].to_numpy()


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    """A run that was killed midway, and the one that finished it."""
    folder = tmp_path_factory.mktemp("checkout") / "results" / "smoke"
    with started([*REPRODUCE, folder]):
        wait_for(lambda: any(folder.glob("certificates/*.json")))
    survivors = [opfcert.load_network(path) for path in folder.glob("networks/*.npz")]
    survivors += [opfcert.load_certificate(path) for path in folder.glob("certificates/*.json")]
    done = subprocess.run([*REPRODUCE, folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"Reused {len(survivors)} stored" in done.stdout and "computed 0" not in done.stdout
    assert not list(folder.rglob("*.part"))
    return folder


@pytest.fixture
def copy(smoke, tmp_path):
    return shutil.copytree(smoke, tmp_path / "results" / "smoke")


def test_every_table_and_figure_is_written(smoke):
    names = [f"tables/table{k}.{suffix}" for k in "1234" for suffix in ("csv", "md", "tex")]
    names += [f"figures/figure{k}.{suffix}" for k in "12" for suffix in ("png", "pdf")]
    assert all((smoke / name).stat().st_size > 100 for name in names)
    lower = opfcert.load_certificate(smoke / "certificates/case39-paper-0-proven.json")["gen"].lower
    assert f",{lower:.7g}," in (smoke / "tables/table3.csv").read_text()


def test_all_notebooks_ran_and_are_clean_as_committed_too(smoke):
    executed = sorted((smoke / "notebooks").iterdir())
    assert [path.name for path in executed] == [path.name for path in notebook_files()]
    assert len(executed) == 8
    for path in (*executed, *notebook_files()):
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        outputs = [output for cell in cells for output in cell.outputs]
        assert cells[0].metadata.tags == ["parameters"] and all(c.execution_count for c in cells)
        assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"], (
            path
        )
        assert not [place for place in (smoke, Path.cwd()) if str(place) in path.read_text()]


def test_a_changed_parameter_or_a_damaged_file_is_never_served(copy):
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


def test_one_failed_job_is_named_and_loses_no_other(copy, cli, monkeypatch):
    shutil.rmtree(copy / "certificates")
    proofs = Study._proofs

    def one_spoilt(study, training, network, variants):
        spoilt = ("case39-paper-0-shortcut",)
        return [
            replace(p, work_limits={"gen": -1}) if p.name in spoilt else p
            for p in proofs(study, training, network, variants)
        ]

    monkeypatch.setattr(Study, "_proofs", one_spoilt)
    status, _, err = cli("reproduce", "--profile", "smoke", "--out", copy)
    assert status == 4 and "failed: case39-paper-0-shortcut (InputError: a limit on work" in err
    assert len(list((copy / "certificates").iterdir())) == 13


def test_a_job_that_kills_its_process_fails_alone():
    class Job:
        def __init__(self, name):
            self.name = name

        def run(self):
            time.sleep(0.2)
            return os._exit(1) if self.name == "b" else {"name": self.name}

    with local_workers(2) as workers:
        ended = {job.name: outcome for job, outcome in workers.run(deque(map(Job, "abcd")))}
    assert isinstance(ended.pop("b"), Exception)
    assert ended == {name: {"name": name} for name in "acd"}


def test_dask_gives_the_same_guarantees_though_a_worker_dies(smoke, tmp_path):
    dask, file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(
            started([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", file])
        )
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address, homes = json.loads(file.read_text())["address"], [tmp_path / "a", tmp_path / "b"]
        command = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        for home in homes:
            home.mkdir()
        workers = [stack.enter_context(started(command, cwd=home)) for home in homes]
        code = "import sys; from opfcert.study.study import *; "
        code += "Study.open('smoke', sys.argv[1], scheduler=sys.argv[2]).runs(*PARTS)"
        run = stack.enter_context(started([sys.executable, "-c", code, tmp_path / "out", address]))
        wait_for(lambda: len(list(tmp_path.glob("out/networks/*.npz"))) >= 2 or run.poll())
        assert run.poll() is None
        workers[0].kill()
        assert run.wait(300) == 0
    assert not [path for home in homes for path in home.rglob("*.npz")]
    assert guarantees(tmp_path / "out") == pytest.approx(guarantees(smoke), rel=1e-4, abs=1e-4)


def test_the_audit_notices_each_kind_of_disagreement(copy):
    root, study = copy.parents[1], Study.open("smoke", copy, read_only=True)
    blocks = "".join(
        f"<!-- generated: {name} -->\n<!-- end -->\n" for name in ("headline", "gains")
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
