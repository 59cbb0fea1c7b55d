"""Gaps, counted work, and what one metric's proof gives to the next."""

import itertools
import time

import pytest

import opfcert
import tiny
from opfcert.certificates.making import certify_network
from opfcert.search.engine import Engine
from opfcert.verify.settings import Settings

GRID, NETWORK = (
    opfcert.load_case("case39", paper_conventions=True),
    tiny.random_network(0, [21, 14, 14, 9]),
)


def without_times(certificate):
    data = certificate.to_dict()
    del data["statistics"]["tightening_seconds"]
    for guarantee in data["guarantees"].values():
        del guarantee["seconds"]
        guarantee["history"] = [row[1:] for row in guarantee["history"]]
    return data


@pytest.mark.parametrize(("solver", "work"), [("auto", 1e9), ("lp", 0.03), ("lifted", 0.1)])
@pytest.mark.heavy
def test_a_slower_machine_gives_the_same_certificate(solver, work, monkeypatch):
    settings = Settings(work_limits=dict.fromkeys(("gen", "line", "dist", "opt"), work))
    arguments = GRID, NETWORK, opfcert.Domain.scaled(GRID), settings
    quick = certify_network(*arguments, Engine(solver))
    minutes = itertools.count(step=60.0)
    monkeypatch.setattr(time, "perf_counter", lambda: next(minutes))
    slow = certify_network(*arguments, Engine(solver))
    assert without_times(quick) == without_times(slow) and slow["gen"].seconds > 600
    assert ("bounded" in {g.status for g in quick.guarantees.values()}) == (work < 1)


@pytest.mark.parametrize("solver", ["lp", "lifted", "highs"])
def test_a_gap_ends_the_work_early_and_is_kept(solver):
    exact = opfcert.certify(GRID, NETWORK, metrics="gen", threads=1)["gen"]
    found = opfcert.certify(GRID, NETWORK, metrics="gen", gap=0.3, solver=solver, threads=1)
    lower, upper = found["gen"].lower, found["gen"].upper
    assert lower - 1e-6 <= exact.lower <= upper <= 1.3 * lower
    assert (found["gen"].status, found.solver["gap"], found.settings["gap"]) == (
        "bounded",
        0.3,
        0.3,
    )


@pytest.mark.parametrize("gap", [-0.1, 1, float("nan")])
def test_bad_gaps(gap):
    with pytest.raises(opfcert.InputError, match="the gap must be at least 0 and below 1"):
        opfcert.certify(GRID, NETWORK, gap=gap)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_of_a_generator_carries_over_to_its_only_line(seed):
    """case9's generators each hang on one line."""
    network = tiny.random_network(seed, [3, 12, 12, 2])
    network.biases[-1][:] = 1.5 if seed % 2 else -1.5
    alone, after = (
        opfcert.certify("case9", network, paper_conventions=True, metrics=m, threads=1)["line"]
        for m in ("line", "gen,line")
    )
    assert (after.lower, after.upper) == pytest.approx((alone.lower, alone.upper), rel=1e-4)
    assert after.history[0][2] < alone.history[0][2]
