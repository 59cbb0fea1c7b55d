"""Files of format 2, as release 2 wrote them, open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case9

import opfcert
import tiny
from opfcert.formats.datasets import make_dataset
from scan import Scan

STORED = Path(__file__).parents[1] / "data" / "format2"
CASE, NETWORK = tiny.two_load_case(0, "mixed"), tiny.random_network(0, [2, 3, 2])


@pytest.mark.parametrize("name", ["curved_costs.json", "false_distance.json"])
def test_a_certificate_opens_whole(name):
    stored = json.loads((STORED / name).read_text())
    written = opfcert.load_certificate(STORED / name).to_dict()
    assert {key: written[key] for key in stored} == stored


def test_a_network_opens_whole():
    network = opfcert.load_network(STORED / "network.npz")
    assert set(network.scales) == {"squash", "input_scaler", "output_scaler"}
    assert (network.input_buses, network.output_generators, network.slack) == ("all", "all", 1)
    assert opfcert.check(STORED / "certificate.json", case9(), network, solver="search").ok


def test_a_true_certificate_passes():
    for solver in (None, "search"):
        assert opfcert.check(STORED / "curved_costs.json", CASE, NETWORK, solver=solver).ok


@pytest.mark.slow
def test_the_false_gate_that_it_proved_on_1024_regions_passes_no_more():
    path, problem = STORED / "false_distance.json", tiny.narrow_peak(areas=10)
    assert opfcert.load_certificate(path)["dist"].verdict == "proven"
    asked = opfcert.check(path, *problem)
    # The climb may refute it too. That depends on how many samples fit in the time.
    assert not asked.ok and "ν_dist has to be proven again" in repr(asked)
    assert opfcert.check(path, *problem, solver="search", threads=1).status == "failed"


def test_curved_regions_and_a_dataset_are_taken_from_their_cache(tmp_path):
    cache = shutil.copytree(STORED / "cache", tmp_path / "cache")
    (path,), grid = cache.glob("dataset-*"), opfcert.load_case(CASE)
    before = path.stat()
    data = make_dataset(grid, opfcert.Domain.scaled(grid), 20, cache=cache)
    assert Scan(CASE).cost(data.dispatch) == pytest.approx(Scan(CASE).optima(data.load_mw)[0])
    then = opfcert.load_certificate(STORED / "curved_costs.json")
    # ν_g lists no regions, so those that its certificate counts can only come from the file.
    listed = opfcert.certify(grid, NETWORK, metrics="gen", cache=cache).statistics["regions"]
    assert listed["listed"] == then.statistics["regions"]["listed"]
    now = opfcert.certify(grid, NETWORK, metrics="dist", cache=cache)
    assert now["dist"].upper == pytest.approx(then["dist"].upper, rel=1e-4)
    assert len(list(cache.iterdir())) == 2 and path.stat().st_ino == before.st_ino


@pytest.mark.parametrize(
    ("activations", "fingerprint"),
    [
        ("relu,relu+relu,sigmoid", "239a17f3a6c3878e"),
        ("leaky:0.25,clamp:0:1,tanh+clamp:-1:1", "00c95bf07990c296"),
        ("clamp:-inf:1,clamp:-4e6:inf,relu", "ad12cc3d247e9ef9"),
        ("none,leaky:0,sigmoid+relu", "b8b0a58b8af7070c"),
    ],
)
def test_a_chain_is_read_into_the_layers_that_its_certificate_names(activations, fingerprint):
    """The fingerprints are release 2's. Eighths multiply without rounding on any machine."""
    parts = np.split(np.arange(1, 47) % 7 / 8 - 0.375, [12, 16, 32, 36, 44])
    state = {f"{k}.weight": parts[2 * k].reshape(len(parts[2 * k + 1]), -1) for k in range(3)}
    state |= {f"{k}.bias": parts[2 * k + 1] for k in range(3)}
    network = opfcert.load_network(state, inputs="mw", outputs="mw", activations=activations)
    assert network.fingerprint.startswith(fingerprint)
