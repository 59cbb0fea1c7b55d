"""A folder of results. Each holds the key of its inputs, and is served only if that still fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from opfcert.api import load_certificate, save_certificate
from opfcert.errors import InputError
from opfcert.learning.formats import load_network, save_network
from opfcert.learning.network import Network
from opfcert.study.jobs import Results


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def cache(self) -> Path:
        """Datasets and critical regions, which are quickly made again."""
        return self.folder / "cache"

    def load(self, keys: Mapping[str, str]) -> Results | None:
        """The files, or None if any is missing, damaged or made from other inputs."""
        results: Results = {}
        for file, key in keys.items():
            path = self.folder / file
            try:
                result = load_network(path) if path.suffix == ".npz" else load_certificate(path)
            except InputError:
                return None
            if (result.record if isinstance(result, Network) else result.statistics).get(
                "key"
            ) != key:
                return None
            results[file] = result
        return results

    def save(self, results: Results) -> None:
        for file, result in results.items():
            if isinstance(result, Network):
                save_network(result, self.folder / file)
            else:
                save_certificate(result, self.folder / file)

    def prepare(self, fresh: bool) -> None:
        """Make the folder; remove what a killed run left half written, and if `fresh` the cache."""
        self.cache.mkdir(parents=True, exist_ok=True)
        patterns = ["*/.*.part", *(("cache/dataset-*.npz", "cache/regions-*.npz") if fresh else ())]
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            path.unlink(missing_ok=True)
