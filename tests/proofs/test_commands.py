"""`certify --proof` and `check --proof`."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.networks.network import Scale
from opfcert.proofs.writing import write_proof
from proof_files import HOLDS, header, onnx_model, run, with_bounds, without


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    opfcert.save_network(tiny.two_neurons(), "net.npz")
    return "grid.m", "net.npz"


@pytest.fixture
def members(files, cli):
    assert cli("certify", *files, "--proof", "proof.npz", "--out", "found.json")[0] == 0
    with np.load("proof.npz") as archive:
        return dict(archive)


def checked(cli, files, members):
    np.savez("other.npz", **members)
    status, out, err = cli("check", "found.json", *files, "--proof", "other.npz")
    return status, out + err


def test_the_default_metrics_are_those_with_rules(members, files, cli):
    assert list(opfcert.load_certificate("found.json").guarantees) == ["gen", "line", "opt"]
    assert run("proof.npz")[0] == HOLDS
    status, out = checked(cli, files, members)
    assert status == 0 and "accepted the proof of gen, line, opt" in out and "NOT" not in out


@pytest.mark.parametrize(
    "change",
    [
        {"upper_mw": np.array([99.0])},
        {"rating_mw": np.array([81.0])},
        {"W1": np.array([[0.5], [-0.9]])},
        {"W2": np.eye(1), "b2": np.zeros(1)},
        {"matrix": np.ones((1, 1)), "limit_mw": np.array([90.0])},
        {"noise": np.array([0.8, 0.8, 0.0]), "noise_base_mw": np.array([100.0])},
        {"reference_cost": np.array(1500.0)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_proof_of_another_statement_fails(change, members, files, cli):
    status, out = checked(cli, files, members | change)
    assert status == 1 and all(name in out.partition("differs in:")[2] for name in change)


def test_a_proof_that_is_wrong_or_weak_or_damaged_does_not_pass(members, files, cli):
    assert checked(cli, files, with_bounds(members, gen=4.0))[0] == 1
    status, out = checked(cli, files, with_bounds(members, opt=9.0))
    assert status == 3 and "it proves only 9" in out
    status, out = checked(cli, files, without(members, "slack"))
    assert status == 2 and "other.npz" in out and "slack is missing" in out
    assert cli("check", "found.json", *files, "--proof", "none.npz")[0] == 2


def test_a_certificate_below_its_proof_does_not_pass(members, files, cli):
    data = json.loads(Path("found.json").read_text())
    data["guarantees"]["gen"] |= {"lower": 0.0, "upper": 0.0, "witness_mw": [80.0]}
    data["guarantees"]["gen"] |= {"element": "none"}
    Path("found.json").write_text(json.dumps(data))
    assert checked(cli, files, members)[0] != 0


def test_a_gate_must_be_in_the_file_and_other_metrics_are_named(files, cli):
    assert cli("certify", *files, "--require", "gen=6,line=6", "--proof", "proof.npz")[0] == 0
    with np.load("proof.npz") as archive:
        members = dict(archive)
    cli("certify", *files, "--require", "gen=6,line=6", "--metrics", "dist", "--out", "found.json")
    status, out = checked(cli, files, members)
    assert status == 0 and "The other upper bounds were NOT proven again" in out
    status, out = checked(cli, files, members | {"header": header({"gen": 6})})
    assert status == 3 and "leaves this gate out" in out


def test_a_proof_without_rounding_does_not_cover_a_float32_gate(files, cli):
    onnx_model("net.onnx", np.float32)
    given = "grid.m", "net.onnx", "--inputs", "mw", "--outputs", "mw"
    cli("certify", *given, "--require", "line=6", "--proof", "proof.npz", "--float64")
    cli("certify", *given, "--require", "line=6", "--proof", "own.npz", "--out", "found.json")
    assert cli("check", "found.json", *given, "--proof", "own.npz")[0] == 0
    status, out, _ = cli("check", "found.json", *given, "--proof", "proof.npz")
    assert status == 1 and "rounding_mw" in out


def curved_costs():
    case = tiny.two_bus()
    case["gencost"] = np.array([[2, 0, 0, 3, 0.1, 10, 0]] * 2)
    return case


def unlimited():
    case = tiny.two_bus()
    case["gen"][1, 8] = np.inf
    return case


ALL = tiny.constant_network([40.0, 40.0])
SIGMOID = replace(tiny.two_neurons(), squash=Scale(np.zeros(1), np.ones(1)))


@pytest.mark.parametrize(
    ("case", "network", "options", "name"),
    [
        (tiny.two_bus(), tiny.two_neurons(), {"metrics": "gen,dist"}, "the metric dist"),
        (tiny.two_bus(), tiny.two_neurons(), {"model": "ac", "voltage_outputs": "none"}, "AC grid"),
        (curved_costs(), tiny.two_neurons(), {"metrics": "opt"}, "curved costs"),
        (unlimited(), tiny.two_neurons(), {"metrics": "opt"}, "no limit"),
        (tiny.two_bus(), SIGMOID, {}, "a sigmoid"),
        (tiny.two_bus(), ALL, {"repair": "shift"}, "a repair"),
        (tiny.two_bus(), tiny.two_neurons(), {"fix_sampled_relus": True}, "--fix-sampled-relus"),
        (tiny.two_bus(), tiny.two_neurons(), {"method": "kkt", "big_m": 1e5}, "--big-m"),
    ],
)
def test_what_has_no_rules_is_refused_before_any_work(
    case, network, options, name, tmp_path, monkeypatch
):
    monkeypatch.delattr("opfcert.api.certifying.certify_network")
    with pytest.raises(opfcert.InputError, match=f"no rules for.* {name}"):
        opfcert.certify(case, network, proof=tmp_path / "proof.npz", **options)
    assert not list(tmp_path.iterdir())


def test_a_proof_never_takes_the_place_of_an_input(files, cli):
    assert "named twice" in cli("certify", *files, "--proof", "net.npz")[2]
    with pytest.raises(opfcert.InputError, match="named twice"):
        opfcert.certify(*files, proof="net.npz")
    assert opfcert.load_network("net.npz").sizes == [1, 2, 1]


def test_a_proof_that_cannot_be_written_does_not_cost_the_certificate(files, cli):
    status, out, err = cli("certify", *files, "--proof", "/dev/full", "--out", "found.json")
    assert status == 2 and "/dev/full cannot be written" in err and "exact" in out
    assert opfcert.load_certificate("found.json")["gen"].status == "exact"


def test_ctrl_c_keeps_the_bracket_and_writes_no_proof(files, monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return write_proof(*arguments)

    monkeypatch.setattr("opfcert.certificates.proof_files.write_proof", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(opfcert.Interrupted) as stopped:
            opfcert.certify(*files, proof="proof.npz")
    finally:
        signal.signal(signal.SIGINT, before)
    certificate = stopped.value.certificate
    assert certificate["opt"].status == "exact" and not Path("proof.npz").exists()
    assert "No proof file was written." in certificate.warnings
