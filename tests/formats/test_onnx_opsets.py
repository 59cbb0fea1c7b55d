"""Each supported operator, written as each opset defines it, against plain NumPy."""

from typing import NamedTuple

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import opfcert
from opfcert.formats.networks import onnx_operations

RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(6, 4)).astype("f4"), RNG.normal(size=(4, 3)).astype("f4")
A, B, C, D = (0.5 + RNG.random((4, 4))).astype("f4")
NEWEST = onnx.defs.onnx_opset_version()


class Graph:
    """Its methods add a node and return its result's name. Arrays become initializers."""

    def __init__(self, opset):
        self.opset, self.nodes, self.tensors = opset, [], []

    def name_of(self, operand):
        if isinstance(operand, str):
            return operand
        array = np.asarray(operand)
        array = array.astype("f4") if array.dtype == float else array
        self.tensors.append(numpy_helper.from_array(array, f"c{len(self.tensors)}"))
        return self.tensors[-1].name

    def __call__(self, op, *operands, outputs=1, **options):
        names = [f"v{len(self.nodes)}_{k}" for k in range(outputs)]
        self.nodes.append(helper.make_node(op, [*map(self.name_of, operands)], names, **options))
        return names[0]

    def since(self, opset, op, data, **values):
        """These values were attributes, and are operands from this opset on."""
        if self.opset >= opset:
            return self(op, data, *("" if value is None else value for value in values.values()))
        return self(
            op, data, **{name: value for name, value in values.items() if value is not None}
        )


class Use(NamedTuple):
    build: object
    expected: np.ndarray
    since: int = 9


def squeezed(g, axes):
    return g.since(13, "Squeeze", g.since(13, "Unsqueeze", "x", axes=axes), axes=axes)


def viewed(g):
    """What PyTorch writes for x.view(x.size(0), -1)."""
    size = g.since(13, "Unsqueeze", g("Gather", g("Shape", "x"), 0, axis=0), axes=[0])
    return g("Reshape", "x", g("Concat", size, [-1], axis=0))


def constant(g, array):
    return g("Constant", value=numpy_helper.from_array(array))


def by_constant(make):
    return lambda g: g("Mul", "x", make(g))


def halves(g):
    sizes = ([[3, 1]], {}) if g.opset >= 13 else ([], {"split": [3, 1]})
    return g("Split", "x", *sizes[0], outputs=2, axis=1, **sizes[1]).replace("_0", "_1")


def mask(g):
    return g("Not", g("Equal", [0, 1, 0, 1], 1))


def across(g, move):
    """These operators pick along the first axis."""
    return g("Transpose", move(g("Transpose", "x")))


