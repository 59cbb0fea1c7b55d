"""Which limits stay in doubt, on two buses worked by hand.

A line of 80 MW takes the slack's output to a load of 10 to 110 MW. The other generator is there.
"""

from unittest import mock

import numpy as np
import pytest

import opfcert
from opfcert.course.examples import two_bus
from opfcert.feasible.proofs import Breach, LimitProof, breaches, breaches_of
from opfcert.networks.predictor import bind
from opfcert.search.engine import Engine
from opfcert.search.milp import model as milp
from opfcert.verify.cache import ProofCache


def breaches_with(most_flow_mw, solver, summit_mw=None):
    """The generator makes the load beyond `most_flow_mw`. Two more neurons cancel each other,
    which the cheap bound cannot see."""
    case = two_bus()
    case["gen"][:, 8] = 1000
    grid = opfcert.load_case(case)
    weights = [np.ones((1, 3)), np.array([[1.0], [3.0], [-3.0]])]
    biases = [np.array([-most_flow_mw, -50.0, -50.0]), np.zeros(1)]
    predictor = bind(opfcert.Network(weights, biases, "mw", "mw"), grid)
    domain = opfcert.Domain.scaled(grid, 0.1, 1.1)
    summits = [np.array([summit_mw])] if summit_mw else []
    cache = ProofCache(predictor, domain, Engine(solver), worst_loads=summits)
    return breaches(cache, hunted=bool(summits))


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_only_a_broken_limit_remains(solver):
    assert not breaches_with(70.0, solver)
    (line,) = (breach for breach in breaches_with(95.0, solver) if breach.broken)
    assert line.place == 2 and line.lower == pytest.approx(15) and line.load_mw[0] > 95 - 1e-6
    assert not line.stubborn


def test_a_hunt_that_breaks_a_limit_spares_the_proofs():
    (line,) = (breach for breach in breaches_with(95.0, "auto", 110.0) if breach.broken)
    assert line.lower == pytest.approx(15) and line.upper > 20  # still the cheap bound


def test_a_hunt_that_breaks_no_limit_proves_nothing():
    assert not breaches_with(70.0, "auto", 20.0)
    assert [breach.place for breach in breaches_with(95.0, "auto", 20.0) if breach.broken] == [2]


def test_a_model_that_is_too_wide_for_the_solver_proves_nothing(monkeypatch):
    monkeypatch.setattr(milp, "MAX_COEFFICIENT_RATIO", 0.0)
    found = breaches_with(70.0, "highs")
    assert 2 in [breach.place for breach in found] and not any(breach.broken for breach in found)
    assert all(breach.stubborn for breach in found)


@pytest.mark.parametrize(
    ("metric", "lower", "upper", "nearly"),
    [
        ("gen", 0, 0.5, True),
        ("gen", 0, 5, False),
        ("gen", 0.1, 0.5, False),
        ("gen", 0, 0, False),
        ("voltage", 0, 0.5, False),
    ],
)
def test_which_proofs_are_nearly_done(metric, lower, upper, nearly):
    assert Breach(0, "limit", lower, upper, np.zeros(1), metric=metric).nearly_proven == nearly


@pytest.mark.parametrize(("upper", "tries"), [(0.5, 2), (5.0, 1)])
def test_only_a_proof_that_is_nearly_done_gets_more_work(monkeypatch, upper, tries):
    works, question = [], mock.Mock(metric="gen")

    def search_worst(question, elements, starts, clock, *_):
        works.append(clock.work_limit)
        return mock.Mock(
            witness=mock.Mock(value=0.0), go_on=lambda _: works.append(clock.work_limit)
        )

    monkeypatch.setattr("opfcert.feasible.proofs.search_worst", search_worst)
    monkeypatch.setattr("opfcert.feasible.proofs.upper_end", lambda *_: upper)
    assert LimitProof(question, 0, 0, None).decide(20.0).stubborn and works == [20.0, 200.0][:tries]


def test_a_limit_that_held_before_waits_for_the_others_and_is_then_proven_again():
    failing, tried, cleared = {1}, [], set()

    class Scripted(LimitProof):
        def examine(self, aim, *_):
            long = aim.threshold is not None
            tried.extend([self.place] * long)
            upper = 0.0 if long and self.place not in failing else 5.0 + self.place
            return Breach(self.place, "limit", 0.0, upper, np.zeros(1))

    def stubborn():
        tried.clear()
        limits = [Scripted(None, k, k, None) for k in range(3)]
        return [breach.place for breach in breaches_of(limits, 20.0, cleared) if breach.stubborn]

    assert stubborn() == [1] and tried == [0, 1, 2]
    assert stubborn() == [1] and tried == [1]
    failing = {2}
    assert stubborn() == [2] and tried == [1, 0, 2] and cleared == {0, 1}
