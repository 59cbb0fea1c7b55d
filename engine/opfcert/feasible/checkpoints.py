"""The state of a long run, kept in a folder so that the run can go on after it was cut off."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.archives import read_archive, write_archive
from opfcert.formats.files import PathLike, writing_cache


def checkpoints_beside(out: PathLike) -> Path:
    """The folder for those of the runs that are to write this file."""
    return Path(f"{out}.rounds")


@dataclass(frozen=True)
class Checkpoint:
    """Its name is a digest of all that decides the run. So no run takes up that of another."""

    folder: Path | None
    name: str

    @property
    def _path(self) -> Path:
        assert self.folder is not None
        return self.folder / f"{self.name}.npz"

    def save(self, state: Any) -> None:
        """`state` is what JSON can hold, with arrays anywhere in it."""
        if self.folder is None:
            return
        arrays: dict[str, np.ndarray] = {}

        def set_aside(array: np.ndarray) -> dict[str, str]:
            name = f"array{len(arrays)}"
            arrays[name] = np.asarray(array)
            return {"array": name}

        header = {"state": json.dumps(state, default=set_aside)}
        with writing_cache(self.folder):
            write_archive(self._path, "checkpoint", header, arrays)

    def load(self) -> Any:
        """What was saved last, or None."""
        if self.folder is None or not self._path.exists():
            return None
        try:
            header, arrays = read_archive(self._path, "checkpoint")
        except InputError as error:
            raise InputError(f"{error}; delete it to start again") from error

        def put_back(part: dict[str, Any]) -> Any:
            return arrays[part["array"]] if "array" in part else part

        return json.loads(header["state"], object_hook=put_back)

    def remove(self) -> None:
        """The folder goes too, unless another run has its checkpoint there."""
        if self.folder is not None:
            with suppress(OSError):
                self._path.unlink()
                self.folder.rmdir()
