import json
from pathlib import Path

import numpy as np
import pytest

import opfcert
import tiny
from opfcert import files

STORED = Path(__file__).parent / "data" / "format1"


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result.json"
    path.write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files.os, "fsync", full_disk)
    with pytest.raises(opfcert.InputError, match="No space left"):
        files.write_atomic(path, "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("result.json", "old")]


def test_files_over_the_limit_are_refused_unread(tmp_path):
    with (tmp_path / "huge.m").open("wb") as stream:
        stream.truncate(files.MAX_FILE_BYTES + 2**20)
    with pytest.raises(opfcert.InputError, match="257 MiB; the limit is 256 MiB"):
        opfcert.load_case(tmp_path / "huge.m")


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "net.npz", header=np.array([{}], dtype=object))
    with pytest.raises(opfcert.InputError, match="allow_pickle"):
        opfcert.load_network(tmp_path / "net.npz")


def test_a_later_format_is_refused_by_number(tmp_path):
    data = json.loads((STORED / "certificate.json").read_text()) | {"format": 2}
    (tmp_path / "later.json").write_text(json.dumps(data))
    with pytest.raises(opfcert.InputError, match="has format 2"):
        opfcert.load_certificate(tmp_path / "later.json")


def test_files_of_format_1_still_open_and_check():
    """Never regenerate these files: they stand for what users have stored."""
    network = opfcert.load_network(STORED / "network.npz")
    certificate = opfcert.load_certificate(STORED / "certificate.json")
    assert {m: g.lower for m, g in certificate.guarantees.items()} == pytest.approx(tiny.BY_HAND)
    assert opfcert.check(certificate, tiny.two_bus(), network, solver="search").ok
    stored, written = json.loads((STORED / "certificate.json").read_text()), certificate.to_dict()
    assert {key: written[key] for key in stored} == stored
    header, arrays = files.read_archive(STORED / "dataset.npz", "dataset")
    assert (header["bases"], arrays["dispatch"].shape) == (2, (20, 2))