USES = {
    "MatMul": Use(lambda g: g("MatMul", "x", W), X @ W),
    "Gemm": Use(
        lambda g: g("Gemm", "x", W.T, A[:3], transB=1, alpha=2.0, beta=0.5), 2 * X @ W + A[:3] / 2
    ),
    "Gemm without C": Use(lambda g: g("Gemm", "x", W), X @ W, 11),
    "Gemm with an empty C": Use(lambda g: g("Gemm", "x", W, ""), X @ W, 11),
    "Add": Use(lambda g: g("Add", A, "x"), A + X),
    "Sub": Use(lambda g: g("Sub", A, "x"), A - X),
    "Mul": Use(lambda g: g("Mul", "x", A), X * A),
    "Div": Use(lambda g: g("Div", "x", A), X / A),
    "Neg": Use(lambda g: g("Neg", "x"), -X),
    "Relu": Use(lambda g: g("Relu", "x"), np.maximum(X, 0)),
    "LeakyRelu": Use(lambda g: g("LeakyRelu", "x", alpha=0.3), np.maximum(X, 0.3 * X)),
    "LeakyRelu by default": Use(lambda g: g("LeakyRelu", "x"), np.maximum(X, 0.01 * X)),
    "PRelu": Use(lambda g: g("PRelu", "x", A), np.where(X > 0, X, A * X)),
    "PRelu with one slope": Use(lambda g: g("PRelu", "x", [0.2]), np.maximum(X, 0.2 * X)),
    "Min": Use(lambda g: g("Min", "x", A, B), np.minimum(X, np.minimum(A, B))),
    "Max": Use(lambda g: g("Max", -A, "x"), np.maximum(X, -A)),
    "Clip": Use(lambda g: g.since(11, "Clip", "x", min=-0.5, max=0.25), X.clip(-0.5, 0.25)),
    "Clip above": Use(lambda g: g.since(11, "Clip", "x", min=None, max=0.25), np.minimum(X, 0.25)),
    "Clip below": Use(lambda g: g.since(11, "Clip", "x", min=0.25), np.maximum(X, 0.25)),
    "Sigmoid": Use(lambda g: g("Sigmoid", "x"), 1 / (1 + np.exp(-X))),
    "Tanh": Use(lambda g: g("Tanh", "x"), np.tanh(X)),
    "BatchNormalization": Use(
        lambda g: g("BatchNormalization", "x", A, B, C, D), (X - C) / np.sqrt(D + 1e-5) * A + B
    ),
    "BatchNormalization with options": Use(
        lambda g: g("BatchNormalization", "x", A, B, C, D, epsilon=0.1, momentum=0.5),
        (X - C) / np.sqrt(D + 0.1) * A + B,
    ),
    "Identity": Use(lambda g: g("Identity", "x"), X),
    "Cast": Use(lambda g: g("Cast", g("Cast", "x", to=11), to=1), X),
    "Dropout": Use(lambda g: g.since(12, "Dropout", "x", ratio=0.5), X),
    "Dropout with its mask": Use(lambda g: g("Dropout", "x", outputs=2), X),
    "Dropout switched off": Use(lambda g: g("Dropout", "x", 0.5, False, seed=1), X, 12),
    "Flatten": Use(lambda g: g("Flatten", g("Reshape", "x", [-1, 2, 2])), X),
    "Flatten from the end": Use(lambda g: g("Flatten", "x", axis=-1), X, 11),
    "Reshape": Use(lambda g: g("Reshape", g("Reshape", "x", [0, 2, 2]), [0, -1]), X),
    "Reshape with allowzero": Use(lambda g: g("Reshape", "x", [-1, 4], allowzero=1), X, 14),
    "Squeeze and Unsqueeze": Use(lambda g: squeezed(g, [1]), X),
    "Squeeze two axes": Use(lambda g: squeezed(g, [1, 3]), X),
    "Squeeze from the end": Use(lambda g: squeezed(g, [-1]), X, 11),
    "Squeeze in any order": Use(lambda g: squeezed(g, [3, 1]), X, 11),
    "Squeeze two from the end": Use(lambda g: squeezed(g, [-3, -1]), X, 11),
    "Slice": Use(lambda g: g.since(10, "Slice", "x", starts=[1], ends=[99], axes=[1]), X[:, 1:]),
    "Slice of all axes": Use(
        lambda g: g.since(10, "Slice", "x", starts=[0, 0], ends=[2**62, -1]), X[:, :-1]
    ),
    "Slice backward": Use(lambda g: g("Slice", "x", [3], [0], [1], [-2]), X[:, 3:0:-2], 10),
    "Gather": Use(lambda g: g("Gather", "x", [3, 0, 3], axis=1), X[:, [3, 0, 3]]),
    "Gather from the end": Use(lambda g: g("Gather", "x", [-1, 0], axis=-1), X[:, [3, 0]], 11),
    "Shape and Concat": Use(viewed, X),
    "Shape in part": Use(
        lambda g: g("Reshape", "x", g("Concat", g("Shape", "x", end=1), [-1], axis=0)), X, 15
    ),
    "Constant": Use(by_constant(lambda g: constant(g, A)), X * A),
    "Constant as floats": Use(
        by_constant(lambda g: g("Constant", value_floats=A.tolist())), X * A, 12
    ),
    "Constant as ints": Use(lambda g: g("Reshape", "x", g("Constant", value_ints=[-1, 4])), X, 12),
    "Transpose": Use(lambda g: g("MatMul", "x", g("Transpose", W.T)), X @ W),
    "Pow, Sqrt and Reciprocal": Use(
        by_constant(lambda g: g("Reciprocal", g("Sqrt", g("Pow", A, 3.0)))), X * A**-1.5
    ),
    "constants that are computed": Use(
        by_constant(lambda g: g("Div", g("Sub", g("Add", A, B), g("Neg", C)), g("Mul", A, D))),
        X * (A + B + C) / (A * D),
    ),
    "constants that are moved": Use(
        by_constant(
            lambda g: g.since(
                13,
                "Squeeze",
                g.since(
                    10,
                    "Slice",
                    g("Cast", g("Identity", np.stack([A, B])), to=1),
                    starts=[1],
                    ends=[2],
                ),
                axes=[0],
            )
        ),
        X * B,
    ),
    "Abs": Use(lambda g: g("Abs", "x"), np.abs(X)),
    "Sum": Use(lambda g: g("Sum", "x", g("Relu", "x"), A), X + np.maximum(X, 0) + A),
    "ReduceSum": Use(lambda g: g.since(13, "ReduceSum", "x", axes=[1]), X.sum(1, keepdims=True)),
    "ReduceMean": Use(lambda g: g.since(18, "ReduceMean", "x", axes=[1]), X.mean(1, keepdims=True)),
    "Split": Use(halves, X[:, 3:]),
    "Concat": Use(lambda g: g("Concat", g("Relu", "x"), "x", axis=1), np.hstack([X.clip(0), X])),
    "an empty part": Use(
        lambda g: g("Concat", "x", g("Relu", g("Slice", "x", [0], [0], [1])), axis=1), X, 10
    ),
    "Expand": Use(lambda g: g("Expand", g("Gather", "x", [1], axis=1), [1, 3]), X[:, [1, 1, 1]]),
    "Where": Use(lambda g: g("Where", mask(g), "x", A), np.where([1, 0, 1, 0], X, A), 11),
    "GatherND": Use(
        lambda g: across(g, lambda t: g("GatherND", t, g("Transpose", g("NonZero", mask(g))))),
        X[:, ::2],
        11,
    ),
    "ScatterND": Use(
        lambda g: across(
            g, lambda t: g("ScatterND", t, [[2]], g("Gather", t, g("Range", 0, 1, 1)))
        ),
        X[:, [0, 1, 0, 3]],
        11,
    ),
    "ConstantOfShape": Use(lambda g: g("Add", "x", g("ConstantOfShape", [4])), X),
    "a product of constants": Use(lambda g: g("MatMul", "x", g("MatMul", W, W.T)), X @ W @ W.T),
}


