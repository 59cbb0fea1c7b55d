"""Skip connections, joins and several heads: read from ONNX, stored, exported and proven."""

from dataclasses import replace

import numpy as np
import pytest
from onnx.reference import ReferenceEvaluator

import opfcert
import routes
import tiny
from graphs import Graph, random_graph
from opfcert.encoding.bounds import interval_bounds
from opfcert.formats.networks.layering import network_from
from opfcert.formats.networks.values import Values
from opfcert.networks.predictor import bind
from opfcert.verify.cache import ProofCache
from scan import Scan

MW = {"inputs": "mw", "outputs": "mw"}


@pytest.mark.parametrize("seed", range(30))
def test_a_random_graph_against_the_reference_runtime(seed, tmp_path):
    do, last = random_graph(seed, 3, 1 + seed // 4)
    run, x = (
        do.saved(path := tmp_path / "m.onnx", ["n", 6][seed % 2], y=last),
        do.rng.normal(size=(6, 3)),
    )
    opfcert.save_network(network := opfcert.load_network(path, **MW), tmp_path / "m.npz")
    assert network.forward(x) == pytest.approx(run(x)[0], abs=1e-9)
    assert opfcert.load_network(tmp_path / "m.npz").fingerprint == network.fingerprint
    opfcert.save_network(network, path, opfcert.load_case("case9", paper_conventions=True))
    assert opfcert.load_network(path, **MW).forward(x) == pytest.approx(network.forward(x))


@pytest.mark.heavy
@pytest.mark.parametrize("thresholds", [{}, {"dived_pairs": 0, "network_entries": 0}])
@pytest.mark.parametrize("seed", range(6))
def test_the_bracket_of_a_graph_lies_around_a_scan_of_the_runtime(seed, thresholds, tmp_path):
    (do, last), case = random_graph(seed, 2, 3), tiny.two_load_case(seed, "linear")
    run, scan = do.saved(tmp_path / "m.onnx", y=last), Scan(case)
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    scanned = scan.metrics(run(x)[0] * scan.high[1:], (0.6 + 0.4 * x) * scan.peak)
    options = {"inputs": "unit", "outputs": "unit", "slack": 1}
    found = routes.certify(
        replace(routes.NO_ASCENT, **thresholds), case, tmp_path / "m.onnx", **options
    )
    for metric, guarantee in found.guarantees.items():
        assert min(upper for *_, upper in guarantee.history) >= np.nanmax(scanned[metric]) - 1e-5
        assert guarantee.status == "exact" or thresholds, metric


def test_a_value_that_skips_layers_costs_no_decision_and_no_looser_bound():
    rng, grid = np.random.default_rng(0), opfcert.load_case("case9", paper_conventions=True)
    x, (first, second, skip) = Values.inputs(3), rng.normal(size=(3, 3, 3))
    plain = ((x @ first - 0.1).relu() @ second + 0.1).relu()
    caches = []
    for outputs in (plain, plain + (x - 0.5) @ skip):
        predictor = bind(network_from(outputs[:2], x, False), grid)
        caches.append(ProofCache(predictor, opfcert.Domain.scaled(grid)))
    assert caches[1].predictor.core.sizes == [3, 7, 7, 3]
    assert (
        caches[0].known.bounds.unstable
        == caches[1].known.bounds.unstable
        == len(caches[1].known.encoding.low)
        > 0
    )
    only_skip = bind(network_from((plain * 0.0 + (x - 0.5) @ skip)[:2], x, False), grid)
    cache = ProofCache(only_skip, opfcert.Domain.scaled(grid))
    assert (interval_bounds(only_skip.core, cache.domain).lower[0][3:] < 0).all()
    assert cache.known.output_ends[1, 1:] == pytest.approx(
        np.abs(skip[:, :2]).sum(axis=0) / 2 * grid.gen_max[1:]
    )


def test_the_dispatch_among_several_results(tmp_path):
    do, path = Graph(0), tmp_path / "m.onnx"
    heads = {
        "price": do("Softmax", "x"),
        "Pg": do.dense("x", 3, 1),
        "more": do("Relu", do.dense("x", 3, 1)),
    }
    _, first, second = do.saved(path, **heads)(x := do.rng.normal(size=(5, 3)))
    assert opfcert.load_network(path, **MW).forward(x) == pytest.approx(first)
    found = opfcert.certify(
        "case9", path, paper_conventions=True, dispatch_output="more,2", metrics="gen", **MW
    )
    assert "results price, Pg, more, the dispatch is more,Pg" in repr(found)
    assert opfcert.check(found, "case9", path).ok
    both = opfcert.load_network(path, dispatch_output="3,Pg", **MW)
    assert both.forward(x) == pytest.approx(np.hstack([second, first]))
    for which, cause in (
        ("1", "Softmax is not supported. Classifiers"),
        ("pg", "are price, Pg, more"),
    ):
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.load_network(path, dispatch_output=which, **MW)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda do: do("Div", "x", do("ReduceSum", "x", [1])), "--repair proportional"),
        (lambda do: do("Where", do("Greater", "x", 0.0), "x", 1.0), "Greater.*--repair shift"),
        (lambda do: do("MatMul", "x", do("Transpose", "x")), "Attention is not read"),
        (lambda do: do("ArgMax", "x"), "ArgMax is not supported. Classifiers"),
        (lambda do: do("ScatterElements", "x", [[0, 0, 1]], "x", axis=1), "Graph neural"),
        (lambda do: do("MatMul", np.ones((3, 3)), do("Unsqueeze", "x", [2])), "Graph neural"),
        (lambda do: do("ReduceSum", "x", [0]), "mixes the samples"),
        (lambda do: do("Gather", "x", [1, 0], axis=0), "mixes the samples"),
        (lambda do: do("Add", "x", [[1.0], [2.0]]), "mixes the samples"),
        (lambda do: do("Expand", "x", [10**9, 2, 3]), "the result of a Expand holds"),
        (lambda do: do("Add", "x", do("ConstantOfShape", [10**6, 10**6])), "ConstantOfShape holds"),
    ],
)
def test_what_stays_refused_is_named(build, cause, tmp_path):
    (do := Graph(0)).saved(tmp_path / "m.onnx", 2, y=build(do))
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_network(tmp_path / "m.onnx", **MW)


