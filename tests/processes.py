"""Start processes for a test, and end them with it."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

DASK = [sys.executable, "-m", "dask"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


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


def dask_scheduler(stack, folder):
    """The process, and its address."""
    file = folder / "scheduler.json"
    command = [*DASK, "scheduler", *LOCAL, "--port", "0", "--scheduler-file", file]
    process = stack.enter_context(started(command))
    wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return process, json.loads(file.read_text())["address"]


def dask_worker(stack, address, home):
    home.mkdir(exist_ok=True)
    command = [*DASK, "worker", address, *LOCAL, "--nthreads", "1", "--no-nanny"]
    return stack.enter_context(started(command, cwd=home))
