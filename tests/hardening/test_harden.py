"""`harden`, held against PYPOWER by way of the user's own forward pass in float32."""

import itertools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator
from safetensors.numpy import load_file, save_file
from scipy.io import savemat
from scipy.special import expit

import ac_grids
import field
import histories
import opfcert
import tiny
import whole_state
from graphs import Graph
from independent import least_room_mw
from opfcert.formats.grids.cases import read_tables
from opfcert.power.dc.samples import draw_dataset

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore")]

CHECKER = Path(__file__).parents[2] / "checker" / "check_proof.py"
BRIEF = {"samples": 4000, "epochs": 20, "threads": 1}
BRIEFLY = [text for name, value in BRIEF.items() for text in (f"--{name}", value)]
CASE = read_tables("case9")  # the slack's lower limit and a line bind
CASE["gencost"][:, 4] = 0
CASE["branch"][3, 5] = 200
GRID = opfcert.load_case(CASE)
DOMAIN = opfcert.Domain.scaled(GRID)
LOADS = np.array(list(itertools.product(*np.linspace(DOMAIN.lower, DOMAIN.upper, 3).T)))


def fitted(scaled=lambda dispatch: dispatch / 100, width=12, slope=0.0):
    """Random neurons on loads in MW, and a last layer by least squares."""
    rng = np.random.default_rng(0)
    data = draw_dataset(GRID, DOMAIN, 500)
    first = rng.normal(size=(3, width)) / 20
    bias = rng.normal(size=width) - DOMAIN.centre @ first
    hidden = data.load_mw @ first + bias
    hidden = np.column_stack([np.maximum(hidden, slope * hidden), np.ones(len(hidden))])
    last = np.linalg.lstsq(hidden, scaled(data.dispatch), rcond=1e-3)[0]
    arrays = {"0.weight": first.T, "0.bias": bias, "2.weight": last[:-1].T, "2.bias": last[-1]}
    return {key: np.array(array, np.float32, order="C") for key, array in arrays.items()}


def own_pass(state, loads, slope=0.0):
    hidden = loads.astype(np.float32) @ state["0.weight"].T + state["0.bias"]
    return np.maximum(hidden, np.float32(slope) * hidden) @ state["2.weight"].T + state["2.bias"]


def least_room(dispatch):
    rows = zip(LOADS, np.asarray(dispatch, float), strict=True)
    return min(least_room_mw(CASE, load_mw, mw[1:]) for load_mw, mw in rows)


@pytest.fixture
def grid(tmp_path):
    savemat(tmp_path / "grid.mat", {"mpc": CASE})
    return tmp_path / "grid.mat"


def test_a_state_dictionary_comes_back_safe_with_its_clamps_and_a_proof(cli, grid, tmp_path):
    state = fitted(slope=0.1)
    save_file(state, tmp_path / "mine.safetensors")
    tie = ["--activations", "leaky:0.1,none", "--inputs", "mw", "--outputs", "pu"]
    out = tmp_path / "safe.safetensors"
    status, text, _ = cli(
        "harden", grid, tmp_path / "mine.safetensors", *tie, *BRIEFLY, "--out", out
    )
    assert status == 0 and "before" in text and "mean extra cost" in text and ".clamp(" in text

    safe = load_file(out)
    assert {k: (a.shape, a.dtype) for k, a in safe.items()} == {
        k: (a.shape, a.dtype) for k, a in state.items()
    }
    low, high = np.loadtxt(tmp_path / "safe.clamps.csv", "f4", delimiter=",", skiprows=1).T
    assert least_room(100 * own_pass(state, LOADS, 0.1)) < -1
    assert least_room(100 * own_pass(safe, LOADS, 0.1).clip(low, high)) >= 0

    assert opfcert.load_certificate(tmp_path / "safe.json")["line"].rounding > 0
    proof = tmp_path / "safe.proof.npz"
    assert cli("check", tmp_path / "safe.json", grid, out, "--proof", proof)[0] == 0
    assert subprocess.run([sys.executable, CHECKER, proof], capture_output=True).returncode == 0
    assert not (tmp_path / "safe.safetensors.rounds").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last", "repair"), [("sigmoid", None), ("sigmoid", "proportional"), ("none", "shift")]
)
def test_with_a_sigmoid_or_a_repair(last, repair):
    def scaled(dispatch):
        shares = ((dispatch - GRID.gen_min) / GRID.gen_range).clip(0.02, 0.98)
        return np.log(shares / (1 - shares)) if last == "sigmoid" else shares

    tie = {"activations": f"relu,{last}", "inputs": "mw", "outputs": "range", "repair": repair}
    found = opfcert.harden(GRID, fitted(scaled), **tie, **BRIEF)
    assert found.ok and found.before.guarantees["line"].lower > 1
    assert (found.clamps is None) == (last == "sigmoid")
    assert found.after.mean_error_mw < 5
    outputs = own_pass(found.state_dict, LOADS)
    outputs = expit(outputs) if last == "sigmoid" else outputs.clip(*found.clamps)
    dispatch = GRID.gen_min + GRID.gen_range * outputs
    if repair:
        demand = LOADS.sum(axis=1, keepdims=True)
        dispatch = field.repaired(repair, dispatch, demand, GRID.gen_min, GRID.gen_max)
    assert least_room(dispatch) >= -1e-9
    assert opfcert.check(found.certificate, GRID, found.state_dict).ok


