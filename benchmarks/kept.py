"""What the benchmarks keep, so that a run which is cut off can go on.

A network is trained once. A measurement is taken again whenever the engine has changed.
"""

import pickle
import sys
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path

import opfcert
from measure import measure
from opfcert.digest import digest
from opfcert.formats.files import write_atomic

TOP = Path(__file__).parents[1]
FOLDER = TOP / "results" / "benchmark"


def stored_network(name: str, train: Callable, *arguments) -> opfcert.Network:
    path = FOLDER / f"{name}.npz"
    if not path.exists():
        print(f"training {name}", file=sys.stderr)
        opfcert.save_network(measure(train, *arguments).result, path)
    return opfcert.load_network(path)


def trained(name: str, case: str, seed: int, **options) -> opfcert.Network:
    return stored_network(f"{name}-{seed}", partial(opfcert.train, seed=seed, **options), case)


def resumable(function: Callable) -> Callable:
    """Keep the result of each call. The arguments are plain names and numbers."""

    @wraps(function)
    def kept(*arguments):
        script = Path(function.__code__.co_filename)
        sources = [path.read_text() for path in sorted((TOP / "engine/opfcert").rglob("*.py"))]
        name = " ".join(map(str, [script.stem, function.__name__, *arguments]))
        path = FOLDER / "measured" / digest(*sources, script.read_text(), name)[:20]
        if not path.exists():
            print(f"measuring {name}", file=sys.stderr)
            write_atomic(path, pickle.dumps(function(*arguments)))
        return pickle.loads(path.read_bytes())

    return kept
