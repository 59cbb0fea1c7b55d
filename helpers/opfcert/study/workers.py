"""Run jobs in local processes or on a Dask cluster. One that fails does not stop the others."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import methodcaller

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, get_reusable_executor

from opfcert.errors import InputError, JobError
from opfcert.machine import cores
from opfcert.study.jobs import Job, Results
from opfcert.study.shipped import installation


@dataclass(frozen=True)
class Workers:
    executor: Callable[[], Executor]
    width: int  # jobs handed out at once
    call: Callable[[Job], Results] = methodcaller("run")  # what a worker does with a job

    def run(self, queue: deque[Job]) -> Iterator[tuple[Job, Results | BaseException]]:
        """Yield each job as it ends. The caller may add to the queue in between."""
        running: dict[Future[Results], Job] = {}
        suspects: deque[Job] = deque()
        alone = False
        while queue or running or suspects:
            # A process that dies takes all running jobs with it. Alone, each shows whether it is
            # the cause.
            if not running:
                alone = bool(suspects)
            source = suspects if alone else queue
            while source and len(running) < (1 if alone else 0 if suspects else self.width):
                job = source.popleft()
                running[self.executor().submit(self.call, job)] = job
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job = running.pop(future)
                error = future.exception()
                if isinstance(error, CancelledError):  # not the job's fault
                    raise error
                if isinstance(error, BrokenProcessPool) and not alone:
                    suspects.append(job)
                else:
                    yield job, error or future.result()


@contextmanager
def local_workers(jobs: int | None) -> Iterator[Workers]:
    if jobs is not None and jobs < 1:
        raise InputError("the number of jobs must be at least 1")
    width = jobs or cores()
    # The pool replaces a worker that has grown, between two jobs. Nothing is lost by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)

    def executor() -> ProcessPoolExecutor:
        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        return get_reusable_executor(width, timeout=60, env=threads)

    try:
        yield Workers(executor, width)
    except BaseException:  # such as Ctrl-C, which should not wait for the running jobs
        executor().shutdown(kill_workers=True)
        raise
    executor().shutdown()


def _run_if_installed(ours: str, job: Job) -> Results:
    """Run the job only if this worker has our code.

    It may have joined after the others were asked.
    """
    if installation() != ours:
        raise JobError(f"a worker has opfcert {installation()}, and this is {ours}")
    return job.run()


@contextmanager
def dask_workers(scheduler: str) -> Iterator[Workers]:
    try:
        from distributed import Client
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install opfcert with its extra [dask]") from error
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}") from error

    def its_installation() -> str:  # a local function travels whole, so it runs on any worker
        try:
            from opfcert.study.shipped import installation
        except ImportError:
            return "in an older version, or not at all"
        return installation()

    with client:  # Dask itself gives the jobs of a lost worker to another
        for worker, theirs in client.run(its_installation).items():
            if theirs != installation():
                raise InputError(
                    f"the Dask worker {worker} has opfcert {theirs}, and this is {installation()}; "
                    "install the same on every machine"
                )
        executor = client.get_executor(pure=False)
        try:
            yield Workers(lambda: executor, 10_000, partial(_run_if_installed, installation()))
        except (CancelledError, ClosedClientError, CommClosedError) as error:
            raise JobError(
                f"the Dask scheduler at {scheduler} was lost. The finished results are stored; "
                "run the same command again to go on"
            ) from error
