"""Change each kind of entry in a real proof. A claim that turns false must be rejected."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pytest

import opfcert
import tiny
from brute_force import brute_force
from marks import slow
from opfcert.proofs.statement import statement_of
from opfcert.verify.settings import Settings
from proof_files import HOLDS, bounds_of, status, with_bounds, without, written

pytestmark = [pytest.mark.heavy]

METRICS = ("gen", "line")
PROOFS = [
    (1, "lp"),
    (1, "lifted"),
    *slow(*((s, way) for s in (2, 3, 4) for way in ("lp", "lifted"))),
]


@functools.cache
def proof(seed, solver):
    case, grid, domain, _ = tiny.random_problem(seed)
    network = tiny.random_network(seed, [3, 4, 3, 2])
    network = replace(network, weights=[1.5 * weight for weight in network.weights])
    found, members = written(grid, network, domain=domain, metrics=METRICS, solver=solver)
    assert status(members) == HOLDS
    assert any("products" in name for name in members) == (solver == "lifted")
    return case, network, domain, found, members


def other_weight(case, network, domain, rng, size):
    weights = copy.deepcopy(network.weights)
    layer = weights[rng.integers(len(weights))]
    layer.flat[rng.integers(layer.size)] += size * rng.choice([-1, 1])
    return case, replace(network, weights=weights), domain


def other_rating(case, network, domain, rng, size):
    case = copy.deepcopy(case)
    case["branch"][:, 5] *= 1 - size * rng.random(len(case["branch"]))
    return case, network, domain


def other_reactance(case, network, domain, rng, size):
    case = copy.deepcopy(case)
    case["branch"][rng.integers(len(case["branch"])), 3] *= 1 + size * rng.choice([-1, 1])
    return case, network, domain


def other_domain(case, network, domain, rng, size):
    lower, upper = 1 + size * rng.random((2, len(domain.lower)))
    return case, network, replace(domain, lower=domain.lower / lower, upper=domain.upper * upper)


@pytest.mark.parametrize("change", [other_weight, other_rating, other_reactance, other_domain])
@pytest.mark.parametrize(("seed", "solver"), PROOFS)
def test_another_statement_is_rejected_whenever_its_claim_is_false(seed, solver, change):
    *problem, _, members = proof(seed, solver)
    rng = np.random.default_rng(seed)
    false = 0
    for size in (0.3, 0.03, 0.003) * 10:
        case, network, domain = change(*problem, rng, size)
        worst = brute_force(case, network, domain, with_optima=False)
        if any(worst[metric] > bound + 1e-7 for metric, bound in bounds_of(members).items()):
            statement = statement_of(opfcert.load_case(case), network, domain, Settings(), METRICS)
            assert status(members | statement) != HOLDS
            false += 1
        if false == 2:
            return
    pytest.fail("too few changes made the claim false")


def with_other_signs(members, group):
    multipliers = members[f"{group}.multipliers"]
    yield members | {f"{group}.multipliers": -np.abs(multipliers)}
    for k in range(min(len(multipliers), 6)):
        signs = np.where(np.arange(len(multipliers)) == k, -1, 1)
        yield members | {f"{group}.multipliers": signs * multipliers}
    for name in (name for name in members if name.startswith(f"{group}.products")):
        yield members | {name: -members[name]}


def with_narrower_ends(members, group):
    for name in (name for name in members if name.endswith(".ends")):
        for factors in ([0.5, 0.5], [0, 1], [1, 0]):
            yield members | {name: members[name] * np.array(factors)[:, None]}


def without_a_leaf(members, group):
    counts = members[f"{group}.counts"]
    owners = np.repeat(np.arange(len(counts)), counts)
    nodes = members[f"{group}.nodes"]
    for leaf in range(min(len(counts), 6)):
        less = {
            f"{group}.{n}": members[f"{group}.{n}"][owners != leaf]
            for n in ("facts", "multipliers")
        }
        less[f"{group}.counts"] = np.delete(counts, leaf)
        place = np.flatnonzero(nodes == -1)[leaf]
        for gone in ([], [place], [place - 1, place]):  # also its node, and the split before it
            yield members | less | {f"{group}.nodes": np.delete(nodes, gone)}


def without_a_goal(members, group):
    yield without(members, f"{group}.")
    goals = members[f"{group}.goals"]
    for k in range(len(goals)):
        yield members | {f"{group}.goals": np.delete(goals, k)}


@pytest.mark.parametrize(
    "changes", [with_other_signs, with_narrower_ends, without_a_leaf, without_a_goal]
)
@pytest.mark.parametrize(("seed", "solver"), PROOFS)
def test_no_change_of_its_steps_saves_a_bound_that_is_too_low(seed, solver, changes):
    *problem, _, members = proof(seed, solver)
    worst = brute_force(*problem, with_optima=False)
    searched = [metric for metric in METRICS if f"0.{metric}.goals" in members]
    assert searched
    for metric in searched:
        false = with_bounds(members, **{metric: worst[metric] - 1e-5})
        assert status(false) != HOLDS
        assert all(status(forged) != HOLDS for forged in changes(false, f"0.{metric}"))
