"""Networks that the benchmarks train, kept so that a run which is cut off can go on."""

from functools import partial
from pathlib import Path

import opfcert
from measure import measure

FOLDER = Path(__file__).parents[1] / "results" / "benchmark"


def trained(name: str, case: str, seed: int, **options) -> opfcert.Network:
    path = FOLDER / f"{name}-{seed}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        network = measure(partial(opfcert.train, seed=seed, **options), case).result
        opfcert.save_network(network, path)
    return opfcert.load_network(path)
