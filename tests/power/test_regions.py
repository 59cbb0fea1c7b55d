import numpy as np
import pytest

import opfcert
import tiny
from opfcert.clock import Clock
from opfcert.formats.regions import load_regions, save_regions
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.regions import Regions, binding_limits


def regions_of(grid, domain, most=None):
    regions = Regions.begin(binding_limits(grid, domain, Clock()), domain)
    regions.explore(Clock(), most)
    return regions


def assert_cover(grid, domain, count):
    """A load lies in a region if and only if it is feasible, and there the policy is optimal."""
    regions, rng = regions_of(grid, domain), np.random.default_rng(0)
    assert regions.complete
    pieces = [(regions.walls(basis)[1:], basis.policy()) for basis in regions]
    corners = rng.random((count, grid.n_load)) < rng.random((count, 1))
    feasible = []
    for load in (*domain.sample(count, rng), *np.where(corners, domain.lower, domain.upper)):
        solution = solve_dcopf(grid, load)
        costs = [grid.cost @ (F @ load + f) for (A, b), (F, f) in pieces if (A @ load <= b).all()]
        assert bool(costs) == (solution is not None)
        assert costs == pytest.approx([solution.cost for _ in costs])
        feasible.append(bool(costs))
    return feasible


@pytest.mark.parametrize("kind", tiny.KINDS)
def test_regions_cover_small_grids(kind):
    for seed in range(4):
        _, grid, domain, _ = tiny.random_problem(seed, kind)
        assert all(assert_cover(grid, domain, 25)) != (kind == "partly infeasible")


@pytest.mark.parametrize("name", ["case39", "case118", "case162"])
@pytest.mark.heavy
def test_regions_cover_the_papers_grids(name):
    grid = opfcert.load_case(name)
    assert any(assert_cover(grid, opfcert.Domain.scaled(grid), 40))


def test_an_unfinished_list_says_so_and_resumes_from_its_file(tmp_path):
    grid = opfcert.load_case("case118")
    domain = opfcert.Domain.scaled(grid)
    save_regions(regions_of(grid, domain, most=20), grid, tmp_path)
    assert load_regions(tmp_path, grid, opfcert.Domain.scaled(grid, delta=0.01)) is None
    resumed = load_regions(tmp_path, grid, domain)
    assert not resumed.complete
    resumed.explore(Clock())
    assert resumed.complete and resumed.bases == regions_of(grid, domain).bases
