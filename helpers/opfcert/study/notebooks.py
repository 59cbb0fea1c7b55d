"""Find and run the notebooks."""

import logging
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from tqdm import tqdm

from opfcert.errors import JobError
from opfcert.formats.files import write_atomic
from opfcert.study.shipped import shipped
from opfcert.study.workers import local_workers

WIDGET = "application/vnd.jupyter.widget-view+json"
SOCKET_FOLDER = 70  # bytes; a socket's whole path must stay below about 104


def notebook_files() -> list[Path]:
    return sorted(shipped("notebooks").glob("[0-9][0-9]_*.ipynb"))


class OwnKernel(AsyncKernelManager):
    """Runs this very Python, whichever kernels the user has installed.

    Where it can, it talks over sockets in a private folder, which other users cannot reach.
    """

    def __init__(self, **options: Any):
        places = [tempfile.gettempdir(), "/tmp"] if os.name == "posix" else []
        short = (p for p in places if len(os.fsencode(p)) < SOCKET_FOLDER and os.access(p, os.W_OK))
        place = next(short, None)
        if place:
            self._sockets = tempfile.TemporaryDirectory(dir=place)
            options |= {"transport": "ipc", "ip": f"{self._sockets.name}/kernel"}
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)


def run_notebook(source: Path, profile: str, folder: Path) -> Path:
    """Run it on the results in `folder`, and store it there with its outputs."""
    target = folder / "notebooks" / source.name
    logging.getLogger("papermill").setLevel(logging.ERROR)
    try:
        notebook = papermill.execute_notebook(
            source,
            None,
            {"profile": profile, "out": str(folder.resolve())},
            progress_bar=False,
            shutdown_kernel="immediate",
            kernel_manager_class=f"{OwnKernel.__module__}.{OwnKernel.__name__}",
        )
    except papermill.PapermillExecutionError as error:
        raise JobError(
            f"{source.name} failed in cell {error.exec_count}: {error.ename}: {error.evalue}"
        ) from error
    # Papermill's bookkeeping holds times and this machine's paths, which no reader needs.
    notebook.cells = [c for c in notebook.cells if "injected-parameters" not in c.metadata.tags]
    notebook.metadata.pop("papermill", None)
    notebook.metadata.pop("widgets", None)
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        for numbered in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            numbered.execution_count = count
        for output in cell.outputs:  # a slider needs its kernel, and its picture takes its place
            output.get("data", {}).pop(WIDGET, None)
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.tags else {}
    write_atomic(target, nbformat.writes(notebook) + "\n")
    return target


def run_notebooks(profile: str, folder: Path, jobs: int | None = None) -> list[Path]:
    """Run all notebooks, several at a time. None needs another to have run."""
    sources = notebook_files()
    run = partial(run_notebook, profile=profile, folder=folder)
    with local_workers(jobs) as workers:
        done = workers.executor().map(run, sources)
        return list(tqdm(done, total=len(sources), unit="notebook", leave=False, disable=None))


if __name__ == "__main__":  # `make notebooks`
    from opfcert.study import notebooks  # the workers cannot import this module as __main__

    for path in notebooks.run_notebooks("quick", Path("results/quick")):
        write_atomic(shipped("notebooks") / path.name, path.read_bytes())
