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
FORMAT2 = Path(__file__).parents[1] / "data" / "format2"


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


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("80,11\n", "has no titles"),
        ("mean,var\n80,11\n", "has mean, var"),
        ("bus,mean,std\n2,80,11\n", "has bus, mean, std"),
        ("mean,std\n80,11\n80,11\n", "has 2 rows, and the network 1 inputs"),
        ("mean,std\n80,-1\n", "line 2: .* std at least 0"),
        ("min,max\n80,nan\n", "line 2: the numbers must be finite"),
        ("mean,std\n80,0\n", "divides by zero at bus 2"),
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


def test_a_frozen_network_of_format_2_opens_whole():
    network = opfcert.load_network(FORMAT2 / "network.npz")
    assert set(network.scales) == {"squash", "input_scaler", "output_scaler"}
    assert (network.input_buses, network.output_generators, network.slack) == ("all", "all", 1)
    assert opfcert.check(FORMAT2 / "certificate.json", case9(), network, solver="search").ok