@pytest.mark.slow
def test_an_onnx_graph_keeps_its_names_its_skip_and_its_further_output(grid, tmp_path):
    state = fitted(lambda dispatch: np.column_stack([dispatch[:, 1:], dispatch.sum(axis=1)]))
    do = Graph(0, kind=np.float32)
    hidden = do("Relu", do("Gemm", "x", state["0.weight"], state["0.bias"], transB=1))
    last = do("Gemm", hidden, state["2.weight"], state["2.bias"], transB=1)
    run = do.saved(
        tmp_path / "mine.onnx", pg=do("Add", last, do("MatMul", "x", np.full((3, 3), 1e-3)))
    )
    tie = {"inputs": "mw", "outputs": "mw", "output_generators": "others"}
    found = opfcert.harden(grid, tmp_path / "mine.onnx", out=tmp_path / "safe.onnx", **tie, **BRIEF)
    model = ReferenceEvaluator(onnx.load(tmp_path / "safe.onnx"))
    (outputs,) = model.run(["pg"], {"x": LOADS.astype(np.float32)})
    assert found.ok and least_room(outputs[:, [2, 0, 1]]) >= 0
    assert np.abs(outputs[:, 2] - run(LOADS)[0][:, 2]).mean() < 3
    assert opfcert.check(tmp_path / "safe.json", grid, tmp_path / "safe.onnx").ok


@pytest.mark.slow
def test_it_stays_with_the_dispatches_of_the_users_data(tmp_path):
    """The user holds the first two generators at 10 and 70 MW, whatever that costs."""
    loads = histories.year(GRID.load_mw * 0.9, hours=500)
    weights = np.outer(np.ones(3), [0.0, 0.0, 1.0])
    theirs = loads @ weights + [10, 70, -80]
    np.savetxt(tmp_path / "data.csv", np.hstack([loads, theirs]), delimiter=",")
    tie = {"activations": "relu,none", "inputs": "mw", "outputs": "pu"}
    errors = []
    for data in (None, tmp_path / "data.csv"):
        found = opfcert.harden(GRID, fitted(), data=data, **tie, **BRIEF | {"epochs": 100})
        errors.append(np.abs(opfcert.predict(GRID, found.network, loads) - theirs).mean())
        assert found.ok
    assert errors[1] < errors[0] / 3 and "100 of your rows" in str(found)
    assert found.after.mean_error_mw == pytest.approx(errors[1], rel=0.3)


@pytest.mark.slow
def test_the_three_commands_of_the_readme(cli, grid, tmp_path):
    state = fitted()
    do = Graph(0, kind=np.float32)
    hidden = do("Relu", do("Gemm", "x", state["0.weight"], state["0.bias"], transB=1))
    do.saved(
        tmp_path / "net.onnx", y=do("Gemm", hidden, state["2.weight"], state["2.bias"], transB=1)
    )
    year = histories.year(0.9 * GRID.load_mw, hours=500)
    history = histories.saved(tmp_path / "year.csv", GRID, year)
    given = grid, tmp_path / "net.onnx", "--inputs", "mw", "--outputs", "pu"
    given += "--load-history", history
    status, text, _ = cli("certify", *given, "--metrics", "gen,line", "--per-element")
    assert status == 0 and "driven by" in text and "of held-out rows" in text
    status, text, _ = cli("harden", *given, *BRIEFLY, "--out", tmp_path / "safe.onnx")
    assert status == 0 and "100 of your rows" in text
    assert subprocess.run([sys.executable, CHECKER, tmp_path / "safe.proof.npz"]).returncode == 0
    model = ReferenceEvaluator(str(tmp_path / "safe.onnx"))
    outputs = 100 * model.run(["y"], {"x": year[::25].astype(np.float32)})[0].astype(float)
    rows = zip(year[::25], outputs[:, 1:], strict=True)
    assert min(least_room_mw(CASE, *row) for row in rows) >= 0


