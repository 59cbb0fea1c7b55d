"""`--output-layout`, outputs that are not read, and examples on the AC grid."""

from dataclasses import replace

import h5py
import numpy as np
import onnx
import pytest

import ac_grids
import opfcert
import tiny
import whole_state
from graphs import Graph
from opfcert.networks.setpoints import bind_ac
from whole_state import LAYOUT, TIE

CASE = ac_grids.random_case(2)  # four buses; the first and the last generator share bus 1
GRID = opfcert.load_case(CASE, model="ac")
SHARES = np.random.default_rng(0).uniform(0.6, 1.0, (2, 12, 2))
MW, MVAR = SHARES * CASE["bus"][2:, 2:4].T[:, None]
IN_MW = {"inputs": "mw", "outputs": "mw"}


@pytest.fixture
def state(tmp_path):
    """The file, and its set-points at some loads."""
    run = whole_state.saved(tmp_path / "net.onnx", CASE)

    def setpoints(mw, mvar):
        return whole_state.setpoints(CASE, np.array([*map(run, mw, mvar)]))

    return tmp_path / "net.onnx", setpoints


def test_a_file_like_those_of_ml4acopf_is_certified_as_it_is(state):
    path, setpoints = state
    found = opfcert.certify(CASE, path, model="ac", metrics="reactive,voltage", gap=0.05, **TIE)
    for metric, claim in found.guarantees.items():
        mw, mvar = np.vstack([claim.witness_mw, MW]), np.vstack([claim.witness_mvar, MVAR])
        flow = ac_grids.pypower_flow(CASE, mw, mvar, *setpoints(mw, mvar))
        values = ac_grids.excesses(CASE, flow)[metric]
        assert claim.lower == pytest.approx(values[0], abs=1e-3) and values.max() <= claim.upper
    assert found.to_dict()["format"] == 4 and "31 of its outputs are no set-points" in repr(found)
    assert opfcert.check(found, CASE, path).ok


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
def test_a_saved_copy_has_the_same_setpoints(state, suffix, tmp_path):
    network = opfcert.load_network(state[0], GRID, **TIE)
    opfcert.save_network(network, copy := tmp_path / f"copy{suffix}", GRID)
    tie = IN_MW | {"output_layout": "pg,vm", "input_buses": "loads"} if suffix == ".onnx" else {}
    given = bind_ac(opfcert.load_network(copy, GRID, **tie), GRID).given(np.hstack([MW, MVAR]))
    dispatch, voltage = state[1](MW, MVAR)
    assert given[:, 5:] == pytest.approx(np.hstack([dispatch[:, 1:], voltage[:, :2]]), abs=1e-4)
    with pytest.raises(opfcert.InputError, match="not read, so saving it needs its grid"):
        opfcert.save_network(replace(network, **IN_MW), tmp_path / "bare.onnx")
    if suffix == ".npz":
        with pytest.raises(
            opfcert.InputError, match=r"output 15 is a set-point, and the ONNX operation Sin"
        ):
            opfcert.load_network(copy, GRID, output_layout="qg:14,pg")


def counting(outputs):
    """Output k is 1 + k / 1000."""
    return replace(tiny.constant_network(1 + np.arange(outputs) / 1000, 2), input_buses="loads")


@pytest.mark.parametrize(
    ("layout", "columns"),
    [
        (LAYOUT, [1, 2, 6, 7]),
        ("vm:buses, pg", [5, 6, 0, 1]),
        ("va:buses,pf:2,vm,pg:generators", [10, 11, 8, 7]),  # the last one at a bus sets its |V|
    ],
)
def test_which_outputs_are_the_setpoints(layout, columns):
    network = opfcert.load_network(counting(20), GRID, output_layout=layout)
    given = bind_ac(network, GRID).given(GRID.load_mw)
    assert 1000 * (given[5:] - 1) == pytest.approx(columns)


def test_a_dispatch_for_each_bus_on_the_dc_grid():
    case = tiny.random_case(0)
    case["gen"][:, 0] = 1, 4, 2
    network = replace(tiny.constant_network(np.arange(8.0), 3), output_layout="vm:buses,pg:buses")
    assert opfcert.predict(case, network, np.full(3, 50.0)) == pytest.approx([138, 7, 5])


