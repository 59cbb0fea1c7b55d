"""Write a network as ONNX, in float64, from loads in MW to dispatch in MW."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

from opfcert.errors import InputError
from opfcert.formats.files import PathLike, write_atomic
from opfcert.networks.network import Network, Scale


def write_onnx(network: Network, path: PathLike) -> None:
    inputs, outputs = network.inputs, network.outputs
    if not (isinstance(inputs, Scale) and isinstance(outputs, Scale)):
        raise InputError(
            "this network's scaling is given by name, so saving it as ONNX needs its grid"
        )
    inputs, outputs = inputs.around(network.input_scaler), outputs.around(network.output_scaler)
    steps: list[tuple[str, list[np.ndarray]]] = [("Sub", [inputs.offset]), ("Div", [inputs.factor])]
    for weight, bias in zip(network.weights, network.biases, strict=True):
        steps += [("Gemm", [weight, bias]), ("Relu", [])]
    steps[-1:] = [("Sigmoid", [])] if network.squash else []
    outputs = outputs.around(network.squash)
    steps += [("Mul", [outputs.factor]), ("Add", [outputs.offset])]

    names = ["load_mw", *(f"value{k}" for k in range(1, len(steps))), "dispatch_mw"]
    nodes, tensors = [], []
    for k, (op, arrays) in enumerate(steps):
        constants = [
            numpy_helper.from_array(a.astype(float), f"{op}{k}_{i}") for i, a in enumerate(arrays)
        ]
        nodes.append(helper.make_node(op, [names[k], *(c.name for c in constants)], [names[k + 1]]))
        tensors += constants
    first, last = (
        helper.make_tensor_value_info(
            names[k], onnx.TensorProto.DOUBLE, ["batch", network.sizes[k]]
        )
        for k in (0, -1)
    )
    graph = helper.make_graph(nodes, "opfcert", [first], [last], tensors)
    opsets = [helper.make_opsetid("", 17)]
    model = helper.make_model(graph, producer_name="opfcert", opset_imports=opsets, ir_version=8)
    onnx.checker.check_model(model)
    write_atomic(path, model.SerializeToString())
