"""PYPOWER's, PowerModels' and PGLearn's files, and scalers in .npz."""

import bz2
import gzip
import inspect
import json

import h5py
import numpy as np
import pypower.api
import pytest
from pypower.makeYbus import makeYbus

import field
import opfcert
import tiny
from opfcert.formats.grids.cases import read_tables
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.dc.dcopf import solve_dcopf

NUMBERS = ("shunt_mw", "load_mw", "gen_min", "gen_max", "cost", "susceptance", "shift", "flow_max")


def assert_same(grid, other):
    for name in NUMBERS:
        assert getattr(grid, name) == pytest.approx(getattr(other, name), rel=1e-9, abs=1e-9), name
    assert (grid.load_bus_numbers, grid.slack) == (other.load_bus_numbers, other.slack)
    assert solve_dcopf(grid, grid.load_mw).cost == pytest.approx(
        solve_dcopf(other, grid.load_mw).cost
    )


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts", "case30pwl", "case300"])
def test_pypowers_own_files(name, tmp_path):
    function = getattr(pypower.api, name)
    grid = opfcert.load_case(inspect.getsourcefile(function))
    assert grid.opf_fingerprint == opfcert.load_case(function()).opf_fingerprint


def python_case(extra="", head="import numpy as np\nfrom math import inf"):
    case = tiny.three_bus(200, 50)
    tables = (
        f"    c['{n}'] = np.array({case[n].tolist()}, dtype=float)\n"
        for n in ("bus", "gen", "branch")
    )
    start = f"{head}\ndef mine():\n    'Text'\n    c = {{'baseMVA': 200 / 2}}\n"
    return f"{start}{''.join(tables)}{extra}\n    return c\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (python_case("    c['bus'][1, 2] = 5"), "line 9"),
        (python_case("    c['x'] = open('ran', 'w')"), "never run"),
        (python_case(head="import cupy as np"), "line 5"),
        (python_case(head="import numpy as np\nopen('ran', 'w')"), "line 2"),
        (python_case().replace("dtype=float", "dtype=int"), "more than data"),
        (python_case().replace("def mine", "@other\ndef mine"), "more than data"),
        (python_case() + "def more(): pass", "has 2 functions"),
        (python_case("    c['A'] = [[1]]"), "cannot be modelled"),
        (python_case()[:150], "cut short"),
        ("[" * 2_000_000, "lines and marks"),
    ],
    ids=range(10),
)
def test_a_python_case_is_never_run(text, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "mine.py").write_text(
        python_case() + "if __name__ == '__main__': mine()", "utf-16"
    )
    assert opfcert.load_case(path).gen_max.tolist() == [200, 50]
    path.write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(path)
    assert not (tmp_path / "ran").exists()


def lossy_case():
    case = tiny.two_load_case(0, "mixed")
    case["branch"][:, 2], case["branch"][1, [8, 9]], case["bus"][2, 4] = (
        (0.03, 0, 0.08, 0.01),
        (1.1, 3),
        2,
    )
    case["branch"][:, 11:13] = -30, 30
    return case


