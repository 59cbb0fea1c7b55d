"""The objects of the Python API, as docs/api.md describes them."""

import importlib.metadata
import json

import numpy as np
import pytest

import opfcert
import tiny

GUARANTEE_KEYS = (
    "lower upper unit sound status element witness_mw witness_feasible sampled samples required "
    "verdict shortcut elements seconds history"
)
SECTION_KEYS = {
    "grid": "name fingerprint load_buses linear_costs",
    "network": "fingerprint sizes inputs outputs unit_range",
    "domain": "lower_mw upper_mw matrix limit_mw description",
    "solver": "name version tolerances gap with",
    "settings": "metrics method big_m time_limit fix_sampled_relus per_element require",
    "statistics": "relus unstable_relus tightening_seconds regions",
}


@pytest.fixture(scope="module")
def certificate():
    options = {"metrics": "gen,line,dist,opt", "per_element": True, "require": {"line": 6}}
    return opfcert.certify(tiny.two_bus(), tiny.two_neurons(), **options)


def test_the_errors_and_the_version():
    assert issubclass(opfcert.InputError, ValueError)
    assert issubclass(opfcert.SolverError, RuntimeError)
    assert opfcert.__version__ == importlib.metadata.version("opfcert")


def test_a_grid():
    grid = opfcert.load_case(tiny.two_bus())
    assert (grid.name, grid.slack, grid.load_bus_numbers) == ("case", 0, [2])
    assert (grid.n_bus, grid.n_line, grid.n_gen, grid.n_load) == (2, 1, 2, 1)
    arrays = grid.load_mw, grid.gen_min, grid.gen_max, grid.cost, grid.rating
    assert [array.tolist() for array in arrays] == [[100], [0, 0], [150, 50], [10, 30], [80]]
    assert (grid.gen_name(1), grid.line_name(0)) == (
        "generator at bus 2",
        "line from bus 1 to bus 2",
    )
    assert grid.flows(np.array([70.0, 20.0]), np.array([90.0])) == pytest.approx([70])
    assert any("DC power flow" in text for text in grid.assumptions)
    assert grid.fingerprint == "2b1c9b656cc44b401128b5e4d8583e50bd7e32a343e52fe507a47640ca18e09a"


def test_a_network():
    network = tiny.two_neurons()
    assert (network.sizes, network.sparsity) == ([1, 2, 1], 0)
    assert network.forward(np.array([[90.0]])).tolist() == [[10]]
    assert opfcert.predict(tiny.two_bus(), network, [90]).tolist() == [80, 10]
    assert network.fingerprint == "cefb9d88c0adb9737b4fb49bff0d7556083dabfbb938470786dbc6eb6c8a17d9"


def test_a_domain():
    grid = opfcert.load_case(tiny.two_bus())
    box, cut = (
        opfcert.Domain.scaled(grid, 0.5, 0.9),
        opfcert.Domain.polytope(grid, [[1]], [70], 50, 90),
    )
    assert (box.lower.tolist(), box.upper.tolist()) == ([50], [90])
    assert cut.contains(np.array([[60.0], [80.0]])).tolist() == [True, False]
    loads = cut.sample(5, np.random.default_rng(0))
    assert loads.shape == (5, 1) and cut.contains(loads).all()


def test_a_certificate_and_its_json(certificate):
    data = json.loads(certificate.to_json())
    assert data == certificate.to_dict()
    assert (data["format"], data["sound"], certificate.sound) == (1, True, True)
    assert (data["conventions"], data["warnings"], list(certificate.warnings)) == (
        "as written",
        [],
        [],
    )
    assert data["assumptions"] == list(certificate.assumptions) != []
    for section, keys in SECTION_KEYS.items():
        assert set(keys.split()) <= set(data[section]), section
    assert {"listed", "complete"} <= set(data["statistics"]["regions"])
    assert set(data["guarantees"]) == set(certificate.guarantees) == set(tiny.BY_HAND)
    for metric, stored in data["guarantees"].items():
        assert isinstance(certificate[metric], opfcert.Guarantee)
        for key in GUARANTEE_KEYS.split():
            assert stored[key] == getattr(certificate[metric], key)
        assert {len(row) for row in stored["history"]} == {3}
    assert {"name", "lower", "upper", "witness_mw"} <= set(certificate["gen"].elements[0])
    assert (certificate["line"].required, certificate["line"].verdict) == (6, "proven")
    assert "ν_g" in repr(certificate) and "<table>" in certificate._repr_html_()


def test_a_check(certificate):
    result = opfcert.check(certificate, tiny.two_bus(), tiny.two_neurons())
    assert (result.ok, result.status, bool(result)) == (True, "ok", True)
    assert {outcome for _subject, outcome, _detail in result.findings} == {"ok"}
    assert result.summary in repr(result) and "<table>" in result._repr_html_()