def test_a_generator_that_is_out_of_service_leaves_the_sizes_open():
    case = ac_grids.random_case(2)
    case["gen"][2, 7] = 0
    offer = r"\[--output-layout pg:2,vm:buses:4 \| --output-layout pg:3,vm:buses:4\]"
    with pytest.raises(opfcert.InputError, match=offer):
        opfcert.certify(case, counting(7), model="ac", output_layout="pg,vm:buses")
    grid = opfcert.load_case(case, model="ac")
    network = opfcert.load_network(counting(7), grid, output_layout="pg:3,vm:buses:4")
    assert 1000 * (bind_ac(network, grid).given(grid.load_mw)[5:] - 1) == pytest.approx([1, 3, 4])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output_layout": "pg,volts"}, "has the block 'volts'"),
        ({"output_layout": "pg,vm:lines"}, "has the block 'vm:lines'"),
        ({"output_layout": "pg,vm,pg"}, "the block pg twice"),
        ({"output_layout": "pg:4,vm"}, "do not fit case, which has 3 generators"),
        ({"output_layout": "pg,qg,vm:buses,va:buses"}, "has 12 outputs, .* needs 14"),
        ({"output_layout": "vm:buses"}, "no output stands for .* check --output-layout"),
        ({"output_layout": "pg:buses"}, "bus 1 has several generators"),
        ({"output_layout": "pg,vm", "voltage_outputs": "all"}, "takes the place of"),
    ],
)
def test_layouts_that_are_refused(options, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(GRID, counting(12), **options)


UNREAD = {
    "scaled in one tensor": lambda do, y: do("Mul", do("Concat", y, do("Exp", y), axis=1), 1.0),
    "first in a tensor that is turned around": lambda do, y: do(
        "Gather", do("Concat", do("Erf", y), y, axis=1), [2, 3, 0, 1], axis=1
    ),
    "under a ReLU": lambda do, y: do(
        "Sub", do("Relu", do("Concat", do("Add", y, 99.0), do("Sin", y), axis=1)), 99.0
    ),
    "chosen by the load": lambda do, y: do(
        "Concat", y, do("Where", do("Greater", y, 0.0), y, do("Neg", y)), axis=1
    ),
    "a hidden sigmoid": lambda do, y: do("Concat", y, do("Relu", do("Tanh", y)), axis=1),
    "mixed by a matrix": lambda do, y: do(
        "Concat", y, do.dense(do("Concat", y, do("Softmax", y), axis=1), 4, 2), axis=1
    ),
    "random": lambda do, y: do("Concat", y, do("RandomNormalLike", y), axis=1),
}


@pytest.mark.parametrize("name", UNREAD)
def test_any_operation_may_feed_the_outputs_that_are_left_out(name, tmp_path):
    do = Graph(0)
    y = do.dense(do("Relu", do.dense("x", 3, 4)), 4, 2)
    plain = do.saved(tmp_path / "plain.onnx", y=y)
    do.saved(tmp_path / "net.onnx", y=UNREAD[name](do, y))
    case = tiny.random_case(0)
    network = opfcert.load_network(tmp_path / "net.onnx", output_generators="others", **IN_MW)
    loads = np.random.default_rng(0).normal(size=(9, 3))
    network = replace(network, slack=1)
    assert opfcert.predict(case, network, loads)[:, 1:] == pytest.approx(plain(loads)[0])
    with pytest.raises(opfcert.InputError, match="output 3 is a set-point, and the "):
        opfcert.predict(case, replace(network, output_generators="0,2,3"), loads)


def test_an_operation_of_another_domain_needs_its_shape_in_the_file(tmp_path):
    do = Graph(0)
    y = do.dense("x", 3, 2)
    own = do("Mine", y, domain="mine")
    do.saved(path := tmp_path / "net.onnx", y=do("Concat", y, own, axis=1))
    model = onnx.load(path)
    model.opset_import.append(onnx.helper.make_opsetid("mine", 1))
    onnx.save(model, path)
    with pytest.raises(opfcert.InputError, match=r"mine\.Mine is not supported"):
        opfcert.load_network(path, **IN_MW)
    stated = onnx.helper.make_tensor_value_info(own, onnx.TensorProto.DOUBLE, [1, 5])
    model.graph.value_info.append(stated)
    onnx.save(model, path)
    assert list(opfcert.load_network(path, **IN_MW).unread) == [2, 3, 4, 5, 6]


def test_a_result_that_is_partly_unread_may_still_be_the_one_that_is_meant(tmp_path):
    do = Graph(0)
    a, b = do.dense("x", 3, 2), do.dense("x", 3, 1)
    do.saved(tmp_path / "net.onnx", a=a, b=do("Concat", b, do("Exp", b), axis=1))
    with pytest.raises(opfcert.InputError, match="With --dispatch-output b some outputs are not"):
        opfcert.certify(tiny.random_case(0), tmp_path / "net.onnx", slack=1, **IN_MW)


def saved_table(path, titles, *columns):
    np.savetxt(path, np.hstack(columns), "%.6f", ",", header=titles, comments="")
    return path


def confirmed(path, examples, **tie):
    """The scalings and the inputs are left to the examples."""
    asked = {"metrics": "gen", "time_limit": 1e-3, "examples": examples}
    found = opfcert.certify(GRID, path, **asked, **tie or {"output_layout": LAYOUT})
    return found.network


TITLES = "load_3,load_4,qd_3,load 4 [Mvar],gen_1,gen_2,gen_3,vm_1,vm_2"


@pytest.mark.parametrize("slack", ["its own", "by the power flow"])
@pytest.mark.parametrize("titles", [TITLES, TITLES + ",qg_1", ""])
def test_examples_decide_the_tie(state, slack, titles, tmp_path):
    dispatch, voltage = state[1](MW, MVAR)
    if slack == "by the power flow":
        dispatch = ac_grids.pypower_flow(CASE, MW, MVAR, dispatch, voltage).dispatch
    further = MW[:, : int("qg" in titles)]
    file = saved_table(tmp_path / "e.csv", titles, MW, MVAR, dispatch, voltage[:, :2], further)
    network = confirmed(state[0], file)
    assert (network["inputs"], network["outputs"], network["input_buses"]) == ("pu", "pu", "loads")
    assert network["examples"]["rows"] == 12 and network["examples"]["largest_difference_pu"] < 1e-5


@pytest.mark.parametrize(
    ("column", "change", "cause"),
    [
        (4, 0.5, "line 3: the generator 1 at bus 1 has"),
        (6, 0.5, "line 3: the generator 2 at bus 1 has"),
        (8, 3e-4, "line 3: bus 2 has .* p.u."),
        (2, 9.0, "line 3: bus . has"),
        (8, None, "has no column vm_2"),
        (3, None, "has reactive loads, but no column qd_4"),
        (slice(2, 4), None, "has no column qd_3"),
    ],
)
def test_examples_that_do_not_fit(state, column, change, cause, tmp_path):
    dispatch, voltage = state[1](MW, MVAR)
    table, titles = np.hstack([MW, MVAR, dispatch, voltage[:, :2]]), TITLES.split(",")
    if change is None:
        table = np.delete(table, column, axis=1)
        del titles[column]
    else:
        table[1, column] += change
    with pytest.raises(opfcert.InputError, match=cause):
        confirmed(state[0], saved_table(tmp_path / "e.csv", ",".join(titles), table), **TIE)


def test_examples_choose_the_voltage_outputs(tmp_path):
    network = replace(ac_grids.random_network(2), voltage_outputs=None, input_buses="loads")
    outputs = network.forward((SHARES[0] - 0.6) / 0.4)
    titles = "load_3,load_4,gen_2,gen_3,vm_2,vm_1"
    file = saved_table(tmp_path / "e.csv", titles, MW, outputs[:, [0, 1, 3, 4]])
    assert confirmed(network, file, slack=1)["voltage_outputs"] == "all"


def test_the_ac_files_of_pglearn(state, tmp_path):
    run = whole_state.saved(state[0], CASE)
    outputs = np.array([*map(run, MW, MVAR)])
    (tmp_path / "ACOPF").mkdir()
    with h5py.File(tmp_path / "input.h5", "w") as file:
        file["data/pd"], file["data/qd"] = MW / 100, MVAR / 100
    with h5py.File(tmp_path / "ACOPF" / "primal.h5", "w") as file:
        file["pg"], file["qg"], file["vm"] = np.split(outputs[:, :10], [3, 6], axis=1)
    for name in ("input.h5", "ACOPF/primal.h5"):
        assert confirmed(state[0], tmp_path / name)["examples"]["rows"] == 12
    with h5py.File(tmp_path / "ACOPF" / "primal.h5", "a") as file:
        del file["vm"]
    with pytest.raises(opfcert.InputError, match="has no array vm"):
        confirmed(state[0], tmp_path / "input.h5")
