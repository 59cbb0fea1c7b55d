import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

import opfcert
import tiny

EXPORTS = Path(__file__).parents[1] / "data" / "onnx"
MOVING = ("Reshape", "Slice", "Squeeze", "Unsqueeze", "Gather")
RNG = np.random.default_rng(0)
X = RNG.random((7, 3)).astype(np.float32)


def read(path):
    return opfcert.load_network(path, inputs="mw", outputs="mw")


def model_of(path, steps, kind="f4", batch="n"):
    """Each step is (operation, operands, attributes); None stands for the last step's result."""
    nodes, tensors = [], []
    for k, (op, operands, attributes) in enumerate(steps):
        names = [
            f"v{k}" if o is None else o if isinstance(o, str) else f"c{k}_{i}"
            for i, o in enumerate(operands)
        ]
        for name, operand in zip(names, operands, strict=True):
            if name.startswith("c"):
                tensors.append(
                    numpy_helper.from_array(
                        np.asarray(operand, "i8" if op in MOVING else kind), name
                    )
                )
        nodes.append(helper.make_node(op, names, [f"v{k + 1}"], **attributes))
    ends = [
        helper.make_tensor_value_info(
            f"v{k}", helper.np_dtype_to_tensor_dtype(np.dtype(kind)), [batch, n]
        )
        for k, n in ((0, 3), (len(steps), None))
    ]
    model = helper.make_model(helper.make_graph(nodes, "test", ends[:1], ends[1:], tensors))
    onnx.save(model, path)
    return model


def test_every_supported_operation_against_the_reference_runtime(tmp_path):
    steps = [
        ("Sub", [None, RNG.random(3)], {}),
        ("Div", [None, 1 + RNG.random((1, 3))], {}),
        ("Reshape", [None, [0, 1, -1]], {}),
        ("Flatten", [None], {}),
        (
            "Gemm",
            [None, RNG.normal(size=(5, 3)), RNG.random(5)],
            {"transB": 1, "alpha": 2.0, "beta": 0.5},
        ),
        ("Relu", [None], {}),
        ("Relu", [None], {}),
        ("Sub", [0.3, None], {}),
        ("Identity", [None], {}),
        ("MatMul", [None, RNG.normal(size=(5, 2))], {}),
        ("Add", [RNG.random(2), None], {}),
        ("Mul", [RNG.normal(size=2), None], {}),
        ("Relu", [None], {}),
    ]
    (expected,) = ReferenceEvaluator(model_of(tmp_path / "m.onnx", steps)).run(None, {"v0": X})
    assert expected.any()
    assert read(tmp_path / "m.onnx").forward(X) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([("Elu", [None], {})], "Elu is not supported"),
        ([("Sigmoid", [None], {}), ("Sigmoid", [None], {})], "hidden sigmoid"),
        ([("Tanh", [None], {}), ("Relu", [None], {})], "hidden tanh"),
        ([("BatchNormalization", [None, *np.ones((4, 3))], {"training_mode": 1})], "left on"),
        ([("Slice", [None, [2], [1], [1]], {})], "drops or mixes"),
        ([("Mul", [np.ones((9999, 1)), np.ones(9999)], {})], "the result of a Mul holds"),
        ([("Cast", [None], {"to": onnx.TensorProto.INT32})], "Cast"),
        ([("Cast", [None], {"to": onnx.TensorProto.FLOAT16})], "type float16"),
        ([("Add", [None, np.ones(3)], {"axis": 0})], "attribute axis"),
        ([("Div", [1.0, None], {})], "divides by a value that depends"),
        ([("Div", [None, 0.0], {})], "divides by zero"),
        ([("Add", [None, np.ones((3, 1))], {})], r"shape \(3, 1\)"),
        ([("Reshape", [None, [-1, 1]], {}), ("MatMul", [None, np.ones((3, 1))], {})], "flatten it"),
        ([("MatMul", [None, np.full((3, 1), np.nan)], {})], "NaN"),
    ],
)
def test_other_operations_are_refused_by_name(steps, cause, tmp_path):
    model_of(tmp_path / "m.onnx", steps)
    with pytest.raises(opfcert.InputError, match=cause):
        read(tmp_path / "m.onnx")


LOW, HIGH = np.array([-0.2, -np.inf, 0.1, -3e38, -2e7]), np.array([0.3, 0.1, np.inf, 5e8, 0.2])


