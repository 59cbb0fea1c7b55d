from dataclasses import replace

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.networks.predictor import bind

GRID = opfcert.load_case("case9", paper_conventions=True)
NETWORK = tiny.random_network(0, [3, 4, 2, 2])
LOADS = opfcert.Domain.scaled(GRID).sample(20, np.random.default_rng(0))
STYLES = {
    "bom": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "blank rows": lambda text: (text + ",,,\n\n").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "spaces": lambda text: text.replace(",", "  ").encode(),
}


@pytest.mark.parametrize("sizes", [[3, 4, 2, 2], [1, 2, 1, 1]])
@pytest.mark.parametrize("style", STYLES)
def test_csv_folders_as_spreadsheets_save_them(style, sizes, tmp_path):
    network = tiny.random_network(0, sizes)
    tiny.write_csv_folder(network, tmp_path, "{}_{}.csv", STYLES[style])
    assert opfcert.load_network(tmp_path).fingerprint == network.fingerprint


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("b1.csv", None, "lacks b1.csv"),
        ("W_0.csv", "1", "both W0.csv and W_0.csv"),
        ("b0.csv", "1\n2\nnan\n4\n", "layer 0 holds .* NaN"),
        ("b0.csv", "1\n2\n3\n", "3 × 4 .* b0.csv has 3"),
        ("W0.csv", "1,2,3,4\n1,2\n", "line 2: 2 values"),
        ("W0.csv", "1,2,#REF!,4\n", "'#REF!' is not a plain number"),
        ("W0.csv", "", "is empty"),
    ],
)
def test_damaged_csv_folders(file, text, cause, tmp_path):
    path = tiny.write_csv_folder(NETWORK, tmp_path) / file
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_network(tmp_path)


@pytest.mark.parametrize("suffix", [".npz", ".onnx"])
def test_saved_networks_predict_the_same_and_cut_files_are_refused(suffix, tmp_path):
    path = tmp_path / f"net{suffix}"
    scaling = {"inputs": "mw", "outputs": "mw"} if suffix == ".onnx" else {}
    opfcert.save_network(NETWORK, path, GRID)
    again = opfcert.load_network(path, GRID, **scaling)
    assert opfcert.predict(GRID, again, LOADS) == pytest.approx(
        opfcert.predict(GRID, NETWORK, LOADS)
    )
    with pytest.raises(opfcert.InputError, match="--inputs and --outputs"):
        opfcert.load_network(path, **({} if scaling else {"inputs": "mw"}))
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_network(path, **scaling)


@pytest.mark.parametrize(
    ("options", "x", "factor"),
    [
        ({}, (LOADS / GRID.load_mw - 0.6) / 0.4, GRID.gen_max[1:]),
        ({"unit_range": (0.0, 1.0)}, LOADS / GRID.load_mw, GRID.gen_max[1:]),
        ({"inputs": "pu", "outputs": "mw"}, LOADS / 100, 1),
        ({"inputs": "mw", "outputs": "pu"}, LOADS, 100),
    ],
)
def test_scalings_and_the_slack(options, x, factor):
    dispatch = opfcert.predict(GRID, replace(NETWORK, **options), LOADS)
    assert dispatch[:, 1:] == pytest.approx(NETWORK.forward(x) * factor)
    assert dispatch.sum(axis=1) == pytest.approx(LOADS.sum(axis=1))


def test_an_output_for_the_slack_is_replaced_and_that_is_said():
    weights = [*NETWORK.weights[:-1], np.insert(NETWORK.weights[-1], 0, 7.0, axis=1)]
    predictor = bind(
        opfcert.Network(weights, [*NETWORK.biases[:-1], [7, *NETWORK.biases[-1]]]), GRID
    )
    assert predictor.dispatch(LOADS) == pytest.approx(opfcert.predict(GRID, NETWORK, LOADS))
    assert "(12) replaces that output" in predictor.assumptions[-1]


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ([4, 2], "4 inputs, and case9 has 3 loads"),
        ([3, 5], "5 outputs, and case9 has 3 generators"),
        ([3, 5001, 2], "5001 hidden neurons; the limit is 5000"),
    ],
)
def test_sizes_that_do_not_fit(sizes, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(GRID, tiny.random_network(0, sizes))
