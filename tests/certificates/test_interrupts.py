"""Ctrl-C in the middle of a proof, as a real signal."""

import ctypes
import itertools
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import opfcert
from opfcert.search.progress import Progress

PUBLISHED = Path(__file__).parents[2] / "results" / "paper"
NETWORK = PUBLISHED / "networks" / "case118-paper-1.npz"


@pytest.fixture
def press(monkeypatch):
    """press(k, …) sends Ctrl-C after each of those steps of the search."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

    def arm(*steps):
        count, record = itertools.count(), Progress.record

        def recorded(*given):
            record(*given)
            if next(count) in steps:
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(Progress, "record", recorded)

    yield arm
    signal.signal(signal.SIGINT, before)


def assert_holds(certificate):
    published = opfcert.load_certificate(PUBLISHED / "certificates" / "case118-paper-1-proven.json")
    assert opfcert.check(certificate, "case118", NETWORK).ok and certificate.sound
    assert list(certificate.guarantees) == ["gen", "line", "dist", "opt"]
    for metric, found in certificate.guarantees.items():
        assert found.status == "bounded"
        assert found.lower <= published[metric].upper and published[metric].lower <= found.upper
    (warning,) = certificate.warnings
    assert "interrupted" in warning


@pytest.mark.parametrize("threads", [1, 2])
def test_the_interrupt_holds_a_true_bracket_for_every_metric(press, threads):
    press(1)
    with pytest.raises(KeyboardInterrupt) as caught:
        opfcert.certify("case118", NETWORK, threads=threads)
    assert_holds(caught.value.certificate)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("out", ["mine.json", None])
def test_the_command_prints_and_saves_the_bracket(press, cli, tmp_path, monkeypatch, out):
    monkeypatch.chdir(tmp_path)
    Path("interrupted-1.json").write_text("an earlier one")
    press(0)
    status, printed, errors = cli("certify", "case118", NETWORK, *(["--out", out] if out else []))
    assert status == 130 and "ν_opt" in printed and "interrupted" in errors
    assert_holds(opfcert.load_certificate(out or "interrupted-2.json"))
    assert ("interrupted-2.json" in errors) == (out is None)
    assert Path("interrupted-1.json").read_text() == "an earlier one"


def test_a_second_ctrl_c_ends_it_at_once(press):
    press(0, 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        opfcert.certify("case118", NETWORK, threads=1)
    assert not isinstance(caught.value, opfcert.Interrupted)


def test_a_handler_of_the_caller_and_other_threads_are_left_alone(press):
    small, seen = ("case9", PUBLISHED / "networks" / "case9-paper-0.npz"), []
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(opfcert.certify, *small, metrics="gen").result()["gen"].status == "exact"
    signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    press(0)
    assert opfcert.certify(*small, metrics="gen")["gen"].status == "exact" and seen == [1]


def test_progress_is_shown_only_on_request(capsys):
    for progress in (True, False):
        network = PUBLISHED / "networks" / "case9-paper-0.npz"
        opfcert.certify("case9", network, metrics="gen", progress=progress)
        assert capsys.readouterr().err == ("bounding ν_g\n" if progress else "")


def test_ctrl_c_in_a_callback_from_c_is_not_lost(cli, press, monkeypatch, tmp_path):
    """Python itself only prints an exception that is raised there, and goes on."""

    def train(*_, **__):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(opfcert, "train", train)
    assert cli("train", "case9", "--out", tmp_path / "net.npz")[0] == 130
