import json
import os
import stat
import sys
from pathlib import Path

import numpy as np
import pytest

import opfcert
import tiny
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
    ("found", "text"), [(5, "has format 5"), ("1", "'1', which is not a number")]
)
def test_a_later_format_is_refused_by_number(found, text, tmp_path):
    data = json.loads((STORED / "certificate.json").read_text()) | {"format": found}
    (tmp_path / "later.json").write_text(json.dumps(data))
    with pytest.raises(opfcert.InputError, match=text):
        opfcert.load_certificate(tmp_path / "later.json")


def test_writing_keeps_a_mode_a_link_and_a_pipe(tmp_path):
    private, link, pipe = (tmp_path / name for name in ("private", "link", "pipe"))
    private.touch(0o600)
    link.symlink_to(private)
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    for path in (link, pipe):
        files.write_atomic(path, "new")
    assert (private.read_text(), stat.S_IMODE(private.stat().st_mode)) == ("new", 0o600)
    assert link.is_symlink() and pipe.is_fifo() and os.read(reader, 9) == b"new"
    os.close(reader)


@pytest.fixture
def two_bus_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    opfcert.save_network(tiny.two_neurons(), "net.npz")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_costs_neither_the_result_nor_the_other_files(two_bus_files, cli):
    status, out, err = cli(
        "certify", "grid.m", "net.npz", "--out", "/dev/full", "--witness-csv", "w"
    )
    assert status == 2 and "ν_g" in out and "/dev/full cannot be written" in err
    assert Path("w").read_text().startswith("bus,gen_mw")


def test_a_cache_that_cannot_be_written_is_said_once(two_bus_files, caplog):
    for _ in range(2):
        found = opfcert.certify("grid.m", "net.npz", metrics="dist", cache=Path.cwd() / "grid.m/x")
    assert found["dist"].status == "exact" and caplog.text.count("nothing is cached") == 1


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not allow such names")
def test_a_files_name_is_only_text(two_bus_files, cli):
    Path("a\nb.csv").write_text("bus,lower_mw,upper_mw\n2,61,99\n")
    Path("grid.m").rename(case := "caf\udce9.m")
    outputs = "--out", "c.json", "--plot", "p.png"
    assert cli("certify", case, "net.npz", "--load-limits", "a\nb.csv", *outputs)[0] == 0
    assert cli("check", "c.json", case, "net.npz")[0] == 0 and Path("p.png").stat().st_size
