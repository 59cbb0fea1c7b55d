"""Files of format 1, as release 1 wrote them, open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.formats.datasets import make_dataset

STORED = Path(__file__).parents[1] / "data" / "format1"


def test_a_network_and_its_certificate():
    network = opfcert.load_network(STORED / "network.npz")
    certificate = opfcert.load_certificate(STORED / "certificate.json")
    assert {m: g.lower for m, g in certificate.guarantees.items()} == pytest.approx(tiny.BY_HAND)
    assert opfcert.check(certificate, tiny.two_bus(), network, solver="search").ok
    stored, written = json.loads((STORED / "certificate.json").read_text()), certificate.to_dict()
    for guarantee in written["guarantees"].values():
        assert guarantee.pop("work") is None  # release 1 did not count it
    assert {key: written[key] for key in stored} == stored


def test_a_dataset_is_served_from_its_cache(tmp_path):
    grid, path = opfcert.load_case(tiny.two_bus()), tmp_path / "dataset-023578f6a1f59a37f0c7.npz"
    before = shutil.copy(STORED / "dataset.npz", path).stat()
    data = make_dataset(grid, opfcert.Domain.scaled(grid), 20, cache=tmp_path)
    assert data.bases == 2
    assert data.dispatch[:, 1] == pytest.approx(np.maximum(data.load_mw[:, 0] - 80, 0))
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_ino == before.st_ino


def test_critical_regions_are_served_from_their_cache(tmp_path):
    (path,) = (Path(shutil.copy(file, tmp_path)) for file in STORED.glob("regions-*.npz"))
    before, network = path.stat(), tiny.random_network(0, [21, 3, 9])
    # ν_g lists no regions, so those that its certificate counts can only come from the file.
    found = opfcert.certify(
        "case39", network, paper_conventions=True, metrics="gen", cache=tmp_path
    )
    assert found.statistics["regions"] == {"listed": 9, "complete": True}
    stored, fresh = (
        opfcert.certify("case39", network, paper_conventions=True, metrics="dist", cache=cache)[
            "dist"
        ]
        for cache in (tmp_path, None)
    )
    assert (stored.lower, stored.upper) == pytest.approx((fresh.lower, fresh.upper), rel=1e-4)
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_ino == before.st_ino
