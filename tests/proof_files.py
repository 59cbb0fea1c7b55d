"""Proof files for the tests: one that is written by hand, and ways to change and to check any."""

import contextlib
import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import opfcert
import routes
from graphs import Graph
from opfcert.proofs import checker

HOLDS, NOT_PROVEN, NO_PROOF = 0, 1, 2


def header(bounds, **more):
    text = json.dumps({"format": 1, "kind": "proof", "bounds": bounds} | more)
    return np.frombuffer(text.encode(), np.uint8)


def bounds_of(members):
    return json.loads(members["header"].tobytes())["bounds"]


def with_bounds(members, **bounds):
    fields = json.loads(members["header"].tobytes())
    return members | {"header": header(**fields | {"bounds": fields["bounds"] | bounds})}


def without(members, prefix):
    return {name: array for name, array in members.items() if not name.startswith(prefix)}


def tree(group, goal, nodes, *leaves):
    """Each leaf maps the numbers of facts to their multipliers."""
    return {
        f"{group}.goals": [goal],
        f"{group}.nodes": nodes,
        f"{group}.counts": [len(leaf) for leaf in leaves],
        f"{group}.facts": np.array([fact for leaf in leaves for fact in leaf], int),
        f"{group}.multipliers": [number for leaf in leaves for number in leaf.values()],
    }


# `tiny.two_bus` and `tiny.two_neurons`, whose worst cases are `tiny.BY_HAND`.
TWO_NEURONS = {
    "bus_number": [1, 2],
    "shunt_mw": [0.0, 0.0],
    "load_bus": [1],
    "gen_bus": [0, 1],
    "gen_min_mw": [0.0, 0.0],
    "gen_max_mw": [150.0, 50.0],
    "slack": 0,
    "line_from": [0],
    "line_to": [1],
    "susceptance": [1000.0],
    "shift": [0.0],
    "rating_mw": [80.0],
    "lower_mw": [60.0],
    "upper_mw": [100.0],
    "input_load": [0],
    "input_offset_mw": [0.0],
    "input_factor_mw": [1.0],
    "W0": [[1.0, -1.0]],
    "b0": [-70.0, 65.0],
    "W1": [[0.5], [-1.0]],
    "b1": [0.0],
    "gen_output": [0, 0],
    "output_offset_mw": [0.0, 0.0],
    "output_factor_mw": [0.0, 1.0],
    "0.layer0.ends": [[-10.001, -35.001], [30.001, 5.001]],
}
COSTS = {"cost": [10.0, 30.0], "reference_cost": 1400.0, "flow_min_mw": [-80], "flow_max_mw": [80]}
# The numbers of some facts. The last one exists only for the metric opt.
LOAD_ABOVE, LOAD_BELOW, Z1, Z2, S1, S2, LINE_BELOW = 0, 1, 2, 3, 6, 7, 14
BY_HAND = {
    **TWO_NEURONS,
    **COSTS,
    "header": header({"opt": 7.143}),
    **tree("0.opt", 0, [0, -1, -1], {Z1: -5 / 7}, {S1: -5 / 7, LINE_BELOW: 5 / 7}),
}


def run(path, *options):
    """The checker's exit status, and all that it prints."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        return checker.main([str(path), *map(str, options)]), printed.getvalue()


def outcome(members, *options):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "proof.npz"), **members)
        return run(Path(folder, "proof.npz"), *options)


def status(members):
    return outcome(members)[0]


def written(*arguments, thresholds=routes.SHORT_STEPS, **options):
    """A certificate, and the members of its proof.

    Under the solver `lifted`, no LP comes before the products, which would else be seldom needed.
    """
    if options.get("solver") == "lifted":
        thresholds = replace(thresholds, dived_pairs=0, goals_before_hull=99)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.npz")
        found = routes.certify(thresholds, *arguments, proof=path, **options)
        with np.load(path) as members:
            return found, dict(members)


def assert_proves(found: opfcert.Certificate, members, expected):
    """The checker accepts the file, and its numbers are the true ones to the tolerance of exact."""
    assert status(members) == HOLDS
    assert bounds_of(members).keys() == expected.keys()
    for metric, value in expected.items():
        bound = bounds_of(members)[metric]
        assert value - 1e-6 <= bound <= value + 1.01e-4 * max(abs(value), 1), metric
        assert (found[metric].status, found[metric].upper >= bound) == ("exact", True), metric


def onnx_model(path, kind, ending=lambda do, output: output):
    """`tiny.two_neurons` in this type, and with another operation on its output."""
    do = Graph(0, 1, kind)
    hidden = do("Relu", do("Gemm", "x", [[1.0, -1.0]], [-70.0, 65.0]))
    do.saved(path, y=ending(do, do("Gemm", hidden, [[0.5], [-1.0]], [0.0])))
    return path
