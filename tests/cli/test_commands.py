import json
import subprocess
import sys
from dataclasses import replace

import pytest

import opfcert
import tiny
from opfcert.cli import main

MW = ("--inputs", "mw", "--outputs", "mw")


@pytest.fixture
def pair(tmp_path):
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    return tmp_path / "grid.m", tiny.write_csv_folder(tiny.two_neurons(), tmp_path / "net")


@pytest.mark.heavy
def test_json_stands_alone_on_standard_output_and_tensorflow_stays_unloaded(pair):
    code = (
        "import sys, opfcert.cli as c; c.main(sys.argv[1:]); sys.exit('tensorflow' in sys.modules)"
    )
    command = [sys.executable, "-c", code, "certify", *pair, *MW, "--json", "--method", "kkt"]
    data = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (data["format"], data["sound"]) == (1, True)
    keys = {"lower", "upper", "unit", "status", "element", "witness_mw", "seconds", "sound"}
    assert keys <= set(data["guarantees"]["gen"])
    assert {m: g["upper"] for m, g in data["guarantees"].items()} == pytest.approx(
        tiny.BY_HAND, rel=1e-4
    )
    assert {"name", "version", "tolerances"} <= set(data["solver"])


def test_the_table_and_the_witness_file(cli, pair, tmp_path):
    options = ("--metrics", "gen,line", "--per-element", "--witness-csv", tmp_path / "w.csv")
    status, out, _ = cli("certify", *pair, *MW, *options)
    assert status == 0 and "generator at bus 2, lower limit" in out and "generator at bus 1 " in out
    rows = [row.split(",")[:3] for row in (tmp_path / "w.csv").read_text().splitlines()]
    assert rows[:2] == [["bus", "gen_mw", "line_mw"], ["2", "60.0", "100.0"]]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("--require gen=5.001,line=20,dist=10.01,opt=8", 0),
        ("--require gen=50,line=4.999", 1),
        ("--require gen=4 --require gen=50", 1),
        ("--require gen=0 --load-range 0.7 0.9", 0),
        ("--require line=2.6 --max-total-load 95", 0),
        ("--require dist=11 --time-limit 1e-9", 3),
        ("--require gen=50 --fix-sampled-relus", 3),
    ],
)
def test_the_gate(cli, pair, options, status):
    assert cli("certify", *pair, *MW, *options.split())[0] == status


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--metrics gen,cost", "unknown metric 'cost'"),
        ("--delta 0.3", "domain is empty"),
        ("--delta -1", "δ must be 0 or more"),
        ("--load-range 1 0.5", "domain is empty"),
        ("--require gen", "gen=50,line=20"),
        ("--require gen=nan", "finite"),
        ("--gap 2", "the gap must be"),
        ("--time-limit 0", "time limit"),
        ("--solver glpk", "invalid choice"),
        ("--big-m 5", "method kkt"),
        ("--out {grid}", "named twice"),
        ("--out {grid}/x.json", "cannot be written"),
        ("--load-limits nowhere.csv", "does not exist"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, pair, options, cause):
    status, out, err = cli(
        "certify", *pair, *MW, *(o.format(grid=pair[0]) for o in options.split())
    )
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err


def _edit(metric, **changes):
    return lambda data: data["guarantees"][metric].update(changes)


@pytest.mark.parametrize(
    ("forge", "options", "status", "text"),
    [
        (lambda data: None, (), 0, "NOT proven again"),
        (lambda data: None, ("--solver", "highs"), 0, "new proof by highs."),
        (lambda data: None, ("--outputs", "pu"), 1, "another grid, network or scaling"),
        (_edit("gen", lower=4.0, status="bounded"), (), 1, "gives 5 MW, stated 4"),
        (_edit("gen", witness_mw=[50.0]), (), 1, "outside the domain"),
        (_edit("gen", upper=1.0), (), 1, "contradict"),
        (
            _edit("gen", witness_mw=[64.0], lower=1.0, upper=1.0, sampled=0, elements=[]),
            (),
            1,
            "a real load gives 5 MW, above 1",
        ),
        (_edit("gen", witness_mw=[64.0], lower=1.0, upper=1.0), ("--solver", "cbc"), 1, "above 1"),
        (lambda data: None, ("--solver", "highs", "--time-limit", "1e-9"), 3, "undecided"),
        (lambda data: data.pop("domain"), (), 2, "damaged"),
    ],
)
def test_check(cli, pair, tmp_path, forge, options, status, text):
    path = tmp_path / "certificate.json"
    cli("certify", *pair, *MW, "--metrics", "gen,opt", "--per-element", "--out", path)
    data = json.loads(path.read_text())
    forge(data)
    path.write_text(json.dumps(data), encoding="utf-16")
    found, *printed = cli("check", path, *pair, *options)
    assert found == status and text in "".join(printed)


def test_export_then_certify(cli, pair, tmp_path):
    assert cli("export", *pair, *MW, "--out", tmp_path / "net.onnx")[0] == 0
    out = cli("certify", pair[0], tmp_path / "net.onnx", *MW, "--json")[1]
    assert json.loads(out)["guarantees"]["dist"]["lower"] == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_loses_no_proof(stream, tmp_path, monkeypatch):
    class Closed:
        def write(self, text):
            raise BrokenPipeError(32, "Broken pipe")

        def isatty(self):
            return False

    monkeypatch.chdir(tmp_path)
    opfcert.save_network(tiny.random_network(0, [3, 2]), "n.npz")  # so poor that it draws a warning
    monkeypatch.setattr(f"sys.{stream}", Closed())
    files = "--out", "c.json", "--witness-csv", "w.csv"
    assert main(["certify", "case9", "n.npz", "--paper-conventions", *files]) == 2
    assert opfcert.check("c.json", "case9", "n.npz").ok and (tmp_path / "w.csv").stat().st_size


def test_a_closed_pipe_loses_no_gate_of_a_trained_network(tmp_path, monkeypatch):
    def closed(*_, **__):
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.chdir(tmp_path)
    record = {"test_mean": {"mae": 1}, "infeasible_samples": 0, "seconds": 1, "checkpoint": "a"}
    trained = replace(tiny.random_network(0, [3, 2]), record=record)
    monkeypatch.setattr(opfcert, "train", lambda *_, **__: trained)
    monkeypatch.setattr("builtins.print", closed)
    assert main(["train", "case9", "--recipe", "feasible", "--out", "n.npz"]) == 2
    assert opfcert.check("n.json", "case9", "n.npz").ok