def as_powermodels(case, per_unit=True):
    mw, angle = (100, 180 / np.pi) if per_unit else (1, 1)

    def indexed(elements):  # in another order than that of the indices
        return {str(k): {"index": k, **e} for k, e in reversed(list(enumerate(elements, 1)))}

    def cost(row):
        terms = row[4 : 4 + int(row[3]) * (1 + (row[0] == 1))]
        factors = (
            np.resize([1 / mw, 1], len(terms)) if row[0] == 1 else float(mw) ** np.arange(2, -1, -1)
        )
        return {"model": row[0], "cost": list(terms * factors)}

    gens = [
        {"gen_bus": g[0], "gen_status": 1, "pmax": g[8] / mw, "pmin": g[9] / mw} | cost(c)
        for g, c in zip(case["gen"], case["gencost"], strict=True)
    ]
    lines = [
        {
            "f_bus": b[0],
            "t_bus": b[1],
            "br_r": b[2],
            "br_x": b[3],
            "rate_a": b[5] / mw,
            "br_status": 1,
        }
        | {
            "tap": b[8] or 1,
            "shift": b[9] / angle,
            "angmin": b[11] / angle,
            "angmax": b[12] / angle,
        }
        for b in case["branch"]
    ]
    return {
        "baseMVA": 100,
        "per_unit": per_unit,
        "bus": indexed({"bus_type": b[1]} for b in case["bus"]),
        "load": indexed({"load_bus": b[0], "pd": b[2] / mw, "status": 1} for b in case["bus"][1:]),
        "shunt": indexed({"shunt_bus": b[0], "gs": b[4] / mw, "status": 1} for b in case["bus"]),
        "gen": indexed(gens),
        "branch": indexed(lines),
        "dcline": {},
    }


def test_the_powermodels_model_against_pypower_on_equivalent_lines():
    case, equivalent = lossy_case(), lossy_case()
    r, x = case["branch"][:, [2, 3]].T
    equivalent["branch"][:, 3], equivalent["branch"][:, 8:10] = (r**2 + x**2) / x, 0
    grid = opfcert.load_case(case, model="dc-powermodels")
    dispatch = np.array([grid.demand(grid.load_mw) - 70, 30, 40])
    expected = field.pypower_flows(equivalent, dispatch, grid.load_mw)
    assert grid.flows(dispatch, grid.load_mw) == pytest.approx(expected)
    assert np.abs(opfcert.load_case(case).flows(dispatch, grid.load_mw) - expected).max() > 1


@pytest.mark.parametrize(
    ("suffix", "pack"), [("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress)]
)
@pytest.mark.parametrize("per_unit", [True, False])
def test_a_powermodels_file_selects_its_model(per_unit, suffix, pack, tmp_path):
    path = tmp_path / f"case.json{suffix}"
    path.write_bytes(pack(json.dumps(as_powermodels(lossy_case(), per_unit)).encode()))
    assert_same(opfcert.load_case(path), opfcert.load_case(lossy_case(), model="dc-powermodels"))
    assert_same(opfcert.load_case(path, model="dc"), opfcert.load_case(lossy_case()))
    network = tiny.constant_network([30.0, 40.0], loads=3)  # bus 3 has a load of 0 MW
    for model, said in ((None, "which selects its DC model"), ("dc", "The DC model is dc, MAT")):
        found = opfcert.certify(path, network, metrics="line", model=model)
        assert found.grid["model"] == (model or "dc-powermodels") and said in repr(found)
        assert opfcert.check(found, path, network).ok


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dcline": {"1": {"index": 1, "br_status": 1}}}, "dcline 1 cannot be modelled"),
        ({"multinetwork": True}, "several networks"),
        ({"load": {"1": {"index": 1, "load_bus": 9, "pd": 1, "status": 1}}}, "bus 9"),
        ({"gen": {"1": {"index": 1}}}, "gen 1 has no gen_status"),
        (
            {"load": {"4": {"index": 4, "load_bus": 2, "pd": None, "status": 1}}},
            "pd of load 4 is null",
        ),
        (
            {"load": {"4": {"index": 4, "load_bus": 2, "pd": "1", "status": 1}}},
            "pd of load 4 is '1'",
        ),
        ({"interface": {"1": {"index": 1, "limit": 2}}}, "numbers in 'interface'"),
        ({"per_unit": "no"}, "true or false"),
    ],
)
def test_a_powermodels_file_that_is_refused(change, cause, tmp_path):
    (path := tmp_path / "case.json").write_text(json.dumps(as_powermodels(lossy_case()) | change))
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(path)


