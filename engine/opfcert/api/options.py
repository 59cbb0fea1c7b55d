"""What the public functions share in reading their keywords."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.files import PathLike
from opfcert.machine import cores
from opfcert.search.engine import Engine
from opfcert.verify.models import Proofs
from opfcert.verify.settings import Settings

Source = Any  # a Network, or whatever `load_network` reads


def path_or_none(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def paths_among(sources: Iterable[Any]) -> list[PathLike]:
    return [given for given in sources if isinstance(given, str | Path)]


def require_supported(proofs: Proofs, settings: Settings, cache: Path | None) -> None:
    given = {
        "--fix-sampled-relus": settings.fix_sampled_relus,
        "--method kkt": settings.method == "kkt",
        "--cache": cache is not None,
    }
    refused = [option for option in proofs.refused_options if given[option]]
    if refused:
        raise InputError(f"{refused[0]} is for the DC model; leave it out with --model ac")


def make_engine(solver: str, threads: int | None) -> Engine:
    if threads is not None and threads < 1:
        raise InputError("the number of threads must be at least 1")
    return Engine(solver, threads or min(cores(), 8))  # each holds its own stack of tableaux
