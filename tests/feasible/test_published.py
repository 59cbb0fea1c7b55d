"""The published networks of the recipe `feasible`, held against tools that did not make them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.idx_gen import PMAX, PMIN

import opfcert
from independent import in_float32, in_paper_conventions, least_room_mw
from marks import slow
from opfcert.formats.grids.cases import read_tables
from opfcert.study.profiles import PROFILES
from opfcert.study.shipped import shipped
from opfcert.study.study import PUBLISHED, Study

CASES = PROFILES["paper"].feasible_cases
pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]


@cache
def runs_of(case):
    study = Study.open("quick")
    study.profile = replace(study.profile, feasible_cases=(case,))
    return study.runs("feasible")


@cache
def hard_loads(case):
    """The corners of total load and of the lines that the loads move most, and every witness that
    another recipe's certificate has for ν_g or ν_line."""
    grid, domain = opfcert.load_case(case), runs_of(case)[0].training.domain
    swing = np.abs(grid.ptdf_load) @ domain.width / grid.rating
    ways = np.vstack([np.ones(grid.n_load), grid.ptdf_load[np.argsort(-swing)[:10]]])
    corners = np.where(np.vstack([ways, -ways]) > 0, domain.upper, domain.lower)
    paths = sorted((shipped(PUBLISHED) / "certificates").glob(f"{case}-*-proven.json"))
    others = [opfcert.load_certificate(path) for path in paths]
    witnesses = [found[metric].witness_mw for found in others for metric in ("gen", "line")]
    assert len(witnesses) >= 10
    return np.unique(np.vstack([corners, np.clip(witnesses, domain.lower, domain.upper)]), axis=0)


def least_room(case, network):
    """Also to the real lower limits, which the paper's conventions drop."""
    tables, loads = in_paper_conventions(case), hard_loads(case)
    gens = np.array(read_tables(case)["gen"])
    tables["gen"][:, PMIN] = gens[gens[:, PMAX] > 0, PMIN]
    outputs = opfcert.predict(case, network, loads)[:, 1:]
    return min(least_room_mw(tables, *pair) for pair in zip(loads, outputs, strict=True))


@pytest.mark.parametrize("case", CASES)
def test_the_certificates_claim_no_broken_limit(case):
    for run in runs_of(case):
        (found,) = run.certificates.values()
        assert found.sound and found["gen"].verdict == found["line"].verdict == "proven"
        trained = np.concatenate([weight.ravel() for weight in run.network.weights[:4]])
        assert run.network.sizes[1:4] == [50, 50, 50] and np.mean(trained == 0) >= 0.8
        assert not run.network.record["remaining"]


@pytest.mark.parametrize("case", CASES)
def test_pypowers_power_flow_keeps_every_limit(case):
    assert min(least_room(case, run.network) for run in runs_of(case)) >= 0


@pytest.mark.parametrize("case", CASES)
def test_the_same_loads_catch_the_papers_recipe(case):
    assert least_room(case, Study.open("quick").network(case)) < -0.1


@pytest.mark.parametrize("case", ["case9", "case30", "case57", *slow("case39")])
def test_highs_proves_the_limits_too(case):
    for run in runs_of(case):
        gate = {"gen": 0.0, "line": 0.0}
        found = opfcert.certify(case, run.network, metrics="gen,line", require=gate, solver="highs")
        assert found.sound and found["gen"].verdict == found["line"].verdict == "proven"


@pytest.mark.parametrize("case", CASES)
def test_the_exported_model_keeps_the_limits_in_float32(case, tmp_path):
    grid = opfcert.load_case(case)
    for run in runs_of(case):
        samples = run.training.domain.sample(2000, np.random.default_rng(0))
        loads = np.vstack([hard_loads(case), samples])
        opfcert.save_network(run.network, tmp_path / "net.onnx", grid)
        outputs = in_float32(tmp_path / "net.onnx", loads)
        dispatch = np.column_stack([loads.sum(axis=1) - outputs.sum(axis=1), outputs])
        error = np.abs(dispatch - opfcert.predict(grid, run.network, loads)).max()
        assert 0 < error < run.network.record["rounds"][-1]["float32_margin_mw"]
        assert (grid.gen_min <= dispatch).all() and (dispatch <= grid.gen_max).all()
        assert (np.abs(grid.flows(dispatch, loads)) <= grid.rating).all()
