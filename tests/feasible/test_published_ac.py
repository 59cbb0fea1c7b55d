"""The published results on the AC grid, held against PYPOWER's power flow."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runopf

import opfcert
from ac_grids import excesses, pypower_flow
from independent import in_float32
from opfcert.certificates.making import prove
from opfcert.clock import Clock
from opfcert.feasible.gate import certify_feasible
from opfcert.formats.grids.cases import read_tables
from opfcert.search.engine import Engine
from opfcert.study.profiles import PROFILES
from opfcert.verify.models import new_cache
from opfcert.verify.settings import Settings
from published import runs

PAPER = PROFILES["paper"]
METRICS = ("gen", "reactive", "voltage", "line", "angle")
pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]


def runs_of(case, model, recipe=None):
    found = [r for r in runs("ac") if (r.training.case, r.training.model) == (case, model)]
    return [run for run in found if recipe in (None, run.training.recipe_name)]


def certificate_of(run):
    (found,) = run.certificates.values()
    return found


def witnesses_of(run):
    """The active and the reactive loads, with a row for each metric."""
    claims = [certificate_of(run)[metric] for metric in METRICS]
    return np.array([g.witness_mw for g in claims]), np.array([g.witness_mvar for g in claims])


def at_own_witness(values):
    return [values[metric][k] for k, metric in enumerate(METRICS)]


def assert_replayed(run, values):
    lowers = [certificate_of(run)[metric].lower for metric in METRICS]
    assert at_own_witness(values) == pytest.approx(lowers, abs=1e-5)


@cache
def tables_of(name):
    case = {k: np.array(read_tables(name)[k], float) for k in ("baseMVA", "bus", "gen", "branch")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    return case


def usual_mvar(name, mw):
    """At the case's power factors. A load with no active part follows the total."""
    bus = tables_of(name)["bus"]
    active, reactive = bus[bus[:, 2:4].any(axis=1), 2:4].T
    shares = np.tile(mw.sum(axis=1, keepdims=True) / active.sum(), len(active))
    return np.divide(mw, active, out=shares, where=active != 0) * reactive


def flow_of(name, mw, outputs, mvar=None):
    """The outputs are each movable generator but the slack, and then each generator's voltage."""
    case = tables_of(name)
    gen, mvar = case["gen"], usual_mvar(name, mw) if mvar is None else mvar
    slack = case["bus"][case["bus"][:, 1] == 3, 0] == gen[:, 0]
    dispatch, movable = np.tile(gen[:, 9], (len(mw), 1)), (gen[:, 8] > gen[:, 9]) & ~slack
    dispatch[:, movable], voltage = np.split(outputs, [movable.sum()], axis=1)
    return pypower_flow(case, mw, mvar, dispatch, voltage)


def by_pypower(name, mw, outputs, mvar=None):
    return excesses(tables_of(name), flow_of(name, mw, outputs, mvar))


def outputs_of(network, mw):
    scaled = network.forward((mw - network.inputs.offset) / network.inputs.factor)
    return network.outputs.offset + network.outputs.factor * scaled


@cache
def hard_loads(case):
    """Corners: of the total load, of the lines that the loads move most, and at random. And the
    witnesses of every network that was put on this AC grid."""
    training = runs_of(case, "ac")[0].training
    grid, domain = training.grid, training.domain
    swing = np.abs(grid.ptdf_load) @ domain.width / grid.rating
    ways = [np.ones(grid.n_load), *grid.ptdf_load[np.argsort(-swing)[:10]]]
    ways = np.vstack([ways, np.random.default_rng(0).normal(size=(10, grid.n_load))])
    corners = np.where(np.vstack([ways, -ways]) > 0, domain.upper, domain.lower)
    found = map(certificate_of, runs_of(case, "ac") + runs_of(case, "dc"))
    witnesses = [claim.witness_mw for each in found for claim in each.guarantees.values()]
    return np.unique(np.vstack([corners, np.clip(witnesses, domain.lower, domain.upper)]), axis=0)


@pytest.mark.parametrize("case", PAPER.ac_cases)
def test_the_certificates_claim_no_broken_limit(case):
    safe = runs_of(case, "ac", "feasible")
    assert len(safe) == len(PAPER.feasible_runs(case, "ac")[0])
    for run in safe:
        found = certificate_of(run)
        assert found.sound and found.power_flow["exists"] and not run.network.record["remaining"]
        assert [found[metric].verdict for metric in METRICS] == ["proven"] * 5


@pytest.mark.parametrize("case", PAPER.ac_cases)
def test_pypower_reaches_each_lower_bound(case):
    for run in runs_of(case, "ac"):
        mw, mvar = witnesses_of(run)
        values = by_pypower(case, mw, outputs_of(run.network, mw), mvar)
        assert_replayed(run, values)