def built(use, opset):
    graph = Graph(opset)
    last = use.build(graph)
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["n", array.shape[1]])
        for name, array in (("x", X), (last, use.expected))
    )
    whole = helper.make_graph(graph.nodes, "test", [x], [y], graph.tensors)
    return helper.make_model(whole, opset_imports=[helper.make_opsetid("", opset)])


def test_every_supported_operator_is_used():
    used = {node.op_type for use in USES.values() for node in built(use, NEWEST).graph.node}
    supported = {*onnx_operations._ATTRIBUTES, *onnx_operations.FOLDED, "Shape"}
    assert used == supported - {"Scaler"}  # which has one definition, in a domain of its own


@pytest.mark.parametrize("name", USES)
def test_a_model_reads_the_same_at_every_opset(name, tmp_path):
    use, fingerprints = USES[name], set()
    for opset in range(use.since, NEWEST + 1):
        onnx.checker.check_model(model := built(use, opset), full_check=True)
        onnx.save(model, tmp_path / f"{opset}.onnx")
        network = opfcert.load_network(tmp_path / f"{opset}.onnx", inputs="mw", outputs="mw")
        assert network.forward(X) == pytest.approx(use.expected, abs=1e-5), opset
        fingerprints.add(network.fingerprint)
    assert len(fingerprints) == 1


@pytest.mark.parametrize("opset", [9, 13])
def test_batch_normalisation_with_its_training_outputs_is_refused(opset, tmp_path):
    use = Use(lambda g: g("BatchNormalization", "x", A, B, C, D, outputs=5), X)
    onnx.save(built(use, opset), tmp_path / "m.onnx")
    with pytest.raises(opfcert.InputError, match="left on as for training"):
        opfcert.load_network(tmp_path / "m.onnx", inputs="mw", outputs="mw")
