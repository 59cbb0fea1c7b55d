import json
from pathlib import Path

import numpy as np
import pytest

import opfcert
from opfcert.formats import files

STORED = Path(__file__).parents[1] / "data" / "format1"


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


@pytest.mark.parametrize(
    ("found", "text"), [(4, "has format 4"), ("1", "'1', which is not a number")]
)
def test_a_later_format_is_refused_by_number(found, text, tmp_path):
    data = json.loads((STORED / "certificate.json").read_text()) | {"format": found}
    (tmp_path / "later.json").write_text(json.dumps(data))
    with pytest.raises(opfcert.InputError, match=text):
        opfcert.load_certificate(tmp_path / "later.json")
