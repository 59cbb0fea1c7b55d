"""With pandapower itself. `make test-interop` runs these."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.control import ConstControl
from pandapower.network_structure import get_structure_dict
from torch import nn

import opfcert
from opfcert.formats.grids.pandapower_fields import ELEMENTS, NET
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import dispatch_rows, line_sides
from opfcert.power.dc.dcopf import solve_dcopf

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
    with pytest.raises(opfcert.InputError, match=r"2 reference buses \(7, 12\)"):
        opfcert.load_case(net)


def test_what_the_converter_would_drop_is_refused():
    pp.create_dcline(net := meshed(), 7, 12, 10, 1, 0, 1, 1)
    with pytest.raises(opfcert.InputError, match="dcline 0 cannot be modelled"):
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


def with_idle_elements(seed):
    """A ring with a three-winding transformer and a phase shifter, and its elements in any order.

    Returns the network, and the same without the costs of the elements that are not dispatched.
    """
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, 4, 110)
    middle, low, cut_off = (pp.create_bus(net, kv) for kv in (20, 10, 110))
    off = pp.create_bus(net, 110, in_service=False)
    for start in range(4):
        ends = start, (start + 1) % 4
        line = (rng.uniform(5, 20), 0.1, 0.4, 10, rng.uniform(0.15, 0.3))
        pp.create_line_from_parameters(net, *ends, *line, max_loading_percent=100)
    pp.create_line(net, 0, 2, 5, "149-AL1/24-ST1A 110.0", in_service=False)
    windings = (110, 20, 10, 60, 40, 25, 10, 11, 12, 0.3, 0.3, 0.3, 0, 0)
    shifts = {"shift_mv_degree": rng.uniform(-3, 3), "shift_lv_degree": 150}
    pp.create_transformer3w_from_parameters(
        net,
        1,
        middle,
        low,
        *windings,
        **shifts,
        tap_side="hv",
        tap_changer_type="Ratio",
        tap_neutral=0,
        tap_min=-5,
        tap_max=5,
        tap_pos=2,
        tap_step_percent=1.5,
        max_loading_percent=100,
    )
    shift = rng.uniform(-3, 3)
    pp.create_transformer_from_parameters(
        net, 3, middle, 30, 110, 20, 0.3, 12, 0, 0, shift, max_loading_percent=100
    )
    for bus in (1, 2, 3, middle, low):
        pp.create_load(net, bus, rng.uniform(10, 20), controllable=False)
    live = [("ext_grid", pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200))]
    states = [(bus, {}) for bus in (2, middle)] + [(cut_off, {}), (off, {})]
    states += [(3, {"in_service": False}), (1, {"controllable": False})]
    elements = [(kind, *state) for kind in ("gen", "sgen", "load", "storage") for state in states]
    idle = [("ext_grid", pp.create_ext_grid(net, 2, in_service=False))]
    for kind, bus, state in (elements[k] for k in rng.permutation(len(elements))):
        options = {"min_p_mw": 0, "max_p_mw": rng.uniform(10, 30), "controllable": True} | state
        options |= {"max_e_mwh": 9} if kind == "storage" else {}
        index = getattr(pp, f"create_{kind}")(net, bus, 2, **options)
        fixed_gen = (kind, bus) == ("gen", 1)
        (live if bus in (2, middle) or fixed_gen else idle).append((kind, index))
    for kind, index in live:
        sign = -1 if kind in ("load", "storage") else 1
        curved = 0.05 * (seed % 2) * sign
        pp.create_poly_cost(net, index, kind, sign * rng.uniform(10, 40), cp2_eur_per_mw2=curved)
    plain = copy.deepcopy(net)
    for kind, index in idle:
        pp.create_poly_cost(net, index, kind, 99, cp2_eur_per_mw2=1)
    reactive = dict.fromkeys(("max_q_from_mvar", "max_q_to_mvar"), 9)
    dcline = pp.create_dcline(
        net, 0, 2, 10, 1, 0.5, 1, 1, max_p_mw=50, in_service=False, **reactive
    )
    pp.create_pwl_cost(net, dcline, "dcline", [[0, 50, 99]])
    return net, plain, len(idle) + 1


def dispatch_and_flows(net):
    """As pandapower has solved it: by our generators, and at the first end of each live branch."""
    supplied = net.res_bus.index[net.res_bus.va_degree.notna()]
    dispatch = []
    for kind, sign in (("ext_grid", 1), ("gen", 1), ("sgen", 1), ("load", -1), ("storage", -1)):
        table = net[kind]
        chosen = table.in_service & table.bus.isin(supplied)
        chosen &= table.controllable if "gen" != kind != "ext_grid" else True
        dispatch += list(sign * net[f"res_{kind}"].p_mw[chosen])
    three = net.res_trafo3w
    flows = net.res_line.p_from_mw[net.line.in_service], net.res_trafo.p_hv_mw, three.p_hv_mw
    return np.array(dispatch), np.concatenate([*flows, -three.p_mv_mw, -three.p_lv_mw])


@pytest.mark.parametrize("seed", range(10))
def test_idle_elements_three_windings_and_phase_shifts(seed, tmp_path):
    """pandapower's own OPF misplaces the idle elements' costs too, so it solves without them."""
    net, plain, idle = with_idle_elements(seed)
    pp.to_json(net, str(tmp_path / "net.json"))
    grid = opfcert.load_case(tmp_path / "net.json" if seed % 3 else net)
    assert f"not dispatched: {idle} cost(s)" in " ".join(grid.assumptions)
    pp.rundcpp(plain, calculate_voltage_angles=True)
    dispatch, flows = dispatch_and_flows(plain)
    assert grid.flows(dispatch, grid.load_mw) == pytest.approx(flows, abs=1e-6)
    pp.rundcopp(plain)
    (dispatch, flows), ours = dispatch_and_flows(plain), solve_dcopf(grid, grid.load_mw)
    assert (ours.dispatch, ours.flows) == (
        pytest.approx(dispatch, abs=0.01),
        pytest.approx(flows, abs=0.01),
    )
    assert ours.cost == pytest.approx(plain.res_cost, abs=0.01)


def three_generators():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_line(net, 0, 1, 5, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 150)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300), "ext_grid", 30)
    for price in (99, 10, 20):
        gen = pp.create_gen(net, 1, 10, min_p_mw=0, max_p_mw=80, in_service=price < 99)
        pp.create_poly_cost(net, gen, "gen", price)
    net.poly_cost = net.poly_cost.iloc[[0, 2, 3, 1]]  # the idle generator's cost comes last
    return net


def test_an_idle_generators_cost_worked_by_hand():
    grid = opfcert.load_case(three_generators())
    assert grid.cost.tolist() == [30, 10, 20]
    assert solve_dcopf(grid, grid.load_mw).cost == pytest.approx(80 * 10 + 70 * 20)


def test_costs_that_leave_a_choice_or_nothing():
    net = three_generators()
    net.poly_cost.loc[1, "element"] = 2
    with pytest.raises(opfcert.InputError, match="gen 2 has more than one cost"):
        opfcert.load_case(net)
    net.poly_cost = three_generators().poly_cost.loc[[1]]
    assert "gencost is missing" in opfcert.load_case(net).cost_problem


def test_a_huge_index_is_refused():
    pp.create_bus(net := three_generators(), 110, index=2 * 10**9)
    with pytest.raises(opfcert.InputError, match="bus has the index 2000000000"):
        opfcert.load_case(net)


def for_ac(name):
    net = build(name)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    return net


def with_losses_to_earth():
    """A line that is out of service comes first, so a column that counts it would be shifted."""
    net = one_of_each()
    net.line["g_us_per_km"] = 20.0
    net.line.loc[0, "in_service"] = False
    net.trafo[["pfe_kw", "i0_percent", "tap_pos"]] = 300.0, 3.0, 2
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.2, 0.9
    net.trafo3w[["pfe_kw", "i0_percent"]] = 200.0, 2.0
    net.impedance[["gf_pu", "bf_pu", "gt_pu", "bt_pu"]] = 0.01, 0.02, 0.03, -0.01
    return net


@pytest.mark.parametrize(
    "name", ["meshed", "lossy", "case9", "case39", "case118", "case145", "case300"]
)
def test_the_ac_power_flow_against_runpp(name):
    net = with_losses_to_earth() if name == "lossy" else for_ac(name)
    equations = Equations(grid := opfcert.load_case(net, model="ac"))
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-9)
    held = grid.circuit.gen_voltage[np.argsort(grid.gen_bus)]
    given = np.concatenate([grid.load_mw, grid.load_mvar, dispatch_of(net), held])
    solution = newton.solve(equations, given[None]).at(0)
    own = np.isin(grid.bus_number, net.bus.index)  # an open switch adds a bus
    expected = net.res_bus.vm_pu[grid.bus_number[own]].to_numpy()
    assert solution.magnitude[own] == pytest.approx(expected, abs=1e-7)
    assert dispatch_rows(equations) @ solution.values == pytest.approx(dispatch_of(net), abs=1e-4)
    assert (grid.circuit.to_earth is None) == (name in ("meshed", "case9", "case39"))


def test_a_certificate_with_losses_to_earth_holds_in_runpp():
    net = with_losses_to_earth()
    net.ext_grid["max_p_mw"] = 1.0
    grid = opfcert.load_case(net, model="ac")
    network = opfcert.Network([np.zeros((grid.n_load, 1))], [[10.0]], "mw", "mw")
    tie = {"voltage_outputs": "none", "output_generators": "others", "input_buses": "loads"}
    domain = opfcert.load_domain(grid, load_range=(1.0, 1.0))
    found = opfcert.certify(grid, network, domain=domain, metrics="gen", slack=1, **tie)["gen"]
    net.gen[["p_mw", "scaling"]] = 10.0, 1.0
    pp.runpp(net, numba=False)
    assert [found.lower, found.upper] == pytest.approx([net.res_ext_grid.p_mw[0] - 1] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("bus", "min_vm_pu", np.nan, "bus 0 has no voltage limits"),
        ("impedance", "xtf_pu", 0.7, "impedance 0 differs between its two directions"),
        ("load", "const_z_p_percent", 50.0, "load 0 has loads that depend on the voltage"),
        ("sgen", "controllable", True, "sgen 0 has .*controllable"),
    ],
)
def test_what_the_ac_model_cannot_hold(table, column, value, cause):
    net = one_of_each()
    net[table][column] = value
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(net, model="ac")


def one_of_each():
    """Each kind of element that we read, with limits and costs."""
    net = pp.create_empty_network()
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    for kv in (110, 110, 110, 20, 10, 110):
        pp.create_bus(net, kv, **limits)
    rated = {"max_loading_percent": 100}
    for ends in ((0, 1), (1, 2)):
        pp.create_line_from_parameters(net, *ends, 10, 0.1, 0.4, 10, 0.5, **rated)
    taps = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_neutral": 0, "tap_pos": 1}
    taps |= {"tap_min": -5, "tap_max": 5, "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(net, 2, 3, 40, 115, 21, 0.3, 12, 0, 0, **taps, **rated)
    windings = (112, 20.5, 10.5, 60, 40, 25, 10, 11, 12, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(net, 1, 3, 4, *windings, **taps, **rated)
    pp.create_impedance(net, 0, 2, 0.01, 0.05, 100)
    pp.create_switch(net, 2, 5, "b")
    ranges = {"min_p_mw": 0, "max_p_mw": 90, "min_q_mvar": -50, "max_q_mvar": 50}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **ranges), "ext_grid", 30)
    gen = pp.create_gen(net, 2, 20, controllable=True, **ranges | {"max_p_mw": 30})
    pp.create_poly_cost(net, gen, "gen", 10)
    for bus in (1, 3, 4, 5):
        pp.create_load(net, bus, 15, 4, controllable=False)
    pp.create_sgen(net, 3, 2, 1, controllable=False)
    pp.create_storage(net, 4, 1, 9, 0.5, controllable=False)
    pp.create_motor(net, 4, 1, 0.9)
    pp.create_shunt(net, 1, -2, 0.5)
    pp.create_ward(net, 1, 1, 1, 1, 1)
    return net


def changed_columns():
    """The network with one number of one element changed, for each column that holds numbers."""
    plain = one_of_each()
    for kind in ELEMENTS:
        for column, values in plain[kind].items() if len(plain[kind]) else ():
            if values.dtype.kind in "biuf" and not column.endswith(("bus", "element")):
                net, value = copy.deepcopy(plain), values.iloc[0]
                if values.dtype.kind == "b":
                    value = not value
                else:
                    value = 2 if values.dtype.kind in "iu" else 0.3 * np.nan_to_num(value) or 0.7
                net[kind].loc[values.index[0], column] = value
                yield f"{kind}.{column}", net


def pandapowers_results(net, model):
    """The power flow at the same dispatch, which a network would set, and on the DC model the
    optimum too. None if pandapower fails."""
    net = copy.deepcopy(net)
    try:
        if model == "dc":
            pp.rundcopp(net)
        optimum = dispatch_of(net) if model == "dc" else []
        net.gen[["p_mw", "scaling"]] = 20.0, 1.0
        (pp.runpp if model == "ac" else pp.rundcpp)(net, numba=False)
    except Exception:
        return None
    flows = net.res_line.p_from_mw, net.res_trafo.p_hv_mw, net.res_trafo3w.p_hv_mw
    voltages = 100 * net.res_bus.vm_pu if model == "ac" else []
    return np.concatenate([optimum, *flows, voltages])


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_each_column_that_matters_to_pandapower_changes_our_grid_or_is_refused(model):
    def our_grid(net):
        try:
            return opfcert.load_case(net, model=model).opf_fingerprint
        except opfcert.InputError:
            return "refused"

    def matters(net):
        found = pandapowers_results(net, model)
        return found is not None and not np.allclose(found, theirs, atol=1e-3)

    ours, theirs = our_grid(one_of_each()), pandapowers_results(one_of_each(), model)
    nets = dict(changed_columns())
    assert ours != "refused" and matters(nets["line.length_km"]) and len(nets) > 100
    assert [name for name, net in nets.items() if our_grid(net) == ours and matters(net)] == []


def test_our_tables_know_every_table_and_column_of_pandapower():
    for name, columns in get_structure_dict().items():
        if not name.startswith(("_", "res_")):
            assert name in NET.names
        if name in ELEMENTS:
            assert set(columns) <= ELEMENTS[name].names, name


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: net.line.insert(0, "max_p_mw", 5.0), "line 0 holds numbers in 'max_p_mw'"),
        (lambda net: net.update(interfaces=net.load[["p_mw"]]), "numbers in 'interfaces'"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
        (lambda net: net.gen.__setitem__("reactive_capability_curve", True), "capability curve"),
    ],
)
def test_what_no_table_allows_is_refused(change, cause):
    pp.set_user_pf_options(net := one_of_each(), max_iteration=50, trafo_model="t")
    assert opfcert.load_case(net, model="ac").n_gen == 2
    change(net)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(net, model="ac")


def test_the_limits_are_currents_as_runpp_measures_them():
    net = with_losses_to_earth()
    net.line["in_service"] = True
    net.ext_grid["vm_pu"] = net.gen["vm_pu"] = 0.95
    equations = Equations(grid := opfcert.load_case(net, model="ac"))
    pp.runpp(net, numba=False)
    given = np.concatenate([grid.load_mw, grid.load_mvar, dispatch_of(net), [0.95, 0.95]])
    (values,), sides = newton.solve(equations, given[None]).values, line_sides(equations)
    shares = 1 + sides.excess(values) / sides.limits_at(values)
    ours = [100 * shares[np.isin(sides.element, k)].max() for k in (0, 1, 2, (3, 4, 5))]
    theirs = [net[f"res_{kind}"].loading_percent for kind in ("line", "trafo", "trafo3w")]
    assert ours == pytest.approx(np.concatenate(theirs), abs=1e-5)


def test_each_bus_keeps_its_own_voltage_limits():
    net = one_of_each()
    net.bus.loc[5, ["min_vm_pu", "max_vm_pu"]] = 0.98, 1.05  # a switch joins it to bus 2
    net.gen["max_vm_pu"] = 1.02
    grid = opfcert.load_case(net, model="ac")
    ends = np.transpose([grid.circuit.voltage_min, grid.circuit.voltage_max]).tolist()
    limits = dict(zip(grid.bus_number.tolist(), ends, strict=True))
    assert (limits[0], limits[2], limits[6]) == ([0.9, 1.1], [0.98, 1.02], [0, np.inf])


def test_the_networks_own_tables_are_readings():
    """Three outputs may be the external grid and the two live generators, or the table gen."""
    net = three_generators()
    net.gen["in_service"] = [True, False, True]
    network = opfcert.Network([np.zeros((1, 3))], [[90.0, 10.0, 20.0]], "mw", "mw")
    with pytest.raises(opfcert.InputError, match=r"generators 2,0,3 \| --output-generators all"):
        opfcert.certify(net, network, metrics="gen")
    found = opfcert.certify(net, network, metrics="gen", output_generators="2,0,3")
    assert found["gen"].lower == pytest.approx(90 + 20 - 0.6 * 150)  # the slack takes it back
    pp.create_sgen(net, 1, 5)
    with pytest.raises(opfcert.InputError, match="not each is the whole load of its bus"):
        opfcert.certify(net, network, metrics="gen", output_generators="all")
