"""ONNX graphs for the tests, by hand or at random."""

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator


class Graph:
    def __init__(self, seed, width=3, kind=np.float64):
        self.kind = kind
        self.rng, self.nodes, self.constants, self.width = (
            np.random.default_rng(seed),
            [],
            [],
            width,
        )

    def __call__(self, op, *operands, results=1, **options):
        names = [
            o if isinstance(o, str) else f"c{len(self.nodes)}_{k}" for k, o in enumerate(operands)
        ]
        given = zip(operands, names, strict=True)
        self.constants += [
            numpy_helper.from_array(self._typed(o), n) for o, n in given if o is not n
        ]
        outputs = [f"v{len(self.nodes)}_{k}" for k in range(results)]
        self.nodes.append(helper.make_node(op, names, outputs, **options))
        return outputs[0] if results == 1 else outputs

    def _typed(self, constant):
        array = np.array(constant)
        return array.astype(self.kind) if array.dtype == float else array

    def dense(self, value, inputs, outputs):
        weight = self.rng.normal(size=(inputs, outputs)) / np.sqrt(inputs)
        return self("Gemm", value, weight, self.rng.normal(0, 0.3, outputs))

    def saved(self, path, batch="n", **results):
        nodes = [*self.nodes, *(helper.make_node("Identity", [v], [n]) for n, v in results.items())]
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(self.kind))
        first, *rest = (
            helper.make_tensor_value_info(name, kind, [batch, width])
            for name, width in [("x", self.width), *((name, None) for name in results)]
        )
        onnx.save(
            helper.make_model(helper.make_graph(nodes, "g", [first], rest, self.constants)), path
        )
        return lambda x: ReferenceEvaluator(str(path)).run(None, {"x": x.astype(self.kind)})


def random_graph(seed, width, steps, kind=np.float64):
    """Each step joins earlier values in a random way. Each value has the width of the input."""
    do, values = Graph(seed, width, kind), ["x"]
    mask = np.arange(width) % 2 == 0
    joins = [
        lambda a, b: do("Add", do("Relu", do.dense(a, width, width)), b),
        lambda a, b: do.dense(
            do("Concat", do("LeakyRelu", a, alpha=0.2), b, axis=1), 2 * width, width
        ),
        lambda a, b: do("Max", do.dense(a, width, width), b),
        lambda a, b: do("Sub", do("Abs", a), do("ReduceSum", b, [1])),
        lambda a, b: do("Where", mask, do("Clip", do.dense(a, width, width), -0.2, 0.4), b),
        lambda a, b: do(
            "Sum",
            *do("Split", do("Concat", a, do("Relu", b), axis=1), results=2, axis=1, num_outputs=2),
        ),
    ]
    for _ in range(steps):
        values.append(joins[do.rng.integers(len(joins))](values[-1], str(do.rng.choice(values))))
    last = do.dense(values[-1], width, width)
    endings = [
        last,
        do("Where", mask, do("Sigmoid", last), "x"),
        do("Add", do("Tanh", last), values[1]),
    ]
    return do, endings[seed % 3]