@pytest.mark.parametrize("repair", ["proportional", "shift"])
def test_an_export_holds_its_repair_and_the_outputs_before_it(repair, tmp_path):
    case = tiny.random_case(0, "fixed generator")
    case["bus"][0, 4] = 5
    grid, path = opfcert.load_case(case), tmp_path / "m.onnx"
    network = replace(tiny.random_network(0, [3, 4, 2]), repair=repair)
    opfcert.save_network(network, path, grid)
    loads = opfcert.Domain.scaled(grid, -0.5, 3).sample(200, np.random.default_rng(0))
    expected = opfcert.predict(grid, network, loads)
    assert ReferenceEvaluator(str(path)).run(None, {"load_mw": loads})[0] == pytest.approx(expected)
    with pytest.raises(opfcert.InputError, match="--repair"):
        opfcert.load_network(path, **MW)
    again = opfcert.load_network(path, dispatch_output="unrepaired_mw", repair=repair, **MW)
    assert opfcert.predict(grid, again, loads) == pytest.approx(expected)


def test_results_without_a_name_are_told_apart_by_their_size_or_by_the_user(tmp_path):
    do, path, case = Graph(0), tmp_path / "m.onnx", tiny.random_case(0)
    do.saved(path, angles=do.dense("x", 3, 4), made=do.dense("x", 3, 2))
    assert opfcert.certify(case, path, metrics="gen", **MW).network["dispatch_output"] == "made"
    do.saved(path, a=do.dense("x", 3, 2), b=do.dense("x", 3, 2))
    with pytest.raises(opfcert.InputError, match=r"--dispatch-output a \| --dispatch-output b"):
        opfcert.certify(case, path, metrics="gen", **MW)
