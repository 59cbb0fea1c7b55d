"""Cases and networks for the AC model: what is read, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest

import ac_grids
import opfcert
import tiny
from opfcert.networks.network import Scale
from opfcert.networks.setpoints import bind_ac
from opfcert.study.shipped import shipped

CASE, NETWORK = ac_grids.random_case(1), ac_grids.random_network(1)


def changed(table, rows, columns, value):
    case = {**CASE, table: CASE[table].copy()}
    case[table][rows, columns] = value
    return case


def island():
    case = ac_grids.random_case(1)
    case["bus"] = np.vstack([case["bus"], [9, 1, 0, 5, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]])
    return case


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (changed("bus", slice(None), slice(11, 13), 0), "it has no voltage limits"),
        ({**CASE, "bus": CASE["bus"][:, :9]}, "it has no voltage limits"),
        (changed("bus", 1, 11, np.nan), "bus 2 has no voltage limits"),
        (changed("bus", 1, 12, 1.2), "bus 2 has VMIN above VMAX"),
        (changed("bus", 2, 3, np.nan), "bus 3 needs numbers for QD"),
        (changed("gen", 2, 4, 5), "row 3 has QMIN above QMAX"),
        (changed("gen", 2, 4, np.nan), "row 3 needs numbers for QMIN"),
        (changed("branch", 0, 2, np.inf), "row 1 needs a number for its resistance"),
        (changed("branch", 0, 8, -1), "negative tap"),
        (island(), "bus 9 lies on an island"),
        ({**CASE, "dcline": [[1, 2, 1]]}, "the DC line from bus 1 to bus 2"),
    ],
)
def test_a_case_that_the_model_cannot_hold(case, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(case, model="ac")


def in_kv():
    return replace(NETWORK, output_scaler=Scale(np.zeros(5), np.array([1, 1, 230, 230, 230.0])))


@pytest.mark.parametrize(
    ("network", "options", "cause"),
    [
        (
            replace(NETWORK, voltage_outputs=None),
            {},
            r"others --voltage-outputs all \| --output-generators all --voltage-outputs others",
        ),
        (NETWORK, {"voltage_outputs": "some"}, "takes none, all, others"),
        (NETWORK, {"voltage_outputs": "1,7"}, "row 7 of the gen table"),
        (NETWORK, {"voltage_outputs": "1"}, "5 outputs, 1 of them for voltages"),
        (NETWORK, {"output_generators": "all"}, "too few for 3 generators and 3 voltages"),
        (in_kv(), {}, r"voltage of bus 1 to 2\d\d.*cannot be in p.u.*--output-scaler"),
        (NETWORK, {"repair": "shift"}, "the AC model takes none"),
        (NETWORK, {"metrics": "opt"}, "needs a global optimum"),
        (NETWORK, {"metrics": "outage"}, "is for the DC model"),
        (NETWORK, {"fix_sampled_relus": True}, "--fix-sampled-relus is for the DC model"),
        (NETWORK, {"metrics": "voltage", "model": "dc"}, "needs --model ac"),
    ],
)
def test_what_cannot_be_asked(network, options, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(CASE, network, **{"model": "ac"} | options)


def test_inputs_that_may_be_read_in_two_ways_are_refused():
    grid = opfcert.load_case(ac_grids.random_case(2), model="ac")  # four buses, and two loads
    with pytest.raises(opfcert.InputError, match=r"--input-buses loads \| --input-buses all"):
        opfcert.certify(grid, ac_grids.random_network(0, 4))


def test_a_short_name_is_taken_as_written():
    assert (
        opfcert.load_case("case39", model="ac").fingerprint
        == opfcert.load_case("case39_epri", model="ac").fingerprint
    )
    with pytest.raises(opfcert.InputError, match="leave --paper-conventions out"):
        opfcert.load_case("case39", model="ac", paper_conventions=True)


@pytest.mark.parametrize(
    ("which", "outputs", "held"),
    [
        ("none", [], [1.03, 1.02]),
        ("1", [0.97], [0.97, 1.02]),
        ("3,1,2", [0.95, 0.96, 0.97], [0.95, 0.97]),
    ],
)
def test_who_sets_the_voltage_of_a_bus_with_two_generators(which, outputs, held):
    grid = opfcert.load_case(changed("gen", slice(None), 5, [1.01, 1.02, 1.03]), model="ac")
    network = replace(tiny.constant_network([20, 30, *outputs], 2), voltage_outputs=which)
    assert bind_ac(network, grid).given(grid.load_mw)[4:].tolist() == [0, 20, 30, *held]


@pytest.mark.parametrize("case", ["case39", "case118"])
def test_a_network_of_the_papers_conventions_keeps_its_generators(case):
    path, paper = shipped("results/paper/networks") / f"{case}-paper-0.npz", opfcert.load_case(case)
    grid = opfcert.load_case(case, model="ac")
    network = opfcert.load_network(path, grid, voltage_outputs="none")
    on_dc, on_ac = (
        opfcert.predict(paper, path, paper.load_mw),
        opfcert.predict(grid, network, grid.load_mw),
    )
    on_ac = on_ac[np.array(paper.listing.gen_rows) - 1]
    assert on_ac[1:] == pytest.approx(on_dc[1:])
    assert 0.005 < (on_ac[0] - on_dc[0]) / paper.load_mw.sum() < 0.1  # the losses


@pytest.mark.parametrize("inputs", [2, 4])
@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
def test_a_saved_network_gives_the_same_setpoints(tmp_path, suffix, inputs):
    grid, network = opfcert.load_case(CASE, model="ac"), ac_grids.random_network(1, inputs, True)
    opfcert.save_network(network, path := tmp_path / f"network{suffix}", grid)
    options = (
        {"inputs": "mw", "outputs": "mw", "voltage_outputs": "all"} if suffix == ".onnx" else {}
    )
    ours, stored = (
        bind_ac(each, grid) for each in (network, opfcert.load_network(path, grid, **options))
    )
    loads = ours.loads.domain(opfcert.Domain.scaled(grid)).sample(5, np.random.default_rng(0))
    assert loads.shape == (5, inputs) and stored.given(loads) == pytest.approx(ours.given(loads))
