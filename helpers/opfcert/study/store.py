"""A folder of results. Each holds the key of its inputs, and is served only if that still fits."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from opfcert.certificates.files import load_certificate
from opfcert.certificates.outdated import reason_to_prove_again
from opfcert.certificates.record import json_text
from opfcert.errors import InputError
from opfcert.formats.files import read_text, write_atomic
from opfcert.formats.networks.native import read_native, write_native
from opfcert.networks.network import Network
from opfcert.study.jobs import Result, Results
from opfcert.study.plans import paper_case


def _read(path: Path) -> Result:
    if path.suffix == ".npz":
        network = read_native(path)
        return Result(network.record.get("key", ""), network)
    certificate = load_certificate(path)
    data = json.loads(read_text(path))
    grid = paper_case(certificate.grid["name"], model=certificate.model)
    for metric in certificate.guarantees:
        reason = reason_to_prove_again(certificate, metric, grid)
        if reason:
            raise InputError(f"{path}: {reason}")
    # Release 1 kept the key among the statistics.
    return Result(data.get("key") or certificate.statistics.get("key", ""), certificate)


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def cache(self) -> Path:
        """The notebooks' datasets, which are quickly made again."""
        return self.folder / "cache"

    def load(self, keys: Mapping[str, str], any_key: bool = False) -> Results | None:
        """The files, or None if any is missing, damaged, outdated or made from other inputs."""
        try:
            results = {file: _read(self.folder / file) for file in keys}
        except InputError:
            return None
        fitting = all(results[file].key == key for file, key in keys.items())
        return results if fitting or any_key else None

    def save(self, results: Results) -> None:
        for file, (key, content) in results.items():
            if isinstance(content, Network):
                record = {**content.record, "key": key}
                write_native(replace(content, record=record), self.folder / file)
            else:
                write_atomic(
                    self.folder / file, json_text({"key": key, **content.to_dict()}) + "\n"
                )

    def prepare(self, fresh: bool) -> None:
        """Make the folder; remove what a killed run left half written, and if `fresh` the cache."""
        self.cache.mkdir(parents=True, exist_ok=True)
        patterns = [
            "**/.*.part",
            *(("cache/dataset-*.npz", "cache/regions-*.npz") if fresh else ()),
        ]
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            path.unlink(missing_ok=True)
