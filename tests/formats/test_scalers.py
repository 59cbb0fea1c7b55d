"""Scalers, inputs for other buses, and how they are stored, exported and checked."""

import json
from pathlib import Path

import numpy as np
import pytest
from onnx.reference import ReferenceEvaluator
from pypower.api import case9
from sklearn import preprocessing

import opfcert
import tiny

RNG = np.random.default_rng(0)
GRID = opfcert.load_case(case9())
LOADS = opfcert.Domain.scaled(GRID).sample(20, RNG)
AT_BUSES = np.zeros((20, 9))
AT_BUSES[:, [4, 6, 8]] = LOADS
STATE = {"0.weight": RNG.normal(size=(4, 9)), "2.weight": RNG.normal(size=(5, 4)) / 3}


def own(x):
    return 1 / (1 + np.exp(-np.maximum(x @ STATE["0.weight"].T, 0) @ STATE["2.weight"].T))


def scaled(inputs, outputs):
    options = {"inputs": "pu", "outputs": "mw", "activations": "relu,sigmoid"}
    options |= {"input_scaler": inputs, "output_scaler": outputs, "output_generators": "all"}
    return opfcert.load_network(STATE, GRID, **options)


@pytest.mark.parametrize("name", ["StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"])
def test_scalers_of_scikit_learn_against_their_own_transform(name, tmp_path):
    inputs = getattr(preprocessing, name)().fit(AT_BUSES / 100)
    outputs = getattr(preprocessing, name)().fit(RNG.uniform(10, 200, (9, 5)))
    network = scaled(inputs, outputs)
    expected = outputs.inverse_transform(own(inputs.transform(AT_BUSES / 100)))[:, :3]
    assert opfcert.predict(GRID, network, LOADS)[:, 1:] == pytest.approx(expected[:, 1:])

    opfcert.save_network(network, tmp_path / "n.npz")
    assert opfcert.load_network(tmp_path / "n.npz").fingerprint == network.fingerprint
    opfcert.save_network(network, tmp_path / "n.onnx", GRID)
    (exported,) = ReferenceEvaluator(str(tmp_path / "n.onnx")).run(None, {"load_mw": LOADS})
    assert exported == pytest.approx(expected)


@pytest.mark.parametrize(
    "data",
    [
        b"mean,std\n80.5,11.5\n",
        b"min,max\r\n80.5,92\r\n",
        b"Factor,Offset\n11.5,80.5\n",
        b"bus,mean,std\n2,80.5,11.5\n",
        b"name;min;count;max;note\nload 2, north;80,5;1.000;92;\n",
        b",STD,Mean\n0,11.5,80.5",
        "\ufeffmean;std\n80,5;11,5\n".encode(),
        "mean\tstd\n8.05e1\t11.5\n".encode("utf-16"),
        "# Größen\nmean std\n80.5 11.5\n".encode("cp1252"),
    ],
)
def test_a_scaler_file_in_any_spelling(data, tmp_path):
    (tmp_path / "s.csv").write_bytes(data)
    network = opfcert.Network([[[1.0]]], [[0.0]], "mw", "mw")
    network = opfcert.load_network(network, input_scaler=tmp_path / "s.csv")
    assert opfcert.predict(tiny.two_bus(), network, [103.5])[1] == pytest.approx(2)