@pytest.mark.slow
def test_a_failure_keeps_its_best_network_and_no_earlier_proof(cli, grid, tmp_path):
    network = opfcert.load_network(fitted(), activations="relu,none", inputs="mw", outputs="pu")
    opfcert.save_network(network, tmp_path / "mine.npz")
    (tmp_path / "safe.proof.npz").write_text("of an earlier network")
    brief = ["--samples", "200", "--epochs", "1", "--rounds", "1"]
    out = tmp_path / "safe.npz"
    status, text, _ = cli("harden", grid, tmp_path / "mine.npz", *brief, "--out", out)
    assert status == 1 and "Not proven: the" in text and "With more --rounds" in text
    assert opfcert.check(tmp_path / "safe.json", grid, out).ok
    assert not (tmp_path / "safe.proof.npz").exists()


@pytest.mark.slow
def test_a_gate_that_allows_some_excess_is_met_and_no_more_is_claimed():
    tie = {"activations": "relu,none", "inputs": "mw", "outputs": "pu"}
    found = opfcert.harden(GRID, fitted(), require={"line": 2}, **tie, **BRIEF)
    assert found.ok and found.certificate["gen"].required is None and "The gate holds" in str(found)
    assert found.before.guarantees["line"].lower > 2 >= found.after.guarantees["line"].lower


@pytest.mark.slow
def test_on_the_ac_grid(tmp_path):
    case = ac_grids.with_ac_data(tiny.two_bus(), [0, 30], (0.95, 1.05), (-15, 30))
    case["branch"][0, 2], case["bus"][1, 1] = 0.03, 2
    rng = np.random.default_rng(0)
    first = rng.normal(size=(1, 8)) / 10
    weights = [first, rng.normal(size=(8, 3)) * [1, 1e-3, 1e-3]]
    network = opfcert.Network(weights, [rng.normal(size=8) - 80 * first[0], [5, 1, 1]], "mw", "mw")
    network = replace(network, output_generators="others", voltage_outputs="all")
    asked = {"model": "ac", "samples": 200, "epochs": 30, "threads": 1}
    found = opfcert.harden(case, network, out=tmp_path / "safe.onnx", **asked)
    assert found.ok and found.before.guarantees["line"].lower > 1
    mw = np.linspace(60, 100, 201)[:, None]
    model = ReferenceEvaluator(str(tmp_path / "safe.onnx"))
    outputs = model.run(None, {"loads": mw.astype(np.float32)})[0].astype(float)
    flow = ac_grids.pypower_flow(case, mw, 0.3 * mw, outputs[:, [0, 0]], outputs[:, 1:])
    assert all(excess.max() == 0 for excess in ac_grids.excesses(case, flow).values())


@pytest.mark.slow
def test_a_whole_state_that_takes_the_reactive_loads_with_the_users_data(tmp_path):
    """The user runs the second generator at 45 MW, and holds 1 p.u. The optimum has at most
    about 25 MW, and 1.05 p.u."""
    case = ac_grids.with_ac_data(tiny.two_bus(), [0, 30], (0.95, 1.05), (-15, 20))
    case["branch"][0, 2], case["bus"][1, 1] = 0.03, 2
    do = Graph(0, 2, np.float32)
    last = do("Mul", do.dense(do("Relu", do.dense("x", 2, 10)), 10, 8), 0.02)
    do.saved(tmp_path / "mine.onnx", y=do("Add", last, [0.5, 0.1, 0, 0, 1, 1, 0, 0]))
    shares = np.random.default_rng(0).uniform(0.6, 1, (100, 2))
    theirs = np.tile([45, 1.0, 0.975], (100, 1))
    titles = "load_2,qd_2,gen_2,vm_1,vm_2"
    table = np.hstack([shares * [100, 30], theirs])
    np.savetxt(tmp_path / "data.csv", table, delimiter=",", header=titles)
    asked = {"model": "ac", "samples": 200, "epochs": 40, "threads": 1, **whole_state.TIE}
    asked |= {"data": tmp_path / "data.csv", "out": tmp_path / "safe.onnx"}
    found = opfcert.harden(case, tmp_path / "mine.onnx", **asked)
    assert found.ok and found.before.guarantees["reactive"].lower > 1

    mw, mvar = (each.reshape(-1, 1) for each in np.meshgrid(*np.linspace([60, 18], [100, 30], 9).T))
    model = ReferenceEvaluator(str(tmp_path / "safe.onnx"))
    outputs = model.run(None, {"x": np.float32(np.hstack([mw, mvar]) / 100)})[0].astype(float)
    dispatch, voltage = whole_state.setpoints(case, outputs)
    flow = ac_grids.pypower_flow(case, mw, mvar, dispatch, voltage)
    assert all(excess.max() == 0 for excess in ac_grids.excesses(case, flow).values())
    assert np.abs(dispatch[:, 1] - 45).mean() < 10 and np.abs(voltage[:, 0] - 1).mean() < 0.015


