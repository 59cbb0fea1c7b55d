import os
from pathlib import Path

import pytest

from opfcert.cli import main
from opfcert.search.solvers import _gurobi_environment


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("OPFCERT_REFERENCE")
    if not folder:
        pytest.skip("OPFCERT_REFERENCE does not name a folder of reference networks")
    return Path(folder)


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
