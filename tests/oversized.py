"""Small files that would take a reader too much memory or time, each with its refusal.

As a program it writes them to a folder, and gives each to the command under a cap on both.
"""

import io
import json
import resource
import zipfile
import zlib
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import h5py
import numpy as np
import onnx
from onnx import helper, numpy_helper
from safetensors.numpy import save_file
from scipy.io import savemat

import opfcert
import tiny
from opfcert.cli import main

MEMORY = 3_072_000_000
SECONDS = 30  # of the processor, for each file: only a guard against a hang
CASE = tiny.as_matlab(tiny.two_bus())


def zeros(*shape):
    return np.zeros(shape, "f4")


def text(make):
    return lambda path: path.write_text(make())


def arrays(make):
    return lambda path: (
        save_file(make(), path) if "safe" in path.suffix else np.savez(path, **make())
    )


def masked(weight, mask):
    return arrays(lambda: {"0.weight_orig": zeros(*weight), "0.weight_mask": zeros(*mask)})


def graph(steps, shape=("n", 1), **constants):
    """In a step, "v" stands for the last step's result."""

    def save(path):
        nodes = [
            helper.make_node(op, [f"v{k}" if n == "v" else n for n in names], [f"v{k + 1}"], **more)
            for k, (op, names, more) in enumerate(steps)
        ]
        ends = [helper.make_tensor_value_info(n, 1, shape) for n in ("v0", f"v{len(steps)}")]
        tensors = [numpy_helper.from_array(array, name) for name, array in constants.items()]
        onnx.save(
            helper.make_model(helper.make_graph(nodes, "g", ends[:1], ends[1:], tensors)), path
        )

    return save


def keras_file(units=1, link=False):
    def save(path):
        dense = {"name": "d", "units": units, "activation": "linear", "use_bias": False}
        layers = [{"class_name": "Dense", "config": dense | {"batch_shape": [None, 1]}}]
        with h5py.File(path, "w") as file:
            config = {"class_name": "Sequential", "config": {"name": "m", "layers": layers}}
            file.attrs["model_config"] = json.dumps(config)
            file["model_weights/d/kernel"] = zeros(1, 1)
            file["model_weights/d"].attrs["weight_names"] = ["kernel"]
            if link:
                file["model_weights/d/again"] = file["model_weights"]

    return save


def packed_mat(path):
    savemat(path, {})
    packer = zlib.compressobj(1)
    body = b"".join(packer.compress(bytes(2**20)) for _ in range(300)) + packer.flush()
    path.write_bytes(path.read_bytes() + np.array([15, len(body)], "u4").tobytes() + body)


def many_members(path):
    with zipfile.ZipFile(path, "w") as archive:
        for k in range(30_000):
            archive.writestr(f"{k}.weight.npy", b"")


def case_with(**tables):
    return lambda path: savemat(path, {"mpc": tiny.two_bus() | tables}, do_compression=True)


def long_description(path):
    data = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), metrics="gen").to_dict()
    data["domain"]["description"] = "the limits in " + "; the inequalities in x" * 50_000 + "\n"
    path.write_text(json.dumps(data))


