import fcntl
import gc
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import pytest

import opfcert
from opfcert.cli import main
from opfcert.search.milp.solvers import gurobi_environment
from opfcert.study.study import PARTS, Study
from opfcert.study.workers import Workers
from processes import started, wait_for


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="leave out the heavy tests and `smoke`")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would sort the groups by their sizes
    if config.option.fast:  # a test that needs them then fails, until it is marked as heavy
        sys.modules |= dict.fromkeys(("tensorflow", "keras", "papermill"))


def pytest_ignore_collect(collection_path, config):
    """A file that is heavy as a whole may take seconds just to import."""
    if config.option.fast and collection_path.suffix == ".py":
        return bool(re.search(r"pytestmark = .*heavy", collection_path.read_text())) or None


@cache
def _has_caches(path):
    return bool(re.search(r'@(functools\.)?cache|scope="module"', path.read_text()))


def _group(item):
    """One worker takes all that wait for `smoke`, and one takes a whole file that has caches."""
    if {"smoke", "stored"} & {*item.fixturenames}:
        return "smoke"
    return _has_caches(item.path) and item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items, config):
    if config.option.fast:
        items[:] = [i for i in items if "heavy" not in i.keywords and _group(i) != "smoke"]
    if os.environ.get("PYTEST_XDIST_WORKER"):
        groups = {item: _group(item) for item in items}
        for item in filter(groups.get, items):
            item.add_marker(pytest.mark.xdist_group(groups[item]))
        # The long groups go first, so that single tests keep both workers busy to the end.
        items.sort(key=lambda i: (groups[i] != "smoke", not groups[i], "heavy" not in i.keywords))
    gc.freeze()  # or each collection of garbage walks through all that the libraries hold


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


def _made_once(make, name, tmp_path_factory):
    """A folder of results for all workers. No test may change it."""
    top = tmp_path_factory.getbasetemp()
    top = (top.parent if "PYTEST_XDIST_WORKER" in os.environ else top) / name
    top.mkdir(exist_ok=True)
    with (top / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (top / "made").exists():
            make(top / "results" / "smoke")
            (top / "made").touch()
    return top / "results" / "smoke"


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    """All that `reproduce` writes under the profile smoke."""
    return _made_once(_reproduce_in_two_runs, "reproduced", tmp_path_factory)


@pytest.fixture(scope="session")
def smoke_store(tmp_path_factory):
    """Only its networks and certificates."""
    return _made_once(lambda out: Study.open("smoke", out).runs(*PARTS), "stored", tmp_path_factory)


@pytest.fixture
def in_this_process(monkeypatch):
    """A study's jobs run on a thread, which saves starting its workers."""
    workers = Workers(ThreadPoolExecutor, 1)
    monkeypatch.setattr("opfcert.study.study.local_workers", lambda _: nullcontext(workers))


@pytest.fixture
def cli(capfd):
    """Runs the command, and returns its exit status, standard output and standard error."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def gurobi():
    if isinstance(reason := gurobi_environment(), str):
        pytest.skip(reason)