@pytest.mark.parametrize("name", ["north\tyard", "north &amp; west", '"a, b; c"'])
def test_a_name_may_hold_another_delimiter(name, tmp_path):
    (tmp_path / "s.csv").write_text(f"name,offset,factor\n{name},1.5,2\nwest,3,4\n")
    network = opfcert.load_network(tiny.random_network(0, [2, 1]), input_scaler=tmp_path / "s.csv")
    assert network.input_scaler.offset.tolist() == [1.5, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("80,11\n", "has no titles"),
        ("mean,var\n80,11\n", "has mean, var"),
        ("mean,std,min,max\n80,11,60,100\n", "just one pair .* has mean, std, min, max"),
        ("mean,std,sd\n80,11,12\n", "just one pair"),
        ("bus,mean,std\n2,80,5,11\n", "line 2: 4 values under 3 titles"),
        ("mean,,std\n80,5,11\n", "a column without a title"),
        ("offset,factor\n80,inf\n", "line 2: the numbers must be finite$"),
        ("mean,std\n80,11\n80,11\n", "has 2 rows, and the network 1 inputs"),
        ("mean,std\n80,-1\n", "line 2: .* std at least 0"),
        ("min,max\n80,nan\n", "line 2: the numbers must be finite"),
        ("mean,std\n80,0\n", "divides by zero at bus 2; .* offset,factor"),
    ],
)
def test_a_bad_scaler_file_is_refused(text, cause, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(tiny.two_bus(), tiny.two_neurons(), input_scaler=tmp_path / "s.csv")


def test_other_scalers_are_refused():
    for scaler, cause in (
        (preprocessing.PowerTransformer(), "not a PowerTransformer"),
        (preprocessing.StandardScaler(), "not been fitted"),
        (preprocessing.MinMaxScaler(clip=True).fit(AT_BUSES), "clips"),
        ("scaler.pkl", "pickle, which is never loaded"),
    ):
        with pytest.raises(opfcert.InputError, match=cause):
            scaled(scaler, None)


def test_inputs_for_listed_buses():
    network = opfcert.Network([[[1.0, 0.0], [0.0, 1.0], [7.0, 7.0]]], [[0.0, 0.0]], "mw", "mw")
    listed = opfcert.load_network(network, input_buses="9,5,1")
    assert opfcert.predict(GRID, listed, LOADS)[:, 1:] == pytest.approx(LOADS[:, [2, 0]])
    assert "not see the 1 other load" in repr(opfcert.certify(GRID, listed, metrics="gen"))
    for buses, cause in (("9,5,11", "names bus 11"), ("all", "has 9 buses"), ("5,5,7", "distinct")):
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.certify(GRID, network, input_buses=buses)


def test_check_takes_every_option_from_the_certificate(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("w.npz", **STATE)
    Path("grid.m").write_text(tiny.as_matlab(case9()))
    rows = zip(AT_BUSES.mean(axis=0), AT_BUSES.std(axis=0), strict=True)
    Path("s.csv").write_text("mean,std\n" + "".join(f"{a},{b}\n" for a, b in rows))
    options = "--inputs mw --input-buses all --input-scaler s.csv --activations relu,sigmoid"
    options += " --outputs range --output-generators all --out c.json"
    assert cli("certify", "grid.m", "w.npz", *options.split())[0] == 0
    assert cli("certify", "grid.m", "w.npz", *options.split(), "--witness-csv", "s.csv")[0] == 2
    Path("s.csv").unlink()
    assert cli("check", "c.json", "grid.m", "w.npz", "--solver", "search")[0] == 0
    assert cli("check", "c.json", "grid.m", "w.npz", "--activations", "relu,tanh")[0] == 1
    stored = json.loads(Path("c.json").read_text())
    stored["network"]["input_scaler"]["factor"][4] *= 1.01
    Path("c.json").write_text(json.dumps(stored))
    assert cli("check", "c.json", "grid.m", "w.npz")[0] == 1


@pytest.fixture
def constant_column(tmp_path, monkeypatch, cli):
    """The output is 0 up to a load of 90 MW, and 10 at 100 MW. Its generator stops at 47 MW."""
    monkeypatch.chdir(tmp_path)
    case = tiny.make_case([0, 100], [(1, 0, 100, 30), (2, 0, 47, 10)], [(1, 2, 0.1, 0)])
    Path("grid.m").write_text(tiny.as_matlab(case))
    np.savez("w.npz", **{"0.weight": [[1.0]], "0.bias": [-90.0], "2.weight": [[1.0]]})

    def run(scaler, *options, command="certify"):
        Path("s.csv").write_text(scaler)
        fixed = "--activations relu,none --inputs mw --outputs mw --output-scaler s.csv --slack 1"
        return cli(command, "grid.m", "w.npz", *fixed.split(), *options)

    return run


@pytest.mark.parametrize("scaler", ["min,max\n40,40\n", "mean,std\n40,0\n", "mean,std\n40,7e-15\n"])
def test_a_row_without_spread_stops_every_command(scaler, constant_column):
    for command, *options in (
        ("certify", "--metrics", "gen"),
        ("certify", "--require", "gen=0"),
        ("export", "--out", "own.npz"),
        ("export", "--out", "own.onnx"),
    ):
        status, out, err = constant_column(scaler, *options, command=command)
        assert (status, out) == (2, "") and "no spread in row 1" in err and "offset,factor" in err


@pytest.mark.parametrize(("factor", "status", "violation"), [(0, 0, 0), (1, 1, 3), (-1, 0, 0)])
def test_offset_and_factor_say_what_is_meant(factor, status, violation, constant_column):
    found = constant_column(f"offset,factor\n40,{factor}\n", "--require", "gen=0", "--json")
    assert found[0] == status and "spread" not in found[2]
    assert json.loads(found[1])["guarantees"]["gen"]["lower"] == pytest.approx(violation)


@pytest.mark.parametrize(
    ("example", "status", "said"),
    [("100,60,40", 0, ""), ("100,50,50", 1, ""), ("80,40,40", 2, "no spread")],
)
def test_examples_settle_it_only_where_the_readings_differ(
    example, status, said, constant_column, cli
):
    Path("e.csv").write_text(f"load_2,gen_1,gen_2\n{example}\n")
    options = "--require", "gen=0", "--examples", "e.csv", "--out", "c.json"
    found = constant_column("min,max\n40,40\n", *options)
    assert found[0] == status and said in found[2]
    if status != 2:
        assert cli("check", "c.json", "grid.m", "w.npz", "--output-scaler", "s.csv")[0] == 0


def test_only_rows_that_reach_the_dispatch_are_in_doubt(tmp_path):
    """The first output is the slack's, the last two are no dispatch, and six buses have no load."""
    inputs, outputs = tmp_path / "in.csv", tmp_path / "out.csv"
    outputs.write_text("mean,std\n9,0\n9,5\n9,5\n9,0\n9,0\n")

    def certify(spread):
        rows = {4: "0.7,0.1", 6: f"0.8,{spread}", 8: "1,0.1"}
        inputs.write_text("mean,std\n" + "\n".join(rows.get(k, "0,0") for k in range(9)))
        return opfcert.certify(GRID, scaled(inputs, outputs), metrics="gen", time_limit=1e-9)

    assert certify(0.1).sound
    with pytest.raises(opfcert.InputError, match=r"--input-scaler .* no spread in row 7 "):
        certify(1e-16)


@pytest.mark.parametrize(
    "text",
    [
        "id,gen_2,cost,load_2,qd_2\nfirst,50,1e3,100,n/a\n",
        "hour,Pd1,Pg1,Pg2,status\n7,100,50,50,ok\n",
        "load_2,gen_2,cost\n100,50,2000\n",
    ],
)
def test_further_columns_of_examples_are_left_out(text, constant_column):
    for given, status in ((text, 0), (text.replace("50", "51"), 2)):
        Path("e.csv").write_text(given)
        assert constant_column("offset,factor\n40,1\n", "--examples", "e.csv")[0] == status
