import os
import shutil
import threading
import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import pytest

import opfcert
from opfcert.errors import JobError
from opfcert.study.workers import dask_workers, local_workers
from processes import dask_scheduler, dask_worker

pytestmark = [pytest.mark.heavy]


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


@pytest.mark.slow
def test_a_dask_worker_with_other_code_is_refused_early_or_late(tmp_path):
    other = shutil.copytree(Path(opfcert.__file__).parent, tmp_path / "home" / "opfcert")
    (other / "errors.py").write_text((other / "errors.py").read_text() + "\n")
    with ExitStack() as stack:
        address = dask_scheduler(stack, tmp_path)[1]
        with dask_workers(address) as workers:
            dask_worker(stack, address, other.parent)
            ((_, outcome),) = workers.run(deque([None]))
        assert isinstance(outcome, JobError) and "a worker has opfcert" in str(outcome)
        with pytest.raises(opfcert.InputError, match="install the same"), dask_workers(address):
            pass


@pytest.mark.slow
def test_a_lost_scheduler_is_named(tmp_path):
    with ExitStack() as stack:
        scheduler, address = dask_scheduler(stack, tmp_path)
        with pytest.raises(JobError, match=f"{address} was lost"), dask_workers(address) as workers:
            threading.Timer(1, scheduler.kill).start()
            list(workers.run(deque([None])))
