"""`check` on certificates with one field changed, and the rules of a verdict."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest

import opfcert
import tiny
from opfcert.certificates.record import Certificate
from opfcert.verify.guarantee import Guarantee

# Generator 2 stays at 50 MW, so ν_g is 50 MW at full load, which has no feasible dispatch.
CASE, NETWORK = tiny.three_bus(100, 80), tiny.constant_network([50.0], loads=2)
GRID = opfcert.load_case(CASE)


def made(**options):
    return json.loads(opfcert.certify(GRID, NETWORK, threads=1, **options).to_json())


def status(data, **options):
    try:
        certificate = Certificate.from_dict(data)
    except (KeyError, TypeError, ValueError):
        return "refused"
    return opfcert.check(certificate, GRID, NETWORK, **options).status


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from leaves(value[key], (*path, key))
    else:
        yield path, value


def changed(data, path, value):
    data = place = copy.deepcopy(data)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    return data


def is_a_claim(path):
    """The rest is a record of the run, or says how the files were read."""
    if path[0] == "guarantees":
        return path[2] not in ("seconds", "work", "history", "sampled", "samples", "shortcut")
    unused = ("name", "linear_costs", "unit_range", "comparison", "examples", "output_generators")
    if path[0] in ("grid", "network"):
        return path[1] not in unused
    return path[0] in ("sound", "domain") or path[:2] in (
        ("settings", "require"),
        ("settings", "fix_sampled_relus"),
    )


@pytest.mark.heavy
def test_no_claim_can_be_changed_unnoticed():
    domain = opfcert.load_domain(GRID, max_total_load=190)
    data = made(domain=domain, metrics="gen,line,dist,opt", require={"gen": 45}, per_element=True)
    assert status(data, solver="lp") == "ok"
    claims = [
        (path, value) for path, value in leaves(data) if is_a_claim(path) and value is not None
    ]
    assert len(claims) > 70
    for path, value in claims:
        if isinstance(value, bool | str):
            other = not value if isinstance(value, bool) else f"{value} too"
        elif path[-1] == "upper":  # a higher upper end and a lower lower end of an element are true
            other = value - 0.01
        else:
            other = value + (1 if isinstance(value, int) else 0.01)
        harmless = "witness_mw" in path and path[1] == "line"  # no load breaks a line's limit
        solver = "lp" if path[-1] == "upper" else None
        assert harmless or status(changed(data, path, other), solver=solver) != "ok", (path, other)


@pytest.mark.parametrize(
    ("options", "description"),
    [
        ({"delta": 0.2}, "each load between 60 % and 100 % of its value in the case"),
        ({"delta": 0.2}, "all loads that can occur"),
        (
            {"domain": opfcert.load_domain(GRID, max_total_load=150)},
            opfcert.Domain.scaled(GRID).description,
        ),
    ],
)
def test_a_small_domain_cannot_be_described_as_a_large_one(options, description):
    data = made(require={"gen": 20}, **options)
    assert status(data) == "ok"
    forged = Certificate.from_dict(changed(data, ("domain", "description"), description))
    result = opfcert.check(forged, GRID, NETWORK)
    assert result.status == "failed" and (
        "80 % and 80 %" in repr(result) or "1 further" in repr(result)
    )


@pytest.mark.parametrize("value", [None, "5"])
def test_a_bound_that_is_no_number_is_named(value):
    data = opfcert.certify(tiny.two_bus(), tiny.two_neurons(), metrics="gen").to_dict()
    with pytest.raises(ValueError, match="a bound or a witness is not a number"):
        Certificate.from_dict(changed(data, ("guarantees", "gen", "lower"), value))


def test_every_description_that_we_write_passes(tmp_path):
    (tmp_path / "a; b.csv").write_text("bus,lower_mw,upper_mw\n2,61,99\n3,50,70\n")
    (tmp_path / "rows.csv").write_text("2,3,limit\n0.5,0.25,60\n")
    rng = np.random.default_rng(0)
    options = {
        "load_range": (1 / 3, 1.0),
        "load_limits": tmp_path / "a; b.csv",
        "polytope": tmp_path / "rows.csv",
        "max_total_load": 500 / 3,
    }
    domains = [opfcert.Domain.polytope(GRID, [[1, 1]], [150], 60, 100)]
    for _ in range(40):
        chosen = {name: value for name, value in options.items() if rng.random() < 0.5}
        if set(chosen) & {"load_range", "load_limits"} or "polytope" not in chosen:
            domains.append(opfcert.load_domain(GRID, **chosen))
    for domain in {domain.description: domain for domain in domains}.values():
        for delta in (0, 0.01):
            assert status(made(metrics="gen", domain=domain, delta=delta)) == "ok", domain


def test_a_gate_is_confirmed_at_its_own_limit(monkeypatch):
    data = made(require={"gen": 60})
    data["settings"]["require"]["gen"] = 49.996
    forged = {"lower": 49.99, "upper": 49.996, "witness_mw": [100, 99.99], "required": 49.996}
    data["guarantees"]["gen"] |= forged | {"status": "bounded", "sampled": None}
    assert (status(data), status(data, solver="highs")) == ("failed", "failed")
    monkeypatch.setattr("opfcert.certificates.checking.refutations", lambda *_: ())
    assert (status(data), status(data, solver="highs")) == ("ok", "failed")


def test_a_witness_without_a_dispatch_is_not_moved():
    data = made(metrics="opt")
    data["guarantees"]["opt"] |= {"witness_mw": [100, 100]}
    result = opfcert.check(Certificate.from_dict(data), GRID, NETWORK)
    assert ("ν_opt witness", "failed", "it has no feasible dispatch") in result.findings


def test_a_shortcut_cannot_be_called_sound():
    data = made(metrics="gen", fix_sampled_relus=True)
    data["sound"] = data["guarantees"]["gen"]["sound"] = True
    assert status(data) == "failed"


@pytest.mark.parametrize(
    ("lower", "upper", "sound", "verdict"),
    [
        (0, 5, True, "proven"),
        (5, 5 + 9e-7, True, "proven"),
        (5, 5 + 2e-6, True, "undecided"),
        (5 + 9e-7, 6, True, "undecided"),
        (5 + 2e-6, 6, True, "violated"),
        (0, 1, False, "undecided"),
        (6, 6, False, "violated"),
        (0, float("nan"), True, "undecided"),
    ],
)
def test_the_verdict_on_a_limit_of_5(lower, upper, sound, verdict):
    guarantee = Guarantee(lower, upper, "MW", "bounded", sound, "none", [], 0.0, required=5.0)
    assert guarantee.verdict == verdict


def test_a_new_proof_that_is_out_of_time_confirms_nothing():
    _, grid, domain, network = tiny.random_problem(0)
    found = opfcert.certify(grid, network, domain=domain)
    assert opfcert.check(found, grid, network, solver="lp", time_limit=1e-9).status == "undecided"


@pytest.mark.parametrize("metric", ["gen", "line", "dist", "opt"])
def test_samples_refute_a_proof_for_a_small_domain_that_is_relabelled(metric):
    grid, network = opfcert.load_case(tiny.two_bus()), tiny.two_neurons()
    small = opfcert.load_domain(grid, load_range=(0.69, 0.7))
    data = opfcert.certify(grid, network, domain=small, require={metric: 1}).to_dict()
    honest = opfcert.check(opfcert.Certificate.from_dict(data), grid, network)
    assert honest.ok and "is proven" not in repr(honest)
    data["domain"] = opfcert.load_domain(grid).to_dict()
    forged = opfcert.check(opfcert.Certificate.from_dict(data), grid, network)
    assert forged.status == "failed"
    (failed,) = (finding for finding in forged.findings if finding[1] != "ok")
    assert "a real load gives" in failed[2]


def test_a_gate_that_ends_the_run_before_the_outages_passes():
    case, network = tiny.two_load_case(0, "linear"), tiny.constant_network([400.0, 50.0], 2)
    found = opfcert.certify(case, network, require={"gen": 0, "outage": 0})
    assert list(found.guarantees) == ["gen"] and opfcert.check(found, case, network).ok


def test_a_witness_on_the_cap_of_a_noise_domain_lies_inside():
    grid = opfcert.load_case("case9", paper_conventions=True)
    domain = opfcert.load_domain(grid, load_range=(1, 1), load_noise=0.02, max_total_load=310)
    network = opfcert.Network([[[1.0, 0.0]] * 3], [[100.0, 0.0]], "mw", "mw")
    found = opfcert.certify(grid, network, domain=domain, metrics="gen", threads=1)
    assert domain.contains(np.array(found["gen"].witness_mw))
    assert opfcert.check(found, grid, network).ok


def test_a_proven_gate_at_0_shows_0():
    found = opfcert.certify(tiny.two_bus(), tiny.constant_network([30.0]), require={"gen": 0})
    within_tolerance = replace(found, guarantees={"gen": replace(found["gen"], upper=9e-7)})
    assert within_tolerance["gen"].verdict == "proven" and "0.0001" not in repr(within_tolerance)
    beyond = replace(found, guarantees={"gen": replace(found["gen"], upper=2e-6)})
    assert "0.0001" in repr(beyond)
