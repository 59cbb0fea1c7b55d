"""The checker as a program: alone in a folder, on damaged files, and at a user's own loads."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from proof_files import BY_HAND, HOLDS, NO_PROOF, header, outcome, run, status

SCRIPT = Path(__file__).parents[2] / "checker" / "check_proof.py"
NUMBERS = [name for name, array in BY_HAND.items() if np.asarray(array).dtype == float]
NO_LIMITS = {("gen_min_mw", -np.inf), ("gen_max_mw", np.inf), ("rating_mw", np.inf)}


def assert_refused(result, cause=""):
    code, printed = result
    assert code == NO_PROOF and len(printed.splitlines()) == 1 and cause in printed


def test_it_has_at_most_600_lines():
    assert len(SCRIPT.read_text().splitlines()) <= 600


def test_it_runs_elsewhere_with_only_numpy(tmp_path):
    shutil.copy(SCRIPT, tmp_path)
    for folder in Path(np.__file__).parents[1].glob("numpy*"):
        (tmp_path / folder.name).symlink_to(folder)
    np.savez(tmp_path / "proof.npz", **BY_HAND)
    command = [sys.executable, "-S", "-E", "check_proof.py", "proof.npz"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1], done.stderr) == (HOLDS, "PROVEN.", "")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_number_that_is_not_finite_is_refused_by_name(value):
    for name in NUMBERS:
        array = np.array(BY_HAND[name])
        array.flat[0] = value
        if (name, value) not in NO_LIMITS:
            assert_refused(outcome(BY_HAND | {name: array}), name)


def test_no_member_can_go_missing_or_change_its_shape():
    for name, array in BY_HAND.items():
        assert status({key: BY_HAND[key] for key in BY_HAND if key != name}) != HOLDS, name
        assert_refused(outcome(BY_HAND | {name: np.array([array, array])}), name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"header": header({"opt": float("nan")})}, "no finite number"),
        ({"header": header({"opt": float("inf")})}, "no finite number"),
        ({"header": header({"opt": True})}, "no finite number"),
        ({"header": header({"opt": "8"})}, "no finite number"),
        ({"header": header({})}, "metrics"),
        ({"header": header({"opt": 8, "dist": 8})}, "metrics"),
        ({"header": header({"opt": 8}, rounded=["gen"])}, "metrics"),
        ({"header": header({"opt": 8}, format=2)}, "format 1"),
        ({"header": header({"opt": 8}, note="PROVEN.")}, "format 1"),
        ({"header": np.frombuffer(b"[" * 100_000, np.uint8)}, "recursion"),
        ({"W0": np.array([[1, -1]], complex)}, "W0 has the wrong type"),
        ({"W0": np.array([[1, None]], object)}, "pickle"),
        ({"slack": 0.0}, "slack has the wrong type"),
        ({"slack": -1}, "slack is out of range"),
        ({"0.opt.facts": [2, 6, 16]}, "facts is out of range"),
        ({"0.opt.nodes": [2, -1, -1]}, "nodes is out of range"),
        ({"0.opt.nodes": [0, -1, -1, -1]}, "belong to no goal"),
        ({"0.opt.goals": [0, 1]}, "belong to no goal"),
        ({"lower_mw": [101.0]}, "the domain is empty"),
        ({"reference_cost": -1400.0}, "not positive"),
        ({"input_factor_mw": [0.0]}, "divide by zero"),
        ({"W1": [[1e308], [1e308]]}, "overflow"),
        ({"W3": [[1.0]]}, "nothing uses its member 'W3'"),
        ({"a\nPROVEN.": [1.0]}, "nothing uses"),
        ({"bus_number": np.arange(10_001)}, "10,000 buses"),
    ],
)
def test_a_malformed_file_gets_one_line(change, cause):
    assert_refused(outcome(BY_HAND | change), cause)


def test_a_file_that_is_no_archive_or_is_damaged_gets_one_line(tmp_path):
    path = tmp_path / "proof.npz"
    assert_refused(run(path), "No such file")
    assert_refused(run(tmp_path))
    np.savez_compressed(path, **BY_HAND)
    whole = path.read_bytes()
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:70] + b"\0" * 9 + whole[79:]):
        path.write_bytes(content)
        assert_refused(run(path))
    path.write_bytes(whole)
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("W0.npy", archive.read("W0.npy"))
    assert_refused(run(path), "the same name")
    np.savez(path, weights=[1.0])
    assert_refused(run(path), "no header")


@pytest.mark.parametrize("text", ["60\n100\n", "\ufeffBus;gen_mw;line_mw;\r\n2;60;100;\r\n;;;\r\n"])
def test_it_shows_the_statement_at_given_loads(text, tmp_path):
    (tmp_path / "loads.csv").write_text(text)
    members = BY_HAND | {"header": header({"gen": 0, "line": 0, "opt": 0})}
    code, printed = outcome(members, "--load", tmp_path / "loads.csv")
    expected = "Load 1 dispatch (MW): 65 -5 cost ($/h): 500 gen (MW): 5 line (MW): 0 "
    expected += "Load 2 dispatch (MW): 85 15 cost ($/h): 1300 gen (MW): 0 line (MW): 5"
    assert (code, " ".join(printed.split())) == (0, expected)


@pytest.mark.parametrize(
    "text", ["", "60,70\n", "nan\n", "load\n60\n", "bus,mw\n1,60\n", "bus;mw\n2;60,5\n"]
)
def test_loads_that_do_not_fit_get_one_line(text, tmp_path):
    (tmp_path / "loads.csv").write_text(text)
    assert_refused(outcome(BY_HAND, "--load", tmp_path / "loads.csv"))
