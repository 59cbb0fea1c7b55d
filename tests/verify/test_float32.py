"""A gate on a model that computes in float32, against that model's own passes in float32."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import ac_grids
import field
import opfcert
import routes
import tiny
from graphs import Graph, random_graph
from opfcert.chunks import in_chunks
from opfcert.clock import Clock
from opfcert.networks.float32 import Bounds
from opfcert.networks.predictor import bind
from opfcert.networks.rounding import Rounding
from opfcert.verify.metrics import METRICS
from opfcert.verify.models import metric_named, new_cache

MW = {"inputs": "mw", "outputs": "mw"}


@pytest.fixture
def coarse_comparison(monkeypatch):
    """Or else a model that rounds as badly as a `noisy` one is refused when it is read."""
    monkeypatch.setattr("opfcert.formats.networks.comparison.ROUNDING", 0.1)


def noisy(do, value, width, size=3e4):
    """The same values, after float32 has had to hold them beside a large number."""
    return do("Sub", do("Add", value, np.full(width, size)), np.full(width, size))


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_on_rounding_holds_for_a_random_graph(seed, tmp_path):
    do, last = random_graph(seed, 3, 1 + seed // 4, np.float32)
    statistics = do.rng.normal(size=3), do.rng.normal(size=3), np.full(3, 40.0), np.full(3, 0.3)
    last = do("Div", do("Mul", last, do.rng.normal(size=3)), 0.37)
    last = do("BatchNormalization", last, *statistics) if seed % 2 else last
    run = do.saved(tmp_path / "m.onnx", y=last)
    network = opfcert.load_network(tmp_path / "m.onnx", **MW)
    x = do.rng.uniform(-30, 30, (3000, 3)).astype(np.float32).astype(float)
    for rows in (x, x[:1]):  # a box, and a point
        bounds = network.float32.outputs(Bounds.of(rows.min(0), rows.max(0), np.zeros(3)))
        with np.errstate(over="ignore", invalid="ignore"):
            computed, exact = run(rows)[0], network.forward(rows)
        assert (np.abs(computed - exact) <= bounds.error + 1e-12).all()
        assert ((bounds.low <= computed) & (computed <= bounds.high)).all()
    assert 0 < bounds.error.max() < 0.05


def test_a_long_sum_in_its_worst_order_stays_within_the_bound(tmp_path):
    """After the bias of 1, each of 200 terms is just too small to count."""
    do, term = Graph(0, 200, np.float32), 0.99 * 2.0**-24
    do.saved(tmp_path / "m.onnx", y=do("Gemm", "x", np.full((200, 1), term), np.ones(1)))
    computation = opfcert.load_network(tmp_path / "m.onnx", **MW).float32
    (error,) = computation.outputs(Bounds.of(np.ones(200), np.ones(200), np.zeros(200))).error
    assert np.cumsum(np.float32([1, *[term] * 200]))[-1] == 1
    assert 200 * term < error < 1.1 * 200 * term


def two_relus(do):
    """The usual clamp to 0 … 50 MW: relu(z) - relu(z - 50). Here z is near 8,000."""
    both = do("Relu", do("Gemm", "x", [[100.3, 100.3]], [0.0, -50.0]))
    return do("Gemm", both, [[1.0], [-1.0]], [0.0])


def certify_file(ending, path, kind=np.float32, **options):
    do = Graph(0, 1, kind)
    run = do.saved(path, y=ending(do))
    options = MW | {"require": {"gen": 0}, "threads": 1} | options
    return opfcert.certify(tiny.two_bus(), path, **options), run


def test_a_clamp_that_float32_breaks_is_not_proven(tmp_path, cli):
    found, run = certify_file(two_relus, path := tmp_path / "m.onnx")
    over = run(np.linspace(60, 100, 5000)[:, None])[0].max() - 50
    assert found["gen"].verdict == "undecided" and found["gen"].lower <= 1e-6
    assert 0 <= over <= found["gen"].upper < 0.1
    (warning,) = (text for text in found.warnings if "float32" in text)
    assert f"{found['gen'].rounding:.2g} MW" in warning and "--float64" in warning
    assert opfcert.check(found, tiny.two_bus(), path).ok
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    command = "certify", tmp_path / "grid.m", path, "--inputs", "mw", "--outputs", "mw"
    assert cli(*command, "--require", "gen=0")[0] == 3
    assert cli(*command, "--require", "gen=0", "--float64")[0] == 0
    assert cli(*command, "--require", "gen=0.1")[0] == 0
    assert certify_file(two_relus, path, np.float64)[0]["gen"].verdict == "proven"


def steep(do):
    return do("Gemm", "x", [[30.3]], [-2400.0])


HOLDING = {
    "a clamp": (lambda do: do("Clip", steep(do), 0.0, 50.0), {}),
    "a clamp in p.u.": (lambda do: do("Clip", steep(do), 0.0, 0.5), {"outputs": "pu"}),
    "a sigmoid": (lambda do: do("Sigmoid", steep(do)), {"outputs": "range"}),
    "a scaled sigmoid": (lambda do: do("Mul", do("Sigmoid", steep(do)), 50.0), {}),
    "a scaled tanh": (lambda do: do("Add", do("Mul", do("Tanh", steep(do)), 25.0), 25.0), {}),
}


@pytest.mark.parametrize("name", HOLDING)
def test_an_ending_that_holds_in_float32_still_proves_a_gate_at_0(name, tmp_path):
    ending, options = HOLDING[name]
    found, _ = certify_file(ending, tmp_path / "m.onnx", **options)
    assert found["gen"].verdict == "proven" and "0.0001" not in repr(found).split("Assum")[0]
    assert opfcert.check(found, tiny.two_bus(), tmp_path / "m.onnx", solver="highs").ok


@pytest.mark.parametrize("repair", ["proportional", "shift"])
def test_a_sigmoid_and_a_repair_still_prove_a_gate_at_0(repair, tmp_path):
    def ending(do):
        return do("Sigmoid", do("Gemm", "x", [[30.3, -9.0]], [-2400.0, 700.0]))

    options = {"outputs": "range", "repair": repair, "require": {"gen": 0, "balance": 0}}
    found, _ = certify_file(ending, tmp_path / "m.onnx", **options)
    assert {g.verdict for g in found.guarantees.values()} == {"proven"}


def test_a_violation_in_exact_arithmetic_is_still_found(tmp_path):
    """Only within 0.001 MW of the load 90 does the generator pass its 50 MW."""

    def ending(do):
        peak = do("Relu", do("Sub", 0.001, do("Abs", do("Sub", "x", 90.0))))
        return do("Add", two_relus(do), do("Mul", peak, 2.0))

    found, _ = certify_file(ending, tmp_path / "m.onnx")
    assert found["gen"].verdict == "violated"


def test_the_slack_takes_up_the_rounding_of_the_others(tmp_path, coarse_comparison):
    """The other generator makes 20 MW too much, so the slack is just at its limit of -20 MW."""
    case = tiny.make_case([0, 100], [(1, -20, 200, 30), (2, 0, 200, 10)], [(1, 2, 0.1, 0)])
    do, loads = Graph(0, 1, np.float32), np.linspace(60, 100, 999)[:, None]
    run = do.saved(tmp_path / "m.onnx", y=noisy(do, do("Add", "x", 20.0), 1, 5e6))
    below = (run(loads)[0] - loads - 20).max()
    found = opfcert.certify(case, tmp_path / "m.onnx", require={"gen": 0.1}, **MW)["gen"]
    assert found.lower <= 1e-6 and 0.2 < below <= found.upper


def test_a_gate_that_did_not_count_float32_has_to_be_proven_again(tmp_path):
    found, _ = certify_file(two_relus, path := tmp_path / "m.onnx", float64=True)
    assert opfcert.check(found, tiny.two_bus(), path, solver="search").ok
    stored = json.loads(found.to_json())
    del stored["settings"]["float64"]  # as version 0.3 wrote it
    for solver in (None, "search"):
        old = opfcert.Certificate.from_dict(stored)
        assert opfcert.check(old, tiny.two_bus(), path, solver=solver).status == "undecided"


def rough_proxy(seed, path):
    """For all three generators of a two-load case. Its outputs are off by up to 0.3 MW."""
    do = Graph(seed, 2, np.float32)
    outputs = do("Mul", do.dense(do("Relu", do.dense(do("Div", "x", 50.0), 2, 3)), 3, 3), 20.0)
    outputs = noisy(do, do("Add", outputs, 35.0), 3, 5e6)
    return do.saved(path, y=outputs)


def scanned_loads(grid):
    shares = np.stack(np.meshgrid(*[np.linspace(0.6, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    return shares * grid.load_mw


@pytest.mark.heavy
@pytest.mark.parametrize("repair", [None, "proportional", "shift"])
@pytest.mark.parametrize(("seed", "costs"), [(0, "linear"), (1, "quadratic")])
def test_no_gate_is_proven_below_a_scan_in_float32(
    seed, costs, repair, tmp_path, coarse_comparison
):
    case, path = tiny.two_load_case(seed, costs), tmp_path / "m.onnx"
    at_rating = np.rad2deg(case["branch"][:, 5] * case["branch"][:, 3] / 100)
    case["branch"][:, 11:13] = np.outer(at_rating, [-1.01, 1.01])  # so the optimum stays
    run, loads = rough_proxy(seed, path), scanned_loads(opfcert.load_case(case))
    network = opfcert.load_network(path, repair=repair, **MW)
    rounded, exact = (
        field.metrics(case, outputs.astype(float), loads, repair)
        for outputs in (run(loads)[0], network.forward(loads))
    )
    cache = new_cache(
        network, opfcert.load_case(case), opfcert.load_domain(opfcert.load_case(case)), None, True
    )
    assert np.nanmax(np.abs(rounded["dist"] - exact["dist"])) > 0.01
    for metric in METRICS:
        question = metric_named(metric, "dc")(cache)
        size, late = (question.allowance(cache.rounding, Clock(left)).size for left in (None, -9))
        assert np.nanmax(np.abs(rounded[metric] - exact[metric])) <= size + 1e-7, metric
        assert size <= late < np.inf, metric
        worst = float(np.nanmax(rounded[metric]))
        for limit, verdicts in (
            (worst - 1e-3, {"violated", "undecided"}),
            (worst + 2 * size + 3, {"proven"}),
        ):
            found = routes.certify(routes.NO_ASCENT, case, network, require={metric: limit})[metric]
            assert found.verdict in verdicts and found.upper >= worst - 1e-7, metric


@pytest.mark.heavy
def test_on_the_ac_grid_the_rounding_goes_through_the_power_flow(tmp_path, coarse_comparison):
    """The voltage is 1.0002 p.u. in exact arithmetic, and 1 in float32. At 1 p.u. and 96 MW, the
    far bus lies 15 % below its limit."""
    do, path = Graph(0, 1, np.float32), tmp_path / "m.onnx"
    run = do.saved(path, y=noisy(do, do("Gemm", "x", [[0.0]], [1.0002]), 1, 5e3))
    assert run(np.array([[96.0]]))[0] == 1
    options = MW | {"model": "ac", "voltage_outputs": "all", "input_buses": "loads", "threads": 1}

    def gate(limit, **more):
        return opfcert.certify(
            ac_grids.two_bus(96), path, require={"voltage": limit}, **options | more
        )

    assert gate(14.99, float64=True)["voltage"].verdict == "proven"
    found = gate(14.99)
    assert found["voltage"].verdict == "undecided" and found["voltage"].upper >= 15
    assert any("--float64" in text for text in found.warnings)
    assert gate(16)["voltage"].verdict == "proven"


@pytest.mark.heavy
@pytest.mark.parametrize(("clamped", "verdict"), [(True, "proven"), (False, "undecided")])
def test_a_voltage_at_its_limit_needs_a_clamp_in_float32(clamped, verdict, tmp_path):
    case, do = ac_grids.two_bus(20), Graph(0, 1, np.float32)
    case["bus"][0, 11] = 1.0
    voltage = noisy(do, do("Gemm", "x", [[0.0]], [1.0]), 1, 100.0)
    do.saved(tmp_path / "m.onnx", y=do("Clip", voltage, 0.96875, 1.0) if clamped else voltage)
    options = MW | {"model": "ac", "voltage_outputs": "all", "input_buses": "loads"}
    found = opfcert.certify(case, tmp_path / "m.onnx", require={"voltage": 0}, **options)
    assert found["voltage"].verdict == verdict


def test_the_frameworks_own_pass_is_compared_at_each_witness(tmp_path):
    """This framework gives another dispatch only at the very lowest load."""
    opfcert.save_network(tiny.two_neurons(), tmp_path / "m.onnx", opfcert.load_case(tiny.two_bus()))
    network = opfcert.load_network(tmp_path / "m.onnx", **MW)
    honest, own = opfcert.certify(tiny.two_bus(), network, metrics="gen"), network.evaluator
    odd = replace(network, evaluator=replace(own, run=lambda x: own.run(x) + (x == 60)))
    with pytest.raises(opfcert.InputError, match="gives -4 for output 1 where we compute -5"):
        opfcert.certify(tiny.two_bus(), odd, metrics="gen")
    with pytest.raises(opfcert.InputError, match="gives -4"):
        opfcert.check(honest, tiny.two_bus(), odd)
    assert pickle.loads(pickle.dumps(network)).fingerprint == network.fingerprint


@pytest.mark.slow
def test_the_rounding_of_flows_adds_up_over_the_chunks_of_a_large_grid():
    grid = opfcert.load_case("case2869_pegase")
    assert len(in_chunks(grid.n_gen, grid.n_line)) > 1
    layer = [np.zeros((grid.n_load, grid.n_gen))], [grid.gen_min]
    tie = {"slack": grid.slack_row, "output_generators": "all", "repair": "shift"}
    predictor = bind(opfcert.Network(*layer, **MW, **tie), grid)
    error = np.random.default_rng(0).random(grid.n_gen)
    rounding = Rounding(predictor, error, grid.gen_min, grid.gen_max, np.zeros(2))
    whole = rounding.reach(grid.ptdf_gen)
    assert rounding.of_flows(Clock()) == pytest.approx(whole)
    assert (rounding.of_flows(Clock(-9)) >= whole).all()
