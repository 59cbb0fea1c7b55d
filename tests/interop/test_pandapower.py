"""With pandapower itself. `make test-interop` runs these."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.control import ConstControl
from torch import nn

import opfcert
from opfcert.power.dcopf import solve_dcopf

pytestmark = pytest.mark.filterwarnings("ignore")


def meshed():
    """Indices out of order, switches of three kinds, a phase shifter, and elements that are off."""
    net = pp.create_empty_network(sn_mva=10)
    for index in (7, 3, 20, 5, 11, 12, 30):
        pp.create_bus(net, 110, index=index)
    low = pp.create_bus(net, 20, index=2)
    pp.create_ext_grid(net, 7)
    pp.create_gen(net, 20, 30, min_p_mw=0, max_p_mw=80, in_service=False)
    pp.create_gen(net, 20, 25, min_p_mw=5, max_p_mw=60)
    for start, end, km in (
        (7, 3, 10),
        (3, 20, 25),
        (20, 7, 15),
        (11, 7, 30),
        (12, 7, 9),
        (3, 7, 4),
    ):
        line = pp.create_line(net, start, end, km, "149-AL1/24-ST1A 110.0")
    pp.create_switch(net, 3, line, "l", closed=False)
    pp.create_switch(net, 20, 5, "b")
    pp.create_switch(net, 5, 11, "b")
    pp.create_switch(net, 12, 3, "b", z_ohm=2.0)
    for bus, shift in ((3, 0), (11, 2)):
        pp.create_transformer_from_parameters(net, bus, low, 40, 110, 20, 0.3, 12, 0, 0, shift)
    for bus, mw in ((3, 20), (11, 15), (20, 5), (low, 12), (12, 8), (30, 4)):
        pp.create_load(net, bus, mw, scaling=0.9)
    pp.create_sgen(net, 3, 4)
    pp.create_shunt(net, 12, 0, p_mw=1.5)
    net.line.loc[0, "max_loading_percent"] = 50.0
    return net


def dispatch_of(net):
    return np.concatenate([net[f"res_{k}"].p_mw[net[k].in_service] for k in ("ext_grid", "gen")])


def build(name):
    return meshed() if name == "meshed" else getattr(pandapower.networks, name)()


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    "name", ["meshed", "case9", "case30", "case118", "case300", "create_cigre_network_hv"]
)
def test_flows_against_rundcpp(name, saved, tmp_path):
    net = build(name)
    pp.to_json(net, str(tmp_path / "net.json"))
    grid = opfcert.load_case(tmp_path / "net.json" if saved else net)
    assert pp.to_json(net) == (tmp_path / "net.json").read_text()  # the user's network is untouched
    pp.rundcpp(net, calculate_voltage_angles=True)
    theirs = np.concatenate([net.res_line.p_from_mw, net.res_trafo.p_hv_mw])
    dispatch = dispatch_of(net)
    assert dispatch.sum() == pytest.approx(grid.demand(grid.load_mw))
    assert grid.flows(dispatch, grid.load_mw)[: len(theirs)] == pytest.approx(theirs, abs=1e-6)


def test_numbers_limits_and_notes():
    grid = opfcert.load_case(meshed())
    assert dict(zip(grid.load_bus_numbers, grid.load_mw, strict=True)) == pytest.approx(
        {3: 14.0, 5: 18.0, 12: 7.2, 2: 10.8}
    )
    assert (grid.gen_min.tolist(), grid.gen_max.tolist()) == ([-np.inf, 5], [np.inf, 60])
    assert grid.rating[0] == pytest.approx(0.5 * 0.47 * 110 * 3**0.5)
    assert np.isinf(grid.rating[1:]).all()
    assert "not supplied: 1 bus" in " ".join(grid.assumptions)
    assert "gencost is missing" in grid.cost_problem


def piecewise():
    net = meshed()
    pp.create_gen(net, 12, 3, controllable=False)
    net.gen.loc[1, "controllable"] = True
    pp.create_poly_cost(net, 0, "ext_grid", 15)
    pp.create_pwl_cost(net, 1, "gen", [[5, 22, 10], [22, 60, 20]])
    pp.create_poly_cost(net, 2, "gen", 12)
    return net


def test_a_piecewise_cost_worked_by_hand():
    grid = opfcert.load_case(piecewise())
    assert solve_dcopf(grid, grid.load_mw).dispatch == pytest.approx([26.5, 22, 3])


@pytest.mark.parametrize("name", ["case9", "case30", "case118"])
def test_the_optimum_against_rundcopp(name):
    grid = opfcert.load_case(net := build(name))
    pp.rundcopp(net)
    assert solve_dcopf(grid, grid.load_mw).dispatch == pytest.approx(dispatch_of(net), abs=1e-2)


def test_a_second_external_grid_is_not_passed_over():
    pp.create_ext_grid(net := meshed(), 12)
    assert "2 reference buses (7, 12)" in opfcert.load_case(net).warnings[0]


def test_what_the_converter_would_drop_is_refused():
    pp.create_dcline(net := meshed(), 7, 12, 10, 1, 0, 1, 1)
    with pytest.raises(opfcert.InputError, match="dcline elements cannot be modelled"):
        opfcert.load_case(net)
    net.dcline["in_service"] = False
    assert opfcert.load_case(net).fingerprint == opfcert.load_case(meshed()).fingerprint
    net.ext_grid["in_service"] = False
    with pytest.raises(opfcert.InputError, match="ext_grid"):
        opfcert.load_case(net)


def test_no_code_from_a_file_is_run(tmp_path):
    net, path = meshed(), tmp_path / "net.json"
    stored = json.loads(pp.to_json(net))
    ConstControl(net, "load", "p_mw", 0)
    assert "Controllers are not run." in opfcert.load_case(net).assumptions
    pp.to_json(net, str(path))
    with pytest.raises(opfcert.InputError, match="ConstControl, and loading that would run"):
        opfcert.load_case(path)
    stored["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": f"{tmp_path}/ran"}
    path.write_text(json.dumps(stored))
    with pytest.raises(opfcert.InputError, match=r"os\.mkdir"):
        opfcert.load_case(path)
    assert not (tmp_path / "ran").exists()


def test_a_certificate_from_the_network_holds_for_its_file(tmp_path):
    net, model = build("case9"), nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))
    found = opfcert.certify(net, model, inputs="pu", outputs="pu")
    assert {guarantee.status for guarantee in found.guarantees.values()} == {"exact"}
    pp.to_json(net, str(tmp_path / "net.json"))
    assert opfcert.check(found, tmp_path / "net.json", model).ok