@pytest.mark.parametrize("batch", ["n", -1, 7])
@pytest.mark.parametrize(
    "steps",
    [
        [("Clip", [None, -0.2, 0.4], {})],
        [("Clip", [None, "", 0.1], {}), ("Neg", [None], {})],
        [("Max", [None, LOW], {}), ("Min", [HIGH, None, 0.25], {})],
        [("LeakyRelu", [None], {"alpha": 0.3}), ("MatMul", [None, RNG.normal(size=(5, 2))], {})],
        [("PRelu", [None, [0.0, 0.2, -0.5, 1.0, 2.0]], {}), ("Dropout", [None], {})],
        [("BatchNormalization", [None, *0.1 + RNG.random((4, 5))], {}), ("Relu", [None], {})],
        [
            ("Relu", [None], {}),
            ("BatchNormalization", [None, *RNG.random((4, 5))], {"epsilon": 0.1}),
        ],
        [
            ("Unsqueeze", [None, [2]], {}),
            ("Slice", [None, [4], [0], [1], [-2]], {}),
            ("Squeeze", [None, [2]], {}),
        ],
        [
            ("Sigmoid", [None], {}),
            ("Mul", [None, -RNG.random(5)], {}),
            ("Gather", [None, [3, 0]], {"axis": 1}),
        ],
        [("Tanh", [None], {}), ("Add", [None, 1.0], {}), ("Clip", [None, 0.0, 2.0], {})],
    ],
    ids=lambda steps: "-".join(step[0] for step in steps),
)
def test_activations_and_slices_against_the_reference_runtime(steps, batch, tmp_path):
    first = ("Gemm", [None, np.random.default_rng(1).normal(size=(3, 5)), np.full(5, -0.2)], {})
    model = model_of(tmp_path / "m.onnx", [first, *steps], batch=batch)
    (expected,) = ReferenceEvaluator(model).run(None, {"v0": X})
    assert read(tmp_path / "m.onnx").forward(X) == pytest.approx(expected, abs=1e-5)


def test_a_product_of_constants_and_a_constant_in_another_file(tmp_path):
    weight, mask = RNG.normal(size=(2, 3, 2)).astype("f4")
    nodes = [
        helper.make_node("Constant", [], ["mask"], value=numpy_helper.from_array(mask, "mask")),
        helper.make_node("Mul", ["weight", "mask"], ["pruned"]),
        helper.make_node("MatMul", ["x", "pruned"], ["y"]),
    ]
    x, y = ([helper.make_tensor_value_info(n, 1, ["n", k])] for n, k in (("x", 3), ("y", 2)))
    graph = helper.make_graph(nodes, "test", x, y, [numpy_helper.from_array(weight, "weight")])
    apart = {"save_as_external_data": True, "size_threshold": 0, "convert_attribute": True}
    onnx.save(helper.make_model(graph), tmp_path / "m.onnx", location="m.data", **apart)
    assert read(tmp_path / "m.onnx").forward(X) == pytest.approx(X @ (weight * mask), abs=1e-6)


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_scikit_learn_against_its_own_prediction(tmp_path):
    from skl2onnx import to_onnx
    from sklearn.neural_network import MLPRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    pipeline = make_pipeline(
        StandardScaler(), MLPRegressor(hidden_layer_sizes=(6, 5), max_iter=5, random_state=0)
    )
    pipeline.fit(X, X[:, :2])
    onnx.save(to_onnx(pipeline, X), tmp_path / "m.onnx")
    assert read(tmp_path / "m.onnx").forward(X) == pytest.approx(pipeline.predict(X), abs=1e-5)


@pytest.mark.parametrize("name", ["torch_script", "torch_dynamo", "torch_any_batch", "keras"])
def test_exports_against_their_frameworks_own_outputs(name):
    """data/onnx/make.py wrote both, so that the tests need neither PyTorch nor tf2onnx."""
    known = json.loads((EXPORTS / "outputs.json").read_text())
    found = read(EXPORTS / f"{name}.onnx").forward(np.array(known["inputs"]))
    assert found == pytest.approx(np.array(known[name]), abs=1e-5)


def test_our_export_runs_in_the_reference_runtime(tmp_path):
    grid, network = (
        opfcert.load_case("case9", paper_conventions=True),
        tiny.random_network(0, [3, 4, 2]),
    )
    opfcert.save_network(network, tmp_path / "m.onnx", grid)
    loads = grid.load_mw * (0.6 + 0.4 * X.astype(float))
    (found,) = ReferenceEvaluator(str(tmp_path / "m.onnx")).run(None, {"load_mw": loads})
    assert found == pytest.approx(opfcert.predict(grid, network, loads)[:, 1:])


@pytest.mark.parametrize(("kind", "name"), [("f2", "float16"), ("i4", "int32"), ("u1", "uint8")])
def test_other_types_are_refused(kind, name, tmp_path):
    model_of(tmp_path / "m.onnx", [("MatMul", [None, np.ones((3, 2))], {})], kind)
    with pytest.raises(opfcert.InputError, match=f"type {name}"):
        read(tmp_path / "m.onnx")


def test_the_runtime_confirms_or_refutes_our_reading(tmp_path, monkeypatch):
    steps = [("MatMul", [None, RNG.normal(size=(3, 2))], {}), ("Add", [None, [1e-3, 0]], {})]
    model_of(path := tmp_path / "m.onnx", steps)
    network = opfcert.load_network(
        path, opfcert.load_case("case9", paper_conventions=True), inputs="pu", outputs="pu"
    )
    comparison = opfcert.certify("case9", network, paper_conventions=True, metrics="gen").network[
        "comparison"
    ]
    assert "onnx.reference" in comparison["evaluator"] and comparison["inputs"] > 20
    monkeypatch.setattr("opfcert.formats.networks.values.Values.__add__", lambda x, _: x)
    with pytest.raises(opfcert.InputError, match="for output 1 where we compute"):
        read(path)
