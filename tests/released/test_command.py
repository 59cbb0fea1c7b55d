"""The options, exit statuses and variables of make, as docs/cli.md describes them."""

import subprocess
from pathlib import Path

import pytest

import opfcert
import tiny
from opfcert.cli import main


def printed_by(capfd, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    return capfd.readouterr().out


def dry_run(*arguments):
    top = Path(__file__).parents[2]
    command = ["make", "--dry-run", "--no-print-directory", *arguments]
    return subprocess.run(command, cwd=top, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    Path("limits.csv").write_text("bus,lower_mw,upper_mw\n2,61,99\n")
    Path("rows.csv").write_text("2,limit\n1,98\n")
    opfcert.save_network(tiny.two_neurons(), "net.npz")
    tiny.write_csv_folder(tiny.two_neurons(), Path("net"))


def test_the_version(capfd):
    assert printed_by(capfd, "--version") == f"opfcert {opfcert.__version__}\n"


@pytest.mark.heavy
def test_every_option_takes_its_values(here, cli):
    grid = "grid.m --paper-conventions --linear-costs"
    scaling = "--inputs unit --outputs mw --unit-range 0 0.01"  # the same as inputs in MW
    domain = "--load-range 0.6 1 --load-limits limits.csv --polytope rows.csv --max-total-load 97"
    effort = "--solver highs --time-limit 100 --threads 1"
    for line in (
        f"certify {grid} net {scaling} {domain} {effort} --metrics gen,dist --delta 0.01 --json "
        "--method kkt --big-m 1e5 --fix-sampled-relus --per-element --cache cache --out c.json "
        "--witness-csv w.csv",
        f"check c.json {grid} net {scaling} {effort}",
        f"export {grid} net {scaling} --out net.onnx",
        f"train {grid} {domain} --recipe paper --seed 1 --hidden 3,2 --sparsity 0.1 --samples 50 "
        "--epochs 1 --margin 0.01 --out trained.npz",
    ):
        assert cli(*line.split())[0] == 0, line
    assert opfcert.load_certificate("c.json")["gen"].lower == pytest.approx(3)  # at 62 MW
    titles, first, *_ = Path("w.csv").read_text().splitlines()
    assert titles.startswith("bus,gen_mw,dist_mw") and first.startswith("2,")
    assert opfcert.load_network("trained.npz").sizes == [1, 3, 2, 1]
    assert opfcert.load_network("net.onnx", inputs="mw", outputs="mw").sizes == [1, 2, 1]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("", 0),
        ("--require gen=6", 0),
        ("--require gen=4", 1),
        ("--metrics none", 2),
        ("--require gen=6 --fix-sampled-relus", 3),
    ],
)
def test_the_exit_statuses(here, cli, options, status):
    assert cli("certify", "grid.m", "net.npz", *options.split())[0] == status


@pytest.mark.parametrize(("error", "status"), [(opfcert.SolverError, 4), (KeyboardInterrupt, 130)])
def test_the_exit_statuses_of_a_run_that_breaks_off(here, cli, monkeypatch, error, status):
    def break_off(*_, **__):
        raise error

    monkeypatch.setattr(opfcert, "certify", break_off)
    assert cli("certify", "grid.m", "net.npz")[0] == status


def test_the_make_variables():
    line = dry_run("reproduce", "PROFILE=smoke", "FRESH=1", "JOBS=3", "OUT=a", "SCHEDULER=b")
    for option in ("--profile smoke", "--fresh", "--jobs 3", "--out 'a'", "--scheduler b"):
        assert option in line
    assert "--profile quick" in dry_run("reproduce")
    assert "'mine'" in dry_run("benchmark", "NETWORKS=mine")