def test_outputs_that_are_not_read_cannot_be_kept(tmp_path):
    case = ac_grids.random_case(1)
    whole_state.saved(tmp_path / "mine.onnx", case)
    asked = {"model": "ac", "out": tmp_path / "safe.onnx", **whole_state.TIE}
    with pytest.raises(opfcert.InputError, match=r"all of the outputs, .*--out FILE.npz"):
        opfcert.harden(case, tmp_path / "mine.onnx", **asked)


def with_two_heads(path, last="Relu"):
    """The second head has a hidden layer of its own, and comes first among the results."""
    state = fitted()
    do = Graph(0, kind=np.float32)
    hidden = do("Relu", do("Gemm", "x", state["0.weight"], state["0.bias"], transB=1))
    prices = do.dense(do(last, do.dense(hidden, 12, 6)), 6, 2)
    pg = do("Gemm", hidden, state["2.weight"], state["2.bias"], transB=1)
    return do.saved(path, prices=prices, pg=pg)


@pytest.mark.slow
def test_a_second_head_stays_what_it_was(grid, tmp_path):
    run = with_two_heads(tmp_path / "mine.onnx")
    tie = {"inputs": "mw", "outputs": "pu"}
    found = opfcert.harden(grid, tmp_path / "mine.onnx", out=tmp_path / "safe.onnx", **tie, **BRIEF)
    model = ReferenceEvaluator(str(tmp_path / "safe.onnx"))
    prices, pg = model.run(None, {"x": LOADS.astype(np.float32)})
    assert model.output_names == ["prices", "pg"]
    assert found.ok and least_room(100 * pg) >= 0 > least_room(100 * run(LOADS)[1])
    before = run(LOADS)[0]
    assert (np.abs(prices - before).mean(axis=0) < 0.05 * np.ptp(before, axis=0)).all()
    assert opfcert.check(tmp_path / "safe.json", grid, tmp_path / "safe.onnx").ok


def test_a_second_head_that_cannot_be_read_fits_only_our_own_format(grid, tmp_path):
    with_two_heads(tmp_path / "mine.onnx", "Softmax")
    asked = {"inputs": "mw", "outputs": "pu", "samples": 100, "require": {"line": 500}}
    with pytest.raises(opfcert.InputError, match=r"the results prices, pg, .*Softmax"):
        opfcert.harden(grid, tmp_path / "mine.onnx", out=tmp_path / "safe.onnx", **asked)
    found = opfcert.harden(grid, tmp_path / "mine.onnx", out=tmp_path / "safe.npz", **asked)
    assert found.ok and "the network has only pg" in str(found)


def test_rows_that_no_dispatch_serves_are_counted(tmp_path):
    rows = np.vstack([LOADS, 4 * LOADS[-3:]])
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",")
    asked = {"activations": "relu,none", "inputs": "mw", "outputs": "pu", "samples": 100}
    found = opfcert.harden(
        GRID, fitted(), require={"gen": 500}, data=tmp_path / "data.csv", **asked
    )
    assert "3 of your rows have no feasible dispatch" in str(found)


def test_a_network_whose_gate_holds_is_left_as_it_is(tmp_path):
    state = fitted()
    tie = {"activations": "relu,none", "inputs": "mw", "outputs": "pu", "samples": 100}
    found = opfcert.harden(GRID, state, require={"gen": 500, "line": 500}, **tie)
    assert found.ok and all((found.state_dict[key] == state[key]).all() for key in state)
    assert "holds already" in found._repr_html_() and "UNSOUND" not in str(found)
    doubtful = {metric: replace(g, sound=False) for metric, g in found.before.guarantees.items()}
    assert "UNSOUND" in str(replace(found, before=found.before._replace(guarantees=doubtful)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out safe.keras", "is saved as .onnx"),
        ("--out safe.pt", "none came in"),
        ("--out mine.npz", "named twice"),
        ("--out safe.onnx --certificate grid.mat", "named twice"),
        ("--out safe.onnx --require opt=1", "and not opt"),
        ("--out safe.onnx --require gen=-1", "0 or more"),
        ("--out safe.onnx --repair shift --proof p.npz", "no rules for a repair layer"),
        ("--out safe.onnx --load-range 0.6 3", "no dispatch does"),
        ("--out safe.onnx --rounds 0", "at least one round"),
    ],
)
def test_what_cannot_work_is_refused_before_the_work(options, cause, cli, grid, monkeypatch):
    monkeypatch.chdir(grid.parent)
    network = opfcert.load_network(fitted(), activations="relu,none", inputs="mw", outputs="pu")
    opfcert.save_network(network, "mine.npz")
    status, _, err = cli("harden", grid, "mine.npz", *options.split())
    assert status == 2 and cause in err
    assert sorted(path.name for path in grid.parent.iterdir()) == ["grid.mat", "mine.npz"]
