"""Certificates and lists of regions that version 0.2 may have got wrong."""

import json

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.formats.archives import read_archive, write_archive
from opfcert.formats.regions import load_regions, save_regions
from opfcert.power.dc.curved_regions import CurvedRegions
from opfcert.power.dc.regions import binding_limits
from opfcert.study.store import Store

MANY = {"listed": 600, "complete": True}


def curved_case(quadratic):
    case = tiny.two_bus()
    case["gencost"] = np.array([[2, 0, 0, 3, quadratic, cost, 0] for cost in (10, 30)])
    return case


def as_version_2(path, case, network=None, regions=None, settings=None, **dist):
    data = opfcert.certify(case, network or tiny.two_neurons(), threads=1).to_dict()
    assert data.pop("version") == opfcert.__version__
    data["statistics"]["regions"] = regions or data["statistics"]["regions"]
    data["settings"] |= settings or {}
    data["guarantees"]["dist"] |= dist
    data["guarantees"]["opt"] |= {"seconds": 0.0, "work": 0.0}
    path.write_text(json.dumps(data))
    return data


def to_prove_again(path, case, **options):
    findings = opfcert.check(path, case, tiny.two_neurons(), **options).findings
    open_ones = [finding for finding in findings if finding[1] != "ok"]
    assert all(result == "undecided" and "proven again" in text for _, result, text in open_ones)
    return [subject.split()[0] for subject, *_ in open_ones]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"regions": MANY}, ["ν_dist"]),
        ({"regions": MANY | {"listed": 599}}, []),
        ({"regions": {"listed": 5006, "complete": False}}, []),
        ({"regions": MANY, "settings": {"method": "kkt"}}, []),
        ({"settings": {"time_limit": 10}, "seconds": 5.5}, ["ν_dist"]),
        ({"settings": {"time_limit": 10}, "seconds": 4.5}, []),
        ({"settings": {"work_limits": {"dist": 10}}, "work": 5.5}, ["ν_dist"]),
    ],
)
def test_check_names_what_may_have_taken_the_faulty_route(changes, expected, tmp_path):
    as_version_2(path := tmp_path / "old.json", tiny.two_bus(), **changes)
    assert to_prove_again(path, tiny.two_bus()) == expected


@pytest.mark.parametrize(
    ("quadratic", "regions", "expected"),
    [(0.01, None, []), (0.01, MANY, ["ν_dist", "ν_opt"]), (1e-7, None, ["ν_dist"])],
)
@pytest.mark.heavy
def test_with_curved_costs(quadratic, regions, expected, tmp_path):
    as_version_2(path := tmp_path / "old.json", curved_case(quadratic), regions=regions)
    assert to_prove_again(path, curved_case(quadratic)) == expected


def test_it_opens_whole_and_a_new_proof_settles_it(tmp_path, cli):
    case, path = tiny.two_bus(), tmp_path / "old.json"
    stored = as_version_2(path, case, regions=MANY)
    opfcert.save_certificate(opfcert.load_certificate(path), path)
    assert json.loads(path.read_text()) == json.loads(json.dumps(stored)) | {"version": None}
    (grid := tmp_path / "grid.m").write_text(tiny.as_matlab(case))
    opfcert.save_network(tiny.two_neurons(), network := tmp_path / "network.npz")
    status, out, _ = cli("check", path, grid, network)
    assert status == 3 and "ν_dist has to be proven again" in out
    assert cli("check", path, grid, network, "--solver", "search")[0] == 0


def test_neither_an_earlier_nor_a_later_version_has_that_route(tmp_path):
    data = as_version_2(path := tmp_path / "old.json", tiny.two_bus(), regions=MANY)
    path.write_text(json.dumps(data | {"version": "0.3.0"}))
    assert to_prove_again(path, tiny.two_bus()) == []
    del data["settings"]["work_limits"]  # as in version 0.1
    path.write_text(json.dumps(data))
    assert to_prove_again(path, tiny.two_bus()) == []


@pytest.mark.parametrize("regions", [None, MANY])
def test_the_study_does_not_serve_it(regions, tmp_path):
    grid = opfcert.load_case("case9", paper_conventions=True)
    as_version_2(tmp_path / "old.json", grid, tiny.random_network(0, [3, 2]), regions)
    assert (Store(tmp_path).load({"old.json": ""}) is None) == (regions is MANY)


@pytest.mark.parametrize("quadratic", [0.01, 1e-12])
def test_a_stored_list_of_curved_regions_is_explored_again(quadratic, tmp_path):
    grid = opfcert.load_case(curved_case(quadratic))
    domain = opfcert.Domain.scaled(grid)
    regions = CurvedRegions.begin(binding_limits(grid, domain, Clock()), domain)
    regions.explore(Clock())
    save_regions(regions, grid, tmp_path)
    assert load_regions(tmp_path, grid, domain).complete
    (path,) = tmp_path.iterdir()
    header, arrays = read_archive(path, "regions")
    write_archive(path, "regions", {k: v for k, v in header.items() if k != "tie"}, arrays)
    old = load_regions(tmp_path, grid, domain)
    assert old is None if quadratic < 1e-9 else (old.bases, old.explored) == (regions.bases, 0)
