"""`--largest-domain` and `--per-element`, on cases that are worked by hand."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import ac_grids
import opfcert
import tiny
from field import pypower_flows
from opfcert.course.examples import chain, steady_voltage

# The line carries d - (d - 70) / 2, which is 85 MW at d = 100, and 82 MW at d = 94.
CASE = tiny.two_bus()
NETWORK = tiny.two_neurons()


def test_the_least_delta_and_a_witness_just_outside(tmp_path):
    found = opfcert.certify(CASE, NETWORK, require={"line": 2.02}, largest_domain=True)
    outside = found.largest_domain["outside"]
    assert found.gate == "proven" and found.largest_domain["delta"] == 0.06
    assert found.domain["upper_mw"] == pytest.approx([94])
    assert (outside["delta"], outside["lower"]) == (0.059, pytest.approx(2.05))
    assert "The least δ at which the gate was proven is 0.06" in str(found)
    opfcert.save_certificate(found, tmp_path / "c.json")
    assert opfcert.check(tmp_path / "c.json", CASE, NETWORK).ok
    for change in ({"witness_mw": [94.0], "lower": 2.0}, {"witness_mw": [100.0], "lower": 5.0}):
        false = replace(found, largest_domain={"delta": 0.06, "outside": outside | change})
        assert not opfcert.check(false, CASE, NETWORK).ok


def test_further_metrics_and_a_proof_are_about_the_domain_that_is_found(tmp_path):
    asked = {"require": {"line": 2.02}, "metrics": "gen", "proof": tmp_path / "p.npz"}
    found = opfcert.certify(CASE, NETWORK, largest_domain=True, **asked)
    assert found["gen"].upper < 1e-3  # it is 5 MW at a load of 60, and 0 from 65 on
    assert opfcert.check(found, CASE, NETWORK, proof=tmp_path / "p.npz").ok


def test_a_gate_that_holds_everywhere_or_nowhere(cli, tmp_path):
    (tmp_path / "grid.m").write_text(tiny.as_matlab(CASE))
    opfcert.save_network(tiny.constant_network([-1.0]), tmp_path / "net.npz")
    command = "certify", tmp_path / "grid.m", tmp_path / "net.npz", "--largest-domain"
    status, out, _ = cli(*command, "--require", "gen=1")
    assert status == 0 and "on the whole domain" in out
    status, out, _ = cli(*command, "--require", "gen=0.5")
    assert status == 1 and "at no δ" in out and "δ = 0.2" in out
    assert cli(*command)[0] == cli(*command, "--require", "gen=1", "--delta", "0.1")[0] == 2


@pytest.fixture
def ring(tmp_path):
    """Generator 2 makes 3 MW more for each MW at bus 3, and 1 MW less for each at bus 4."""
    gens = [(1, 0, 400, 10), (2, 0, 200, 20), (3, 0, 10, 30), (4, 0, 50, 40)]
    lines = [(1, 2, 0.1, 0), (2, 3, 0.1, 500), (3, 4, 0.1, 500), (4, 1, 0.1, 500)]
    case = tiny.make_case([0, 100, 100, 100], gens, lines)
    weights = np.array([[0, 0, 0], [3, 0, 0], [-1, 0, 0]])
    network = opfcert.Network([weights], [[0, 12, 20]], "mw", "mw", output_generators="others")
    (tmp_path / "grid.m").write_text(tiny.as_matlab(case))
    opfcert.save_network(network, tmp_path / "net.npz")
    return case, network


def test_broken_limits_come_first_and_the_rest_are_one_line(ring):
    found = opfcert.certify(*ring, metrics="gen,line", per_element=True)
    rows = [row.split("  ") for row in str(found).split("\n\n")[2].splitlines()[1:]]
    names = [[cell.strip() for cell in row if cell][1] for row in rows]
    worst = ["generator at bus 1", "generator at bus 2", "generator at bus 3"]
    assert names == [*worst, "generator at bus 4", "all 3"]
    assert [entry["lower"] for entry in found["gen"].elements] == pytest.approx([52, 40, 2, 0])


def test_the_loads_that_drive_the_worst_case_are_named_and_checked(ring):
    """The slack makes p_2 - 2 p_3 + 2 p_4 - 32, so it is 52 MW under its limit at (60, 100, 60)."""
    found = opfcert.certify(*ring, metrics="gen", per_element=True)
    drivers = found["gen"].drivers
    assert [(d["bus"], d["witness_mw"], d["usual_mw"]) for d in drivers] == [
        (3, 100, 80),
        (4, 60, 80),
        (2, 60, 80),
    ]
    assert [d["left"] for d in drivers] == pytest.approx([12, 20, 40])
    assert opfcert.check(found, *ring).ok
    false = replace(found["gen"], drivers=[drivers[0] | {"left": 0.0}])
    assert not opfcert.check(replace(found, guarantees={"gen": false}), *ring).ok


@pytest.mark.filterwarnings("ignore")
def test_the_witnesses_table_has_each_broken_limit_with_its_dispatch_and_flows(cli, ring, tmp_path):
    files = tmp_path / "grid.m", tmp_path / "net.npz"
    asked = "--metrics", "gen", "--per-element", "--witness-csv", tmp_path / "w.csv", "--json"
    status, out, _ = cli("certify", *files, *asked)
    rows = list(csv.DictReader((tmp_path / "w.csv").read_text().splitlines()))
    assert status == 0 and [row["row"].split()[0] for row in rows[2:4]] == ["load", "generator"]
    for gen, entry in enumerate(json.loads(out)["guarantees"]["gen"]["elements"][:3]):
        column = np.array([row[f"gen_generator_at_bus_{gen + 1}_mw"] for row in rows], float)
        load_mw, dispatch, flows = np.split(column, [3, 7])
        beyond = max(-dispatch[gen], dispatch[gen] - ring[0]["gen"][gen, 8])
        assert load_mw.tolist() == entry["witness_mw"] and beyond == pytest.approx(entry["lower"])
        assert flows == pytest.approx(pypower_flows(ring[0], dispatch, load_mw))


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore")
def test_the_same_questions_on_the_ac_grid(tmp_path):
    case = chain([100, 40], 0.2)
    asked = {"model": "ac", "require": {"reactive": 10}, "per_element": True}
    found = opfcert.certify(case, steady_voltage(2), largest_domain=True, **asked)
    assert 0 < found.largest_domain["delta"] < 0.2 and found.largest_domain["outside"]["lower"] > 10
    assert [driver["bus"] for driver in found["reactive"].drivers] == [2, 3]
    assert opfcert.check(found, case, steady_voltage(2)).ok
    opfcert.save_witnesses(found, tmp_path / "w.csv", case, steady_voltage(2))
    rows = csv.DictReader((tmp_path / "w.csv").read_text().splitlines())
    mw, _, flows = np.split(np.array([row["outside_mw"] for row in rows], float), [2, 3])
    flow = ac_grids.pypower_flow(case, mw[None], 0 * mw[None], np.zeros((1, 1)), np.ones((1, 1)))
    assert flows == pytest.approx(np.abs(flow.ends).reshape(2, -1).max(axis=0), rel=1e-5)
