"""A long run is cut off, and loses no round."""

import signal
import sys

import numpy as np
import pytest
from scipy.io import savemat

import ac_grids
import opfcert
import tiny
from opfcert.feasible.checkpoints import Checkpoint
from opfcert.formats.grids.cases import read_tables
from processes import started, wait_for

pytestmark = [pytest.mark.heavy, pytest.mark.slow]


@pytest.fixture
def command(tmp_path):
    """It takes several rounds."""
    case = read_tables("case9")
    case["gencost"][:, 4] = 0
    case["branch"][3, 5] = 200
    savemat(tmp_path / "grid.mat", {"mpc": case})
    small = "--recipe feasible --threads 1 --hidden 12,12 --sparsity 0.3 --samples 2000 --epochs 20"
    return ["train", tmp_path / "grid.mat", *small.split(), "--out", tmp_path / "net.npz"]


def interrupt_after(saves, monkeypatch):
    save, count = Checkpoint.save, iter(range(1, 10**6))

    def save_and_stop(checkpoint, state):
        save(checkpoint, state)
        if next(count) in saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)


def test_a_run_that_is_cut_off_ends_with_the_same_network(cli, command, tmp_path, monkeypatch):
    assert cli(*command)[0] == 0
    whole = opfcert.load_network(tmp_path / "net.npz")
    earlier = [(tmp_path / name).read_bytes() for name in ("net.npz", "net.json")]
    assert len(whole.record["rounds"]) > 2
    interrupt_after({3, 4}, monkeypatch)  # after the second training, and after its proofs
    for _ in range(2):
        status, _, err = cli(*command)
        assert status == 130 and "the same command goes on" in err
        assert earlier == [(tmp_path / name).read_bytes() for name in ("net.npz", "net.json")]
    assert cli(*command)[0] == 0
    assert opfcert.load_network(tmp_path / "net.npz").fingerprint == whole.fingerprint
    assert sorted(path.name for path in tmp_path.iterdir()) == ["grid.mat", "net.json", "net.npz"]


def test_ctrl_c_in_the_last_gate_leaves_the_earlier_pair(cli, command, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    for name in ("net.npz", "net.json"):
        (tmp_path / name).write_text("earlier")
    monkeypatch.setattr("opfcert.cli.training.certify_feasible", interrupted)
    assert cli(*command, "--rounds", "1")[0] == 130
    assert (tmp_path / "net.npz").read_text() == (tmp_path / "net.json").read_text() == "earlier"


def test_more_rounds_go_on_and_other_options_start_again(cli, command, tmp_path, caplog):
    status, out, _ = cli(*command, "--rounds", "1")
    assert status == 1 and "With more --rounds, the same command goes on" in out
    assert cli(*command, "--rounds", "1", "--seed", "1")[0] == 1 and "going on" not in caplog.text
    assert cli(*command)[0] == 0 and "after 1 round(s)" in caplog.text
    assert "round 2, after" in caplog.text and "the gate is proven" in caplog.text
    (other,) = (tmp_path / "net.npz.rounds").iterdir()
    other.write_bytes(other.read_bytes()[:100])
    status, _, err = cli(*command, "--seed", "1")
    assert status == 2 and "delete it to start again" in err


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_on_the_ac_grid(sent, cli, tmp_path, caplog):
    case = ac_grids.with_ac_data(tiny.two_bus(), [0, 30], (0.95, 1.05), (-15, 30))
    case["branch"][0, 2], case["bus"][1, 1] = 0.03, 2
    savemat(tmp_path / "grid.mat", {"mpc": case})
    small = "--model ac --recipe feasible --threads 1 --hidden 8 --sparsity 0 --samples 200"
    files = tmp_path / "grid.mat", "--out", tmp_path / "net.npz"
    command = ["train", *files, *small.split(), "--epochs", "30"]
    with started([sys.executable, "-m", "opfcert", *command]) as process:
        wait_for(lambda: any(tmp_path.glob("net.npz.rounds/*.npz")))
        process.send_signal(sent)
        assert process.wait() in (130, -signal.SIGKILL) and not (tmp_path / "net.npz").exists()
    assert cli(*command)[0] == 0 and "going on from the checkpoint" in caplog.text
    assert opfcert.check(tmp_path / "net.json", case, tmp_path / "net.npz").ok


def test_a_run_that_cannot_succeed_stops_early_and_says_why():
    """At the largest load the line has less room than float32 needs."""
    gens = [(1, 0, 150, 10), (2, 0, 50, 30)]
    case = tiny.make_case([0, 100], gens, [(1, 2, 0.1, 50.000001)])
    grid = opfcert.load_case(case)
    small = {"hidden": (4,), "sparsity": 0, "samples": 500, "epochs": 5, "threads": 1}
    record = opfcert.train(grid, recipe="feasible", **small).record
    assert record["remaining"] and len(record["rounds"]) < 20
    assert "rounds gained nothing" in record["stopped"]
    assert np.isfinite(record["remaining"][0]["upper"])
