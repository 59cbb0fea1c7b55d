"""The recipe `feasible`, held against PYPOWER, HiGHS and a float32 run of the ONNX model."""

import copy
import itertools

import numpy as np
import onnx
import pytest
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from pypower.api import ppoption, rundcpf
from scipy.io import savemat

import opfcert
from opfcert.cli import main
from opfcert.formats.grids.cases import read_tables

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


def test_margins_grow_until_a_second_solver_confirms_the_limits(trained):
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
        at = copy.deepcopy(case)
        at["bus"][[4, 6, 8], 2] = load_mw
        at["gen"] = at["gen"].astype(float)
        at["gen"][1:, 1] = opfcert.predict(grid, network, load_mw)[1:]
        solved = rundcpf(at, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        gen, branch = solved["gen"], solved["branch"]
        assert (gen[:, 9] <= gen[:, 1]).all() and (gen[:, 1] <= gen[:, 8]).all()
        assert (np.abs(branch[:, 13]) <= branch[:, 5]).all()


def test_the_onnx_model_in_float32_stays_within_its_margin_and_the_limits(trained):
    folder, grid, network = trained
    opfcert.save_network(network, folder / "net.onnx", grid)
    model, loads = onnx.load(folder / "net.onnx"), loads_of(grid)
    for tensor in model.graph.initializer:
        single = numpy_helper.to_array(tensor).astype(np.float32)
        tensor.CopyFrom(numpy_helper.from_array(single, tensor.name))
    (outputs,) = ReferenceEvaluator(model).run(None, {"load_mw": loads.astype(np.float32)})
    assert outputs.dtype == np.float32
    dispatch = np.column_stack([loads.sum(axis=1) - outputs.astype(float).sum(axis=1), outputs])
    error = np.abs(dispatch - opfcert.predict(grid, network, loads)).max()
    assert 0 < error < network.record["rounds"][-1]["float32_margin_mw"] < 0.1
    assert (grid.gen_min <= dispatch).all() and (dispatch <= grid.gen_max).all()
    assert (np.abs(grid.flows(dispatch, loads)) <= grid.rating).all()


def test_a_failure_keeps_the_network_and_names_the_limits(case, tmp_path, capsys):
    assert train(case, tmp_path, "net.onnx", "--rounds", "1") == 1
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
