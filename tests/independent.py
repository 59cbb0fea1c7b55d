"""Second opinions that share no code with the engine: PYPOWER, and ONNX's own evaluator."""

import copy

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from pypower.api import ppoption, rundcpf

from opfcert.formats.grids.cases import read_tables


def in_paper_conventions(name):
    case = {
        k: np.array(v, float) for k, v in read_tables(name).items() if k not in ("version", "areas")
    }
    kept = case["gen"][:, 8] > 0
    case["gen"] = np.pad(case["gen"][kept], ((0, 0), (0, 21 - case["gen"].shape[1])))
    case["gencost"] = case["gencost"][kept]
    case["gen"][:, 9] = case["bus"][:, 4] = case["branch"][:, 9] = case["gencost"][:, [4, 6]] = 0
    case["branch"][:, 11:13] = -360, 360
    return case | {"version": "2", "baseMVA": case["baseMVA"].item()}


def least_room_mw(case, load_mw, outputs_mw):
    """Under any limit, in PYPOWER's power flow. The first generator takes up the balance."""
    at = copy.deepcopy(case)
    bus, gen = at["bus"], at["gen"].astype(float)
    bus[:, 1] = np.where(bus[:, 0] == gen[0, 0], 3, np.minimum(bus[:, 1], 2))
    bus[bus[:, 2] != 0, 2], gen[1:, 1] = load_mw, outputs_mw
    solved, success = rundcpf(at | {"gen": gen}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    gen, branch = solved["gen"], solved["branch"][solved["branch"][:, 5] > 0]
    rooms = gen[:, 1] - gen[:, 9], gen[:, 8] - gen[:, 1], branch[:, 5] - np.abs(branch[:, 13])
    return np.concatenate(rooms).min()


def in_float32(path, load_mw):
    """The outputs of an exported model, with its constants and inputs cast to float32."""
    model = onnx.load(path)
    for tensor in model.graph.initializer:
        single = numpy_helper.to_array(tensor).astype(np.float32)
        tensor.CopyFrom(numpy_helper.from_array(single, tensor.name))
    (outputs,) = ReferenceEvaluator(model).run(None, {"load_mw": load_mw.astype(np.float32)})
    assert outputs.dtype == np.float32
    return outputs.astype(float)
