"""Find and run the notebooks."""

import logging
import os
import tempfile
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from opfcert.errors import JobError
from opfcert.formats.files import write_atomic

SOCKET_FOLDER = 70  # bytes; a socket's whole path must stay below about 104


def notebook_files() -> list[Path]:
    """A wheel holds them inside the package, and a checkout at its top."""
    package = Path(__file__).parents[1]
    for folder in (package / "notebooks", package.parents[1] / "notebooks"):
        if files := sorted(folder.glob("[0-9][0-9]_*.ipynb")):
            return files
    raise JobError("this installation of opfcert holds no notebooks")


class OwnKernel(AsyncKernelManager):
    """Runs this very Python, whichever kernels the user has installed.

    Where it can, it talks over sockets in a private folder, which other users cannot reach.
    """

    def __init__(self, **options: Any):
        places = [tempfile.gettempdir(), "/tmp"] if os.name == "posix" else []
        short = (p for p in places if len(os.fsencode(p)) < SOCKET_FOLDER and os.access(p, os.W_OK))
        if place := next(short, None):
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
            kernel_manager_class=f"{__name__}.{OwnKernel.__name__}",
        )
    except papermill.PapermillExecutionError as error:
        raise JobError(
            f"{source.name} failed in cell {error.exec_count}: {error.ename}: {error.evalue}"
        ) from error
    # Papermill's bookkeeping holds times and this machine's paths, which no reader needs.
    notebook.cells = [c for c in notebook.cells if "injected-parameters" not in c.metadata.tags]
    notebook.metadata.pop("papermill", None)
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        for numbered in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            numbered.execution_count = count
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.tags else {}
    write_atomic(target, nbformat.writes(notebook) + "\n")
    return target