@pytest.mark.parametrize("case", PAPER.ac_cases)
def test_pypower_passes_no_upper_bound(case):
    for run in runs_of(case, "ac"):
        found = certificate_of(run)
        if (case, run.training.recipe_name) == ("case300", "paper"):
            assert not found.power_flow["exists"] and found.power_flow["unsolved_mw"]
            continue
        assert found.power_flow["unique"]
        values = by_pypower(case, loads := hard_loads(case), outputs_of(run.network, loads))
        assert all(values[metric].max() <= found[metric].upper + 1e-6 for metric in METRICS)
        broken = max(each.max() for each in values.values())
        assert broken > 0.1 if run.training.recipe_name == "paper" else broken == 0


def wider_case300(delta):
    """The recipe feasible trained this network at δ = 0.14, with seed 1 and eight rounds."""
    grid = opfcert.load_case("case300_ieee", model="ac")
    network = opfcert.load_network(Path(__file__).with_name("ac-case300-delta-0.14.npz"))
    return grid, network, opfcert.Domain.scaled(grid, delta=delta)


@pytest.mark.slow
@pytest.mark.further
def test_case300_breaks_no_limit_on_a_wider_domain_than_the_published_one():
    assert certify_feasible(*wider_case300(0.145), Engine()).gate == "proven"


@pytest.mark.slow
@pytest.mark.further
def test_case300_has_finite_bounds_on_half_of_each_range():
    grid, network, domain = wider_case300(0.1)
    cache = new_cache(network, grid, domain)
    cache.prove_existence(cache.thresholds.parts, Clock(None, 600.0))
    settings = Settings(METRICS, work_limits=dict.fromkeys(METRICS, 10.0))
    found = prove(cache, network, cache.predictor, settings)
    assert found.sound and found.power_flow["exists"]
    corners = np.where(hard_loads("case300") > domain.centre, domain.upper, domain.lower)
    values = by_pypower("case300", corners, outputs_of(network, corners))
    for metric in METRICS:
        assert values[metric].max() <= found[metric].upper + 1e-6 < np.inf


@pytest.mark.parametrize("case", PAPER.ac_cases)
def test_the_exported_model_keeps_the_limits_in_float32(case, tmp_path):
    for run in runs_of(case, "ac", "feasible"):
        opfcert.save_network(run.network, tmp_path / "net.onnx", run.training.grid)
        outputs = in_float32(tmp_path / "net.onnx", loads := hard_loads(case))
        assert (outputs != outputs_of(run.network, loads)).any()
        assert all(each.max() == 0 for each in by_pypower(case, loads, outputs).values())


@pytest.mark.parametrize("name", ["case14_ieee", "case30", "case57"])
def test_the_extra_cost_at_a_sample_against_pypowers_optimum(name):
    case = {key: table.copy() for key, table in tables_of(name).items()}
    case |= {"version": "2", "baseMVA": 100.0, "gencost": read_tables(name)["gencost"]}
    safe, bus = runs_of(name, "ac", "feasible"), case["bus"]
    training, loaded = safe[0].training, bus[:, 2:4].any(axis=1)
    mw = training.domain.sample(training.recipe.samples, np.random.default_rng(0))[:1]
    bus[loaded, 2:4] *= mw.T / bus[loaded, 2:3]
    best = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9))["f"]
    for run in safe:
        (made,) = flow_of(name, mw, outputs_of(run.network, mw)).dispatch
        cost = sum(map(np.polyval, case["gencost"][:, 4:], made))
        assert 0 < 100 * (cost / best - 1) <= run.network.record["dataset_worst"]["extra_cost"] < 1


@pytest.mark.parametrize("name", PAPER.dc_on_ac_cases)
def test_pypower_confirms_what_the_dc_networks_break(name):
    """As in the paper, the first generator that can make power is the slack."""
    case = {key: table.copy() for key, table in tables_of(name).items()}
    bus, gen = case["bus"], case["gen"]
    able = gen[:, 8] > 0
    bus[:, 1] = np.where(bus[:, 0] == gen[able][0, 0], 3, 1 + np.isin(bus[:, 0], gen[:, 0]))
    for run in runs_of(name, "dc"):
        mw, mvar = witnesses_of(run)
        dispatch = np.zeros((len(mw), len(gen)))
        active = bus[bus[:, 2:4].any(axis=1), 2] != 0
        dispatch[:, able] = opfcert.predict(name, run.network, mw[:, active])
        values = excesses(
            case, pypower_flow(case, mw, mvar, dispatch, np.tile(gen[:, 5], (len(mw), 1)))
        )
        assert_replayed(run, values)
        assert max(at_own_witness(values)) > 1