def test_a_packed_file_that_is_cut_or_huge(tmp_path, monkeypatch):
    (path := tmp_path / "case.json.gz").write_bytes(data := gzip.compress(b" " * 2**22))
    monkeypatch.setattr("opfcert.formats.files.MAX_FILE_BYTES", 2**20)
    with pytest.raises(opfcert.InputError, match="unpacked, holds"):
        opfcert.load_case(path)
    path.write_bytes(data[:100])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_case(path)


def as_pglearn(case):
    (r, x, tap, shift), gen = case["branch"][:, [2, 3, 8, 9]].T, case["gen"]
    series = 1 / (r + 1j * x)
    across = -series / np.conj(np.where(tap, tap, 1) * np.exp(1j * np.deg2rad(shift)))
    data = {"gs": case["bus"][:, 4] / 100, "pd": case["bus"][1:, 2] / 100, "g": series.real}
    data |= {"b": series.imag, "gft": across.real, "bft": across.imag, "pgmax": gen[:, 8] / 100}
    data |= {
        "pgmin": gen[:, 9] / 100,
        "gen_status": gen[:, 7] > 0,
        "smax": case["branch"][:, 5] / 100,
    }
    data |= dict(zip(("c2", "c1", "c0"), (case["gencost"][:, 4:7] * [1e4, 100, 1]).T, strict=True))
    data |= dict(
        zip(("bus_fr", "bus_to", "branch_status"), case["branch"][:, [0, 1, 10]].T, strict=True)
    )
    data |= dict(zip(("dvamin", "dvamax"), np.deg2rad(case["branch"][:, 11:13].T), strict=True))
    places = {"bus_loads": [[], [1], [2], [3]], "bus_gens": [[1], [2], [3], []], "ref_bus": 1}
    return {"data": {k: v.tolist() for k, v in data.items()} | places | {"base_mva": 100}}


def test_a_pglearn_case_with_its_examples(tmp_path):
    case = lossy_case() | {"gencost": tiny.two_load_case(0, "quadratic")["gencost"]}
    (path := tmp_path / "case.json").write_text(json.dumps(as_pglearn(case)))
    for model in ("dc", "dc-powermodels"):
        assert_same(
            opfcert.load_case(path, model=model),
            opfcert.load_case(case, model=model, linear_costs=True),
        )
    network = opfcert.Network([[[0.1, 0.0], [0.5, 0.0], [0.0, 0.3]]], [[0.0, 0.0]], "pu", "pu")
    pd = np.array([[0.5, 0.0, 0.7], [0.4, 0.1, 0.6]])
    pg = np.column_stack(
        [pd.sum(axis=1) + 0.02 - network.forward(pd).sum(axis=1), network.forward(pd)]
    )
    (tmp_path / "DCOPF").mkdir()
    files = {
        "input.h5": {"data/pd": pd},
        "DCOPF/primal.h5": {"pg": pg},
        "both.h5": {"pd": pd, "pg": pg},
    }
    files |= {"optima.h5": {"pg": pg + 0.01}, "short.h5": {"pg": pg[:1]}, "other.h5": {"va": pg}}
    for name, arrays in files.items():
        with h5py.File(tmp_path / name, "w") as file:
            file.update(arrays)
    for name in list(files)[:3]:
        found = opfcert.certify(path, network, metrics="gen", examples=tmp_path / name)
        assert found.network["examples"]["rows"] == 2
    for name, cause in zip(
        list(files)[3:], ("not the optima", "one row for each", "no array"), strict=True
    ):
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.certify(path, network, metrics="gen", examples=tmp_path / name)


def test_a_pglearn_case_has_linear_costs_on_the_dc_model_and_only_its_own_fields(tmp_path):
    stored = as_pglearn(lossy_case() | {"gencost": tiny.two_load_case(0, "quadratic")["gencost"]})
    (path := tmp_path / "case.json").write_text(json.dumps(stored))
    grid = opfcert.load_case(path)
    assert grid.curves is None and 100 * grid.cost == pytest.approx(stored["data"]["c1"])
    for change, cause in (
        ({"ramp": [1, 2, 3]}, "numbers in 'ramp'"),
        ({"reserve_requirement": 0.5}, "a reserve requirement"),
        ({"smax": [1, None, 1, 1]}, "entry 2 of smax is null"),
    ):
        path.write_text(json.dumps({"data": stored["data"] | change}))
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.load_case(path)


