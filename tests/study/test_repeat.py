"""The profile `quick`, on a small part of the published results."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import opfcert
from opfcert.errors import JobError
from opfcert.networks.predictor import bind
from opfcert.report.repetition import proofs_again, summary
from opfcert.study import profiles, repeat, study
from opfcert.study.shipped import shipped
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics.gen import GeneratorViolation

pytestmark = [pytest.mark.heavy]

SMALL = replace(
    profiles.PROFILES["quick"],
    cases=("case9", "case39"),
    seeds=(0,),
    reduced_cases=(),
    robust_cases=(),
    ablation_cases=(),
    feasible_cases=(),
    ac_cases=(),
    dc_on_ac_cases=(),
)


@pytest.fixture
def published(tmp_path, monkeypatch, in_this_process):
    """A copy that a test may spoil. The new network is stored already, to spare its training."""
    folder = tmp_path / "published"
    for kind in ("networks", "certificates"):
        shutil.copytree(shipped(study.PUBLISHED) / kind, folder / kind)
    for module in (study, repeat):
        monkeypatch.setattr(module, "shipped", lambda _: folder)
    (tmp_path / "out/networks").mkdir(parents=True)
    shutil.copy(
        folder / "networks/case39-paper-0.npz", tmp_path / "out/networks/case39-paper-0-again.npz"
    )
    return folder


def repeated(published):
    return repeat.repeat(study.Study(SMALL, study.Store(published.parent / "out"), jobs=1))


def edit(path, **changes):
    data = json.loads(path.read_text())
    data["guarantees"]["gen"] |= changes
    path.write_text(json.dumps(data))


@pytest.mark.slow
def test_it_agrees_with_the_published_results_and_resumes(published):
    first = repeated(published)
    table = proofs_again(first).data
    assert len(table) == 8 and first.reused == 1
    assert table.upper.to_numpy() == pytest.approx(table.lower_published, rel=1e-4, abs=1e-4)
    assert "8 exactly" in summary(first) and "It has the published weights" in summary(first)
    assert repeated(published).reused == 3
    other = replace(first, networks=(first.networks[0], first.runs[0].network))
    assert "not the published ones" in summary(other)


def test_a_false_lower_bound_fails(published):
    edit(published / "certificates/case9-paper-0-proven.json", lower=0.1, status="bounded")
    with pytest.raises(JobError, match="ν_g witness: gives"):
        repeated(published)


@pytest.mark.parametrize("name", ["ac-case14_ieee-paper-11-proven", "case9-paper-0-ac"])
def test_a_false_lower_bound_on_the_ac_grid_fails(published, name):
    edit(published / f"certificates/{name}.json", lower=1e-3, status="bounded")
    profile = replace(SMALL, ac_cases=("case14_ieee",), dc_on_ac_cases=("case9",))
    runs = study.Study(profile, study.Store(published)).runs("ac")
    with pytest.raises(JobError, match="ν_g witness: gives"):
        repeat.Measurement("both", [run for run in runs if run.training.name in name]).run()


def test_a_false_upper_bound_fails(published):
    """A mild load as the witness, and its value as the bound. Only a new proof can tell."""
    path = published / "certificates/case9-paper-0-proven.json"
    grid, network = opfcert.load_case("case9"), published / "networks/case9-paper-0.npz"
    predictor = bind(opfcert.load_network(network), grid)
    question = GeneratorViolation(ProofCache(predictor, opfcert.Domain.scaled(grid)))
    mild = question.replay(predictor, np.arange(3), 0.8 * grid.load_mw)
    claims = {
        "witness_mw": mild.load_mw.tolist(),
        "element": question.describe(mild),
        "sampled": None,
    }
    edit(path, lower=mild.value, upper=mild.value, **claims)
    with pytest.raises(JobError, match="contradict the published ones: ν_g of case9-paper-0"):
        repeated(published)


def test_each_network_is_measured_on_the_grid_that_it_was_trained_on():
    """On case9 the recipe feasible keeps the real lower limits, so it has other labels."""
    published = {run.training.name: run for run in study.Study.open("quick").runs(*study.PARTS)}
    runs = [published["case9-paper-0"], published["case9-feasible-0"]]
    for run, measured in zip(runs, repeat.Measurement("case9", runs).run().values(), strict=True):
        errors = [n.record["test_mean"]["mae"] for n in (measured.content, run.network)]
        assert errors[0] == pytest.approx(errors[1], rel=0.05)