WIDE_AND_NARROW = {"up": zeros(1, 5000), "down": zeros(5000, 1)}
THROUGH_BOTH = [("MatMul", ["v", "down"], {}), ("MatMul", ["v", "up"], {})]
# By the file's name: how to make it, and what the refusal says.
NETWORKS = {
    "mask.npz": (masked((40_000, 1), (1, 40_000)), "and its mask (1, 40000)"),
    "other_mask.npz": (masked((4, 3), (5, 2)), "and its mask (5, 2)"),
    "deep.safetensors": (
        arrays(lambda: {f"{k}.weight": zeros(3, 3) for k in range(60_000)}),
        "60000 arrays",
    ),
    "less_deep.safetensors": (
        arrays(lambda: {f"{k}.weight": zeros(3, 3) for k in range(19_000)}),
        "it has 19000 layers",
    ),
    "orders.safetensors": (
        arrays(
            lambda: (
                {f"{stem}{k}.weight": zeros(3, 3) for stem in "abcde" for k in range(12)}
                | {"last.weight": zeros(7, 7)}
            )
        ),
        "too many possible orders",
    ),
    "digits.npz": (arrays(lambda: {"9" * 5000 + ".weight": zeros(1, 1)}), "it has 1 layers"),
    "members.npz": (many_members, "30000 members"),
    "nodes.onnx": (graph([("Neg", ["v"], {})] * 30_000), "30000 operations"),
    "folding.onnx": (graph(THROUGH_BOTH * 5000, ("n", 5000), **WIDE_AND_NARROW), "folding"),
    "batch.onnx": (graph([("MatMul", ["v", "up"], {})], (10**7, 1), **WIDE_AND_NARROW), "a MatMul"),
    "doubling.onnx": (
        graph(
            [("Neg", ["up"], {})] + [("Concat", ["v", "v"], {"axis": 0})] * 40, **WIDE_AND_NARROW
        ),
        "the result of a Concat",
    ),
    "gather.onnx": (
        graph([("Gather", ["up", "rows"], {})], rows=np.zeros(10**6, "i8"), **WIDE_AND_NARROW),
        "the result of a Gather",
    ),
    "kept.onnx": (
        graph([("Mul", ["up", "down"], {})] + [("Neg", ["v"], {})] * 999, **WIDE_AND_NARROW),
        "give over",
    ),
    "units.h5": (keras_file(units=10**10), "10000000000 units"),
    "links.h5": (keras_file(link=True), "linked from two places"),
}
CASES = {
    "blanks.m": (text(lambda: CASE + "x = 1" + " " * 10**6 + "y;"), "might change the tables"),
    "header.m": (text(lambda: "function" + " " * 10**6 + "1"), "holds no MATPOWER case"),
    "digits.m": (text(lambda: f"mpc.bus = [{'1' * 10**6} x];"), "not a number"),
    "brackets.m": (text(lambda: CASE + f"[a] = idx_bus{'(' * 9999}{')' * 9999};"), "might change"),
    "statements.m": (text(lambda: CASE + "".join(f"a{k}=1;" for k in range(10**5))), "statements"),
    "marks.m": (text(lambda: ";" * 10**7), "lines and marks"),
    "numbers.m": (text(lambda: f"mpc.bus = [{'1 ' * 5_000_000}];"), "numbers and words"),
    "marks.py": (text(lambda: f"x = [{'1,' * 5_000_000}]"), "lines and marks"),
    "nested.py": (text(lambda: f"x = {'-' * 10**6}1"), "not a Python file"),
    "marks.json": (text(lambda: f"[{'[],' * 10**7}1]"), "numbers and marks"),
    "packed.mat": (packed_mat, "unpacked"),
    "generators.mat": (
        case_with(gen=np.tile(tiny.two_bus()["gen"], (10**5, 1)), gencost=np.zeros((0, 7))),
        "200000 generators",
    ),
}
BY_OPTION = {
    "--input-scaler digits.csv": (text(lambda: f"mean,std\n{'1' * 10**5}x,1\n"), "not a plain"),
    "--input-scaler long.csv": (text(lambda: "mean,std\n" + "1,1\n" * 12_000_000), "lines"),
    "--input-scaler wide.csv": (text(lambda: "mean,std\n" + "11," * 10**7), "cells"),
    "--load-limits rows.csv": (text(lambda: "1,1,1\n" * 1_050_000), "3150000 cells"),
    "--load-limits blanks.csv": (text(lambda: "11 " * 10**7), "cells"),
    "--examples title.csv": (text(lambda: f"load_{'9' * 5000}\n1\n"), "has 1 columns"),
}
CERTIFICATES = {"description.json": (long_description, "does not fit its numbers")}
FILES = NETWORKS | CASES | BY_OPTION | CERTIFICATES


def arguments(name):
    if name in NETWORKS:
        activations = ["--activations", "relu,none"] * (".onnx" not in name and ".h5" not in name)
        return ["certify", "grid.m", name, "--inputs", "mw", "--outputs", "mw", *activations]
    if name in CERTIFICATES:
        return ["check", name, "grid.m", "good.npz"]
    return [
        "certify",
        *([name, "good.npz"] if name in CASES else ["grid.m", "good.npz", *name.split()]),
    ]


if __name__ == "__main__":
    Path("grid.m").write_text(CASE)
    opfcert.save_network(tiny.two_neurons(), "good.npz")
    opfcert.certify("grid.m", "good.npz", threads=1)  # which loads all libraries
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    for name, (make, _) in FILES.items():
        make(path := Path(name.split()[-1]))
        used = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
        resource.setrlimit(resource.RLIMIT_CPU, (int(used) + SECONDS, resource.RLIM_INFINITY))
        with redirect_stderr(said := io.StringIO()), redirect_stdout(said):
            status = main(arguments(name))
        seconds = sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - used
        print(json.dumps([name, status, said.getvalue()[-2000:], round(seconds, 1)]), flush=True)
        path.unlink()
