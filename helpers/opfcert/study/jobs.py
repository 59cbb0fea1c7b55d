"""The study's units of work. Each carries its inputs and returns its results, to run anywhere."""

import functools
import gc
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from opfcert.api import certify, cores
from opfcert.files import digest
from opfcert.learning.network import Network
from opfcert.learning.predictor import bind
from opfcert.learning.recipes import Recipe
from opfcert.power.cases import load_case
from opfcert.power.domain import Domain
from opfcert.verify.certificate import Certificate
from opfcert.verify.guarantees import Settings, prove
from opfcert.verify.verifier import Verifier

# Part of every key. Raise one when the code changes its results, and they are made again.
TRAINING_VERSION = 1
PROOF_VERSION = 1

Results = dict[str, Network | Certificate]
paper_case = functools.cache(load_case)


def environment() -> dict[str, Any]:
    """The machine and the versions that a result was made with."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    found = {
        "processor": next(models, platform.processor()),
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }
    for name in ("opfcert", "numpy", "scipy", "numba", "highspy", "tensorflow-cpu", "tensorflow"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


@dataclass(frozen=True)
class Training:
    case: str
    recipe_name: str
    recipe: Recipe
    seed: int

    @property
    def name(self) -> str:
        return f"{self.case}-{self.recipe_name}-{self.seed}"

    @property
    def keys(self) -> dict[str, str]:
        """For each file that the job makes, a digest of all that decides its content."""
        grid = paper_case(self.case)
        inputs = grid.fingerprint, Domain.scaled(grid).fingerprint, asdict(self.recipe), self.seed
        return {f"networks/{self.name}.npz": digest(TRAINING_VERSION, *inputs)}

    def run(self, cache: Path | None) -> Results:
        from opfcert.learning.training import train_network  # imports TensorFlow, which is slow

        grid, ((file, key),) = paper_case(self.case), self.keys.items()
        with threadpool_limits(1):
            network = train_network(grid, Domain.scaled(grid), self.recipe, self.seed, cache)
        gc.collect()  # TensorFlow's copies of the data hang in a cycle, and the process lives on
        stamp = {"key": key, "environment": environment()}
        return {file: replace(network, record={**network.record, **stamp})}


@dataclass(frozen=True)
class Proof:
    """One network's certificate: `variant` is "proven", "shortcut" or, for each δ, "reduced"."""

    training: Training
    network: Network
    variant: str
    time_limit: float
    deltas: tuple[float, ...] = (0.0,)

    @property
    def name(self) -> str:
        return f"{self.training.name}-{self.variant}"

    @property
    def keys(self) -> dict[str, str]:
        grid = paper_case(self.training.case)
        inputs = grid.fingerprint, self.network.fingerprint, self.variant, self.time_limit
        return {
            f"certificates/{self.name}{f'-{delta:g}' if delta else ''}.json": digest(
                PROOF_VERSION, *inputs, Domain.scaled(grid, delta=delta).fingerprint
            )
            for delta in self.deltas
        }

    def _reduced(self) -> list[Certificate]:
        """Each domain lies inside the last one, so it starts from that one's neuron bounds."""
        grid, certificates, last = paper_case(self.training.case), [], None
        predictor, settings = bind(self.network, grid), Settings(time_limit=self.time_limit)
        for delta in self.deltas:
            verifier = Verifier(predictor, Domain.scaled(grid, delta=delta))
            if last is not None and last[0] <= delta:
                verifier.bounds = replace(last[1], effort=0)
            certificates.append(prove(verifier, self.network, predictor, settings))
            last = delta, verifier.bounds
        return certificates

    def run(self, cache: Path | None) -> Results:
        if self.variant == "reduced":
            certificates = self._reduced()
        else:
            grid, shortcut = paper_case(self.training.case), self.variant == "shortcut"
            options: dict[str, Any] = {"time_limit": self.time_limit, "threads": 1, "cache": cache}
            certificates = [certify(grid, self.network, fix_sampled_relus=shortcut, **options)]
        return {
            file: replace(c, statistics={**c.statistics, "key": key, "environment": environment()})
            for (file, key), c in zip(self.keys.items(), certificates, strict=True)
        }


Job = Training | Proof
