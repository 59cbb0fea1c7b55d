"""Files of format 3, as release 3 wrote them, open whole."""

import json
import shutil
from pathlib import Path

import pytest
from pypower.api import case9

import ac_grids
import opfcert
import tiny
from opfcert.formats.datasets import make_dataset
from scan import Scan

STORED = Path(__file__).parents[1] / "data" / "format3"


def opened_whole(name):
    certificate = opfcert.load_certificate(STORED / name)
    stored = json.loads((STORED / name).read_text())
    stored.pop("key", None)  # the study's own, which is no part of the certificate
    written = certificate.to_dict()
    assert {key: written[key] for key in stored} == stored
    return certificate


def test_a_network_with_a_repair_and_its_certificate():
    network = opfcert.load_network(STORED / "network.npz")
    assert (network.repair, network.tail.curved.tolist()) == ("proportional", [True, False, True])
    found = opened_whole("certificate.json")
    assert {"noise", "added_buses"} <= set(found.domain) and found.settings["outages"] == [1, 3]
    assert opfcert.check(found, tiny.two_load_case(0, "linear"), network, solver="search").ok


@pytest.mark.parametrize(("load_mw", "exists"), [(90, True), (110, False)])
def test_a_network_for_the_ac_grid_and_its_certificates(load_mw, exists):
    found = opened_whole(f"ac_certificate_{load_mw}.json")
    assert found.power_flow["exists"] == exists
    assert opfcert.check(found, ac_grids.two_bus(load_mw), STORED / "ac_network.npz").ok


def test_a_network_of_the_recipe_feasible_keeps_the_grid_that_it_was_trained_on():
    """That is case9 with no lower limits. The recipe now trains on the real ones."""
    path, gate = STORED / "feasible_network.npz", opened_whole("feasible_gate.json")
    assert opfcert.check(gate, "case9", path).ok
    again = opfcert.certify("case9", path, require={"gen": 0})
    assert (again.conventions, again["gen"].verdict) == ("paper", "proven")


def test_regions_and_a_dataset_are_taken_from_their_cache(tmp_path):
    cache = shutil.copytree(STORED / "cache", tmp_path / "cache")
    before = {path: path.stat().st_ino for path in cache.iterdir()}
    case = tiny.two_load_case(1, "quadratic")
    grid = opfcert.load_case(case)
    data = make_dataset(grid, opfcert.Domain.scaled(grid), 20, cache=cache)
    assert Scan(case).cost(data.dispatch) == pytest.approx(Scan(case).optima(data.load_mw)[0])
    # ν_g lists no regions, so those that its certificate counts can only come from the file.
    network = tiny.random_network(0, [2, 3, 2])
    found = opfcert.certify(grid, network, metrics="gen", cache=cache, slack=1)
    assert found.statistics["regions"] == {"listed": 3, "complete": True}
    assert {path: path.stat().st_ino for path in cache.iterdir()} == before


def test_a_reference_cost_at_the_centre_of_a_box_along_other_axes():
    case = case9()
    case["bus"][:, 2] *= 4  # so that 100 % load is infeasible
    case["gencost"][:, 4] = 0
    weights = [[0.3, 0.1], [0.2, 0.3], [0.1, 0.2]]
    network = opfcert.Network(
        [weights], [[20, 10]], "mw", "mw", output_generators="others", slack=1
    )
    found = opened_whole("certificate_on_slabs.json")
    assert found["opt"].lower > 0 and opfcert.check(found, case, network, solver="search").ok
