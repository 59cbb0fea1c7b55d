"""The recipe `feasible`, held against PYPOWER, HiGHS and a float32 run of the ONNX model."""

import itertools

import numpy as np
import pytest
from scipy.io import savemat

import opfcert
from independent import in_float32, least_room_mw
from opfcert.cli import main
from opfcert.feasible import hunts
from opfcert.formats.grids.cases import read_tables
from opfcert.learning.tuning import HUNTS

pytestmark = [pytest.mark.heavy]

SMALL = ["--hidden", "12,12", "--sparsity", "0.3", "--samples", "8000", "--epochs", "30"]


@pytest.fixture(scope="module")
def case():
    """case9 with linear costs, where the slack's lower limit and a line bind."""
    tables = read_tables("case9")
    tables["gencost"][:, 4] = 0
    tables["branch"][3, 5] = 200
    return tables


def train(case, folder, name, *options):
    savemat(folder / "grid.mat", {"mpc": case})
    command = ["train", str(folder / "grid.mat"), "--recipe", "feasible", "--threads", "1"]
    return main([*command, *SMALL, "--out", str(folder / name), *options])


@pytest.fixture(scope="module")
def trained(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("feasible")
    assert train(case, folder, "net.npz") == 0
    return folder, opfcert.load_case(case), opfcert.load_network(folder / "net.npz")


def loads_of(grid):
    domain = opfcert.Domain.scaled(grid)
    corners = list(itertools.product(*zip(domain.lower, domain.upper, strict=True)))
    return np.vstack([corners, domain.sample(5000, np.random.default_rng(0))])


def test_reserves_grow_until_a_second_solver_confirms_the_limits(trained):
    folder, grid, network = trained
    first, *_, last = network.record["rounds"]
    assert max(first["gen"][0], first["line"][0]) > 0 == first["largest_margin_mw"]
    assert last["gen"] == last["line"] == [0, 0] and not network.record["remaining"]
    certificate = opfcert.load_certificate(folder / "net.json")
    assert [certificate[m].verdict for m in ("gen", "line")] == ["proven", "proven"]
    assert certificate["opt"].status == "exact"
    assert opfcert.check(certificate, grid, network, solver="highs").ok


@pytest.mark.filterwarnings("ignore")
def test_pypowers_power_flow_keeps_every_limit(case, trained):
    _, grid, network = trained
    for load_mw in loads_of(grid)[:20]:
        assert least_room_mw(case, load_mw, opfcert.predict(grid, network, load_mw)[1:]) >= 0


def test_the_onnx_model_in_float32_stays_within_its_reserve_and_the_limits(trained):
    folder, grid, network = trained
    opfcert.save_network(network, folder / "net.onnx", grid)
    outputs = in_float32(folder / "net.onnx", loads := loads_of(grid))
    dispatch = np.column_stack([loads.sum(axis=1) - outputs.sum(axis=1), outputs])
    error = np.abs(dispatch - opfcert.predict(grid, network, loads)).max()
    assert 0 < error < network.record["rounds"][-1]["float32_margin_mw"] < 0.1
    assert (grid.gen_min <= dispatch).all() and (dispatch <= grid.gen_max).all()
    assert (np.abs(grid.flows(dispatch, loads)) <= grid.rating).all()


@pytest.mark.slow
def test_with_hunts_it_ends_at_another_network_that_holds_too(case, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(hunts, "HUNTS", HUNTS._replace(min_reserve=0.0))
    assert train(case, tmp_path, "net.npz") == 0
    network = opfcert.load_network(tmp_path / "net.npz")
    assert network.fingerprint != trained[2].fingerprint
    assert opfcert.check(tmp_path / "net.json", trained[1], network, solver="highs").ok


def test_a_failure_keeps_the_network_and_names_the_limits(case, tmp_path, capsys):
    assert train(case, tmp_path, "net.onnx", "--rounds", "1", "--samples", "1000") == 1
    assert "Not proven: the generator at bus 1 may be" in capsys.readouterr().out
    assert opfcert.check(tmp_path / "net.json", case, tmp_path / "net.onnx").ok


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--recipe feasible --rounds 0", "at least one round"),
        ("--rounds 3", "only the recipe feasible has rounds"),
        ("--certificate c.json", "only the recipe feasible writes"),
        ("--recipe feasible --certificate net.npz", "named twice"),
    ],
)
def test_bad_options(options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "case9", "--out", "net.npz", *options.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_quadratic_costs_and_a_cap_on_the_total_load(case):
    curved = read_tables("case9") | {"branch": case["branch"].copy()}
    curved["branch"][6, 5] = 110
    grid = opfcert.load_case(curved)
    domain = opfcert.load_domain(grid, max_total_load=300)
    small = {"hidden": (12,), "sparsity": 0.3, "samples": 1000, "epochs": 12, "threads": 1}
    network = opfcert.train(grid, recipe="feasible", domain=domain, **small)
    assert grid.curves is not None and network.record["rounds"][-1]["largest_margin_mw"] > 0
    found = opfcert.certify(grid, network, domain=domain, metrics="gen,line", solver="highs")
    assert max(found["gen"].upper, found["line"].upper) < 1e-4
