import json
import os
import subprocess
import sys

import pytest

import oversized

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps the memory"),
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    done = subprocess.run(
        [sys.executable, oversized.__file__],
        cwd=tmp_path_factory.mktemp("oversized"),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    return {name: rest for name, *rest in map(json.loads, done.stdout.splitlines())}


@pytest.mark.parametrize("name", oversized.FILES)
def test_an_oversized_file_is_refused_by_its_cause(name, outcomes):
    assert name in outcomes, "a cap ended the process at this file or an earlier one"
    status, said, _ = outcomes[name]
    assert status == (1 if name in oversized.CERTIFICATES else 2)  # a check fails
    assert oversized.FILES[name][1] in said
