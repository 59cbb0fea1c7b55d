"""Write a network as ONNX, in float64, from loads in MW to dispatch in MW."""

from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from opfcert.errors import InputError
from opfcert.formats.files import PathLike, write_atomic
from opfcert.networks.network import Network, Scale
from opfcert.power.grid import Grid


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def _name(self, operand: Any) -> str:
        if not isinstance(operand, str):
            name = f"constant{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(np.asarray(operand), name))
            return name
        return operand

    def __call__(self, op: str, *operands: Any, name: str = "", **options: Any) -> str:
        """The name of the result. An operand is such a name, or a constant."""
        name = name or f"value{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, [*map(self._name, operands)], [name], **options))
        return name

    def file(self, first: Any, results: list[Any]) -> bytes:
        """The model with this input and these results."""
        graph = helper.make_graph(self.nodes, "opfcert", [first], results, self.constants)
        opsets = [helper.make_opsetid("", 17)]
        model = helper.make_model(
            graph, producer_name="opfcert", opset_imports=opsets, ir_version=8
        )
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())

    def total(self, value: str, axis: int = 1, keepdims: int = 1) -> str:
        return self("ReduceSum", value, np.array([axis]), keepdims=keepdims)

    def clip(self, value: str, low: Any, high: Any) -> str:
        return self("Min", self("Max", value, low), high)


def _proportional(do: Graph, p: str, demand: str, grid: Grid) -> str:
    shortfall = do("Sub", demand, do.total(p))
    way = do("Sub", do("Where", do("Greater", shortfall, 0.0), grid.gen_max, grid.gen_min), p)
    return do("Add", p, do("Mul", do("Div", shortfall, do.total(way)), way))


def _shifted(do: Graph, p: str, demand: str, grid: Grid) -> str:
    """The total is straight between the kinks next to the demand, so s lies on that line."""
    limits = (grid.gen_min, grid.gen_max)
    far = 1e300
    kinks = do("Concat", *(do("Sub", limit, p) for limit in limits), axis=1)
    moved = do("Add", do("Unsqueeze", kinks, np.array([2])), do("Unsqueeze", p, np.array([1])))
    missing = do("Sub", demand, do.total(do.clip(moved, *limits), 2, 0))
    short = do("Greater", missing, 0.0)
    left = do("ReduceMax", do("Where", short, kinks, -far), axes=[1])
    right = do("ReduceMin", do("Where", short, far, kinks), axes=[1])
    low, high = (do.clip(do("Add", p, end), *limits) for end in (left, right))
    rise = do("Max", do.total(do("Sub", high, low)), 1e-300)
    share = do.clip(do("Div", do("Sub", demand, do.total(low)), rise), 0.0, 1.0)
    dispatch = do("Add", low, do("Mul", share, do("Sub", high, low)))
    rest = do("Sub", demand, do.total(dispatch))
    return do("Add", dispatch, do("Mul", rest, 1.0 * (np.arange(grid.n_gen) == grid.slack)))


def _outputs(do: Graph, network: Network, inputs: Scale, outputs: Scale, name: str) -> None:
    value = do(
        "Div", do("Sub", "load_mw", inputs.offset.astype(float)), inputs.factor.astype(float)
    )
    for k, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        value = do("Gemm", do("Relu", value) if k else value, weight, bias)
    tail = network.tail
    if tail is not None:
        value = do("Gemm", do("Where", tail.curved, do("Sigmoid", value), value), *tail[1:])
    elif network.squash is not None:
        value = do("Sigmoid", value)
        outputs = outputs.around(network.squash)
    do(
        "Add",
        do("Mul", value, outputs.factor.astype(float)),
        outputs.offset.astype(float),
        name=name,
    )


def write_onnx(
    network: Network, path: PathLike, grid: Grid | None = None, gens: np.ndarray | None = None
) -> None:
    """A repair needs the grid, and the generator of each output. The file then has two results."""
    inputs = network.inputs
    outputs = network.outputs
    do = Graph()
    if isinstance(inputs, str) or isinstance(outputs, str):
        raise InputError(
            "this network's scaling is given by name, so saving it as ONNX needs its grid"
        )
    if network.repair and grid is None:
        raise InputError(
            "this network's repair rests on the generators' limits, so saving it as ONNX needs "
            "its grid"
        )
    scales = inputs.around(network.input_scaler), outputs.around(network.output_scaler)
    sizes = {"load_mw": network.sizes[0], "dispatch_mw": network.n_outputs}
    _outputs(do, network, *scales, "unrepaired_mw" if network.repair else "dispatch_mw")
    if network.repair and grid is not None and gens is not None:
        placed = np.eye(grid.n_gen)[gens]
        p = do("Gemm", "unrepaired_mw", placed, grid.gen_min * ~placed.any(axis=0))
        demand = do("Add", do.total("load_mw"), float(grid.shunt_mw.sum()))
        repair = _proportional if network.repair == "proportional" else _shifted
        do("Identity", repair(do, p, demand, grid), name="dispatch_mw")
        sizes |= {"dispatch_mw": grid.n_gen, "unrepaired_mw": network.n_outputs}
    first, *results = (
        helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, ["batch", size])
        for name, size in sizes.items()
    )
    write_atomic(path, do.file(first, results))