def test_pglearns_own_solved_cases(reference):
    grid = opfcert.load_case(reference / "pglearn" / "case.json.gz")
    other = opfcert.load_case(reference / "pglearn" / "case.json.gz", model="dc")
    tables = read_tables("case89_pegase")
    tables["bus"][:, 4] = 0  # as it was for these solutions
    named = opfcert.load_case(tables, model="dc-powermodels")
    assert other.susceptance == pytest.approx(opfcert.load_case(tables).susceptance)
    with (
        h5py.File(reference / "pglearn" / "input.h5") as given,
        h5py.File(reference / "pglearn" / "primal.h5") as solved,
    ):
        pd, pg, pf = (
            100 * array[()].astype(float) for array in (given["pd"], solved["pg"], solved["pf"])
        )
    for each in (grid, named):
        assert each.flows(pg, pd) == pytest.approx(pf, abs=2e-3)
        assert [solve_dcopf(each, load).cost for load in pd] == pytest.approx(
            pg @ each.cost, rel=1e-5
        )
    assert np.abs(other.flows(pg, pd) - pf).max() > 5


@pytest.mark.parametrize("names", [("mean", "std"), ("Mean_", "StdDev"), ("offset", "factor")])
def test_a_scaler_in_npz(names, tmp_path):
    arrays = dict(zip(names, (np.array([[70, 80]]), np.float32([2, 4])), strict=True))
    np.savez(path := tmp_path / "scaler.npz", count=np.array(9), **arrays)
    scale = opfcert.load_network(tiny.constant_network([1.0], 2), input_scaler=path).input_scaler
    assert (scale.offset.tolist(), scale.factor.tolist()) == ([70, 80], [2, 4])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x_mean": [1, 2], "x_std": [1, 2]}, "just one pair of the arrays.*x_mean"),
        ({"mean": [1, 2], "std": [1, -2]}, "entry 2: the numbers must be finite, and std"),
        ({"mean": [1, 2], "std": ["a", "b"]}, "lists of numbers"),
        ({"mean": [1, 2], "std": [1, 2, 3]}, "equally long"),
        ({"mean": [1, 2], "std": [None, 2]}, "allow_pickle"),
    ],
)
def test_a_scaler_in_npz_that_is_refused(arrays, cause, tmp_path):
    np.savez(path := tmp_path / "scaler.npz", **arrays)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_network(tiny.constant_network([1.0], 2), input_scaler=path)


