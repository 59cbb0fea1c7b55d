import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest

import opfcert
from opfcert.cli import main
from opfcert.search.milp.solvers import _gurobi_environment
from processes import started, wait_for


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes a whole file, for its caches, and one takes all that wait for `smoke`."""
    if os.environ.get("PYTEST_XDIST_WORKER"):
        for item in items:
            group = "smoke" if "smoke" in item.fixturenames else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("OPFCERT_REFERENCE")
    if not folder:
        pytest.skip("OPFCERT_REFERENCE does not name a folder of reference networks")
    return Path(folder)


def _reproduce_in_two_runs(folder):
    """One is killed midway, and the next finishes it."""
    command = [sys.executable, "-m", "opfcert", "reproduce", "--profile", "smoke", "--jobs", "2"]
    with started(command := [*command, "--out", folder]):
        wait_for(lambda: any(folder.glob("certificates/*.json")))
    survivors = [opfcert.load_network(path) for path in folder.glob("networks/*.npz")]
    survivors += [opfcert.load_certificate(path) for path in folder.glob("certificates/*.json")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"Reused {len(survivors)} stored" in done.stdout and "computed 0" not in done.stdout
    assert not list(folder.rglob("*.part"))


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    """The results of the profile smoke, made once for all workers. No test may change them."""
    top = tmp_path_factory.getbasetemp()
    top = top.parent if "PYTEST_XDIST_WORKER" in os.environ else top
    folder = top / "checkout" / "results" / "smoke"
    with (top / "smoke.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (made := top / "smoke.made").exists():
            _reproduce_in_two_runs(folder)
            made.touch()
    return folder


@pytest.fixture
def cli(capfd):
    """Runs the command, and returns its exit status, standard output and standard error."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def gurobi():
    if isinstance(reason := _gurobi_environment(), str):
        pytest.skip(reason)
