"""The noise domain, against its corners and against linear programs on n (n - 1) rows."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import opfcert
import tiny
from opfcert.power.domain_text import is_described

CASE = tiny.make_case(
    [0, 90, -20, 0.5], [(1, 0, 300, 10), (2, 0, 50, 20)], [(1, k, 0.1, 0) for k in (2, 3, 4)]
)
GRID = opfcert.load_case(CASE)


def inside(loads, low=0.6, high=1.0, noise=0.1):
    ratios = loads / GRID.load_mw
    least, most = ratios.max(axis=-1) / (1 + noise), ratios.min(axis=-1) / (1 - noise)
    return np.maximum(least, low) <= np.minimum(most, high) + 1e-6


@pytest.mark.parametrize("noise", [0.0, 0.1, 0.9])
def test_spans_and_membership_against_the_corners(noise):
    domain, rng = opfcert.load_domain(GRID, load_noise=noise), np.random.default_rng(0)
    own = np.array(list(itertools.product([1 - noise, 1 + noise], repeat=3)))
    corners = np.vstack([0.6 * own, own]) * GRID.load_mw
    values = corners @ (slopes := rng.normal(size=(20, 3))).T
    assert domain.span(slopes) == pytest.approx(np.array([values.min(axis=0), values.max(axis=0)]))
    assert (
        domain.contains(corners).all() and domain.inputs.contains(domain.inputs_at(corners)).all()
    )
    assert domain.load_at(domain.inputs_at(corners)) == pytest.approx(corners)
    boxed = domain.lower + rng.uniform(-0.1, 1.1, (500, 3)) * domain.width
    assert (domain.contains(boxed) == inside(boxed, noise=noise)).all()
    made = [domain.pull_inside(boxed), domain.sample(500, rng), [domain.centre]]
    made.append(domain.stepped(made[1], rng.normal(size=(500, 3)), 0.3))
    assert inside(np.vstack(made), noise=noise).all()


def test_samples_fill_the_range_of_each_factor():
    ratios = (
        opfcert.load_domain(GRID, load_noise=0.01).sample(2000, np.random.default_rng(0))
        / GRID.load_mw
    )
    assert np.quantile(ratios[:, 0], [0.1, 0.5, 0.9]) == pytest.approx([0.64, 0.8, 0.96], abs=0.005)
    assert np.std(ratios[:, 0] / ratios[:, 1]) == pytest.approx(0.01 * np.sqrt(2 / 3), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_with_a_cap_against_a_linear_program_without_the_common_factor(seed):
    weights = np.random.default_rng(seed).normal(size=3)
    domain = opfcert.load_domain(GRID, load_noise=0.1, max_total_load=60)
    ratios = np.diag(1 / GRID.load_mw)
    pairs = [a / 1.1 - b / 0.9 for a, b in itertools.permutations(ratios, 2)]
    rows = np.vstack([pairs, ratios, -ratios, np.ones(3)])
    best = linprog(-weights, rows, [*[0] * 6, *[1.1] * 3, *[-0.54] * 3, 60], bounds=(None, None))
    network = opfcert.Network([weights[:, None]], [[1000.0]], "mw", "mw")
    found = opfcert.certify(GRID, network, domain=domain, metrics="gen", per_element=True)["gen"]
    assert found.elements[1]["upper"] == pytest.approx(950 - best.fun, rel=1e-4)
    loads = domain.sample(200, np.random.default_rng(seed))
    assert inside(loads).all() and (loads.sum(axis=1) <= 60 + 1e-6).all()


def test_delta_and_a_margin_move_the_common_factor():
    domain = opfcert.load_domain(GRID, load_noise=0.1)
    for moved, ends in (
        (domain.reduced(GRID, 0.1), (0.7, 0.9)),
        (domain.widened(GRID, 0.1), (0.5, 1.1)),
    ):
        same = opfcert.load_domain(GRID, load_range=ends, load_noise=0.1)
        assert moved.fingerprint == same.fingerprint != domain.fingerprint
    assert is_described(domain.reduced(GRID, 0.1), GRID)
    with pytest.raises(opfcert.InputError, match="empty after a reduction"):
        domain.reduced(GRID, 0.21)


def test_a_listed_bus_keeps_its_own_limits(tmp_path):
    (path := tmp_path / "limits.csv").write_text("bus,lower,upper\n1,0,5\n3,-40,0\n")
    domain = opfcert.load_domain(GRID, load_range=(0.6, 1), load_noise=0.1, load_limits=path)
    assert domain.added_buses == (1,) and is_described(domain, GRID.with_loads_at([1]))
    assert domain.contains(np.array([[5, 99, 0, 0.45], [5, 99, 0, 0.4]])).tolist() == [True, False]


def test_a_check_reads_the_noise_and_compares_it_with_the_description():
    network = tiny.constant_network([60.0], loads=3)
    data = opfcert.certify(GRID, network, load_noise=0.1, metrics="gen").to_dict()
    assert data["format"] == 3 and opfcert.check(opfcert.Certificate.from_dict(data), GRID, network)
    data["domain"]["description"] = data["domain"]["description"].replace("10 %", "20 %")
    found = opfcert.check(opfcert.Certificate.from_dict(data), GRID, network)
    assert not found.ok and "each within 10 % of that" in repr(found)
    data["domain"]["noise"]["share"] = 0.01
    with pytest.raises(ValueError, match="not those of its noise"):
        opfcert.Certificate.from_dict(data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"load_noise": 1.0}, "below 1"),
        ({"load_noise": np.nan}, "below 1"),
        ({"load_noise": 0.1, "load_range": (-0.1, 1)}, "from 0 or more"),
        ({"load_noise": 0.1, "polytope": "rows.csv"}, "needs the --load-range"),
        ({"load_noise": 0.01, "max_total_load": 36}, "empty"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_domain(GRID, **options)