def test_a_load_varies_at_a_bus_that_has_none(cli, tmp_path, monkeypatch):
    """Bus 2 makes twice the load at bus 1 and a fifth of the rest: up to 80 MW, against 50."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.three_bus(300, 50)))
    (tmp_path / "limits.csv").write_text("bus,lower_mw,upper_mw\n1,0,20\n")
    (tmp_path / "examples.csv").write_text("load_1,load_2,load_3,gen_2\n10,60,70,46\n")
    opfcert.save_network(opfcert.Network([[[2.0], [0.2], [0.2]]], [[0.0]], "mw", "mw"), "net.npz")
    assert (
        cli("export", "grid.m", "net.npz", "--load-limits", "limits.csv", "--out", "net.onnx")[0]
        == 0
    )
    domain = [
        "--load-limits",
        "limits.csv",
        "--load-range",
        "0.6",
        "1",
        "--examples",
        "examples.csv",
    ]
    for network in (["net.npz"], ["net.onnx", "--inputs", "mw", "--outputs", "mw"]):
        files = "--out", "c.json", "--witness-csv", "w.csv"
        assert cli("certify", "grid.m", *network, *domain, *files)[0] == 0
        assert opfcert.load_certificate("c.json")["gen"].lower == pytest.approx(30)
        assert (tmp_path / "w.csv").read_text().splitlines()[1].startswith("1,20.0,")
        assert cli("check", "c.json", "grid.m", *network, "--solver", "highs")[0] == 0
    assert (
        cli("certify", "grid.m", "net.npz", "--examples", "examples.csv", "--require", "gen=0")[0]
        == 0
    )


def assert_same_circuit(path, case):
    ours, theirs = (opfcert.load_case(each, model="ac") for each in (path, case))
    assert_same(ours, theirs)
    for name, values in vars(theirs.circuit).items():
        if name != "gen_voltage":  # PGLearn has none
            assert getattr(ours.circuit, name) == pytest.approx(values, abs=1e-8), name


def with_reactive_parts():
    case = lossy_case() | {"gencost": tiny.two_load_case(0, "quadratic")["gencost"]}
    case["bus"][:, [3, 5]], case["gen"][:, [3, 4]] = [(0, 0), (9, 4), (5, 0), (-3, -2)], (40, -25)
    case["branch"][:, 4] = 0.02, 0.05, 0.0, 0.01
    return case


def test_a_powermodels_file_on_the_ac_grid(tmp_path):
    data, path = as_powermodels(case := with_reactive_parts()), tmp_path / "case.json"
    more = {
        "bus": [{"vmin": 0.9, "vmax": 1.1}] * 4,
        "load": [{"qd": mvar / 100} for mvar in case["bus"][1:, 3]],
        "shunt": [{"bs": mvar / 100} for mvar in case["bus"][:, 5]],
        "gen": [{"qmin": -0.25, "qmax": 0.4, "vg": 1.0}] * 3,
        "branch": [{"b_fr": b / 2, "b_to": b / 2} for b in case["branch"][:, 4]],
    }
    for kind, elements in more.items():
        for index, element in enumerate(elements, 1):
            data[kind][str(index)] |= element
    path.write_text(json.dumps(data))
    assert_same_circuit(path, case)

    # What a branch has besides its charging acts like a shunt, at its start behind the tap.
    data["branch"]["2"] |= {"g_fr": 0.02, "g_to": 0.01, "b_to": 0.065}
    path.write_text(json.dumps(data))
    start, end = case["branch"][1, :2].astype(int) - 1
    case["bus"][start, 4] += 2 / (case["branch"][1, 8] or 1) ** 2
    case["bus"][end, 4:6] += 1, 4
    flows = []
    for grid in (opfcert.load_case(each, model="ac") for each in (path, case)):
        given = np.concatenate([grid.load_mw, grid.load_mvar, [0, 30, 40], [1.02, 1.0, 1.01]])
        flows.append(newton.solve(Equations(grid), given[None]))
    assert flows[0].found and flows[0].angle == pytest.approx(flows[1].angle, abs=1e-9)
    assert flows[0].magnitude == pytest.approx(flows[1].magnitude, abs=1e-9)


def test_a_pglearn_file_on_the_ac_grid(tmp_path):
    data = as_pglearn(case := with_reactive_parts())["data"]
    bus, branch = case["bus"] - np.eye(1, 13), case["branch"] - np.eye(2, 13).sum(axis=0)
    for end, matrix, buses in zip("ft", makeYbus(100, bus, branch)[1:], branch.T, strict=False):
        own = matrix.toarray()[np.arange(4), buses.astype(int)]
        data |= {f"g{end}{end}": own.real.tolist(), f"b{end}{end}": own.imag.tolist()}
    data |= {"qd": (bus[1:, 3] / 100).tolist(), "bs": (bus[:, 5] / 100).tolist()}
    data |= {"vmin": [0.9] * 4, "vmax": [1.1] * 4, "qgmin": [-0.25] * 3, "qgmax": [0.4] * 3}
    (path := tmp_path / "case.json").write_text(json.dumps(data))
    assert_same_circuit(path, case)
