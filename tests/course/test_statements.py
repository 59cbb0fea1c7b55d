"""What the notebooks say of a result, and their cells do not already assert.

Each test quotes its sentence, so that neither can change without the other.
"""

import numpy as np
import pytest

import opfcert
from ac_grids import pypower_flow
from cells import NOTEBOOKS, cells_of, opening
from opfcert.certificates.making import certify_network
from opfcert.course import ac_tables, bind, draw_dataset, examples, feasible_tables, solve_dcopf
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.paper import bilevel, milp
from opfcert.report.frames import position, select
from opfcert.search.engine import Engine
from opfcert.study.plans import ABLATIONS
from opfcert.verify.settings import Settings
from published import frames, grid_and_domain, proven, runs, runs_of

pytestmark = [pytest.mark.heavy, pytest.mark.slow]

EXAMPLE = examples.two_bus(), examples.two_neurons()


def says(number, *words):
    text = "\n".join(cell.source for cell in cells_of(NOTEBOOKS[number - 1]))
    assert [each for each in words if each not in text] == []


def samples(case, count=100_000):
    return grid_and_domain(case)[1].sample(count, np.random.default_rng(0))


def means(column):
    """Over the seeds, by grid and metric, with a column for each recipe."""
    return frames("robust")[1].pivot_table(column, ["case", "metric"], "recipe")


def test_the_total_load_stays_near_its_middle():
    says(
        1, "No sample comes near either end, and with the 99 loads of case118 the hump is narrower"
    )
    totals = [samples(case).sum(axis=1) for case in ("case39", "case118")]
    few, many = (0.8 * total / total.mean() for total in totals)
    assert 0.65 < few.min() < many.min() and many.max() < few.max() < 0.95


def test_the_triangle():
    says(1, "it is full at 120 MW", "at $p_\\text{d} = 220$", "saves 60 USD an hour")
    gens = [(1, 0, 200, 10), (2, 0, 200, 30)]
    lines = [(1, 2, 0.1, 200), (1, 3, 0.1, 80), (2, 3, 0.1, 200)]
    grid = opfcert.load_case(examples.make_case([0, 0, 150], gens, lines))
    *found, beyond = (solve_dcopf(grid, np.array([x])) for x in (119.9, 120.1, 220.0, 220.1))
    assert [each.mu_line_max[1] for each in found[:2]] == pytest.approx([0, 60])
    assert found[2].dispatch[1] == pytest.approx(200) and beyond is None


def test_the_triangle_at_the_loads_of_the_picture():
    says(1, "at 60 MW the cheap generator serves it alone, and at 150 MW a line is full")
    names = {}
    for cell in cells_of(NOTEBOOKS[0]):
        if cell.kind == "code" and "triangle" not in names:
            exec(cell.source, names)
    light, heavy = (solve_dcopf(names["triangle"], np.array([mw])) for mw in (60.0, 150.0))
    assert light.dispatch == pytest.approx([60, 0])
    assert (np.abs(heavy.flows) / names["triangle"].rating).max() == pytest.approx(1)


def test_size_alone_does_not_decide_the_mean_error():
    says(2, "The three largest grids have the largest errors", "case9 has a larger MAE than case30")
    order = frames("guarantees")[0].groupby("case").mae.mean().sort_values().index
    assert {*order[4:]} == {*PAPER_CASES[4:]} and order[3] == "case9"


def test_intervals_are_exact_only_in_the_first_layer():
    says(3, "In the first layer the intervals are already exact", "the later stages gain")
    grid, domain = grid_and_domain("case9")
    layers = milp.layers_in_mw(grid, runs_of("case9", part="guarantees")[0].network)
    first, *_, last = milp.three_stages(grid, layers).values()
    corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, domain.upper, domain.lower)
    z_hat = corners @ layers[0].W.T + layers[0].b
    assert np.allclose([first.lower[0], first.upper[0]], [z_hat.min(axis=0), z_hat.max(axis=0)])
    assert (last.upper[-1] - last.lower[-1] < 0.5 * (first.upper[-1] - first.lower[-1])).any()


def test_bounds_that_are_too_tight_hide_the_worst_load():
    says(3, 'maximum("Integer", 0.45)', "The solver reports $-2.75$")
    (cell,) = (c.source for c in cells_of(NOTEBOOKS[2]) if c.source.startswith("def maximum"))
    exec(f"{opening(NOTEBOOKS[2])}\n{cell}", names := {})
    assert names["maximum"]("Integer", 0.45)[0] == pytest.approx(-2.75)


@pytest.mark.parametrize("case", PAPER_CASES[1:])
def test_the_shortcut_is_too_low_only_where_a_fixed_neuron_switches(case):
    says(3, "the next notebook finds the worst cases just there")
    says(4, "because the shortcut describes another network")
    loads, too_low = samples(case), 0
    for run in runs_of(case, part="guarantees"):
        predictor = bind(run.network, grid_and_domain(case)[0])
        sampled = np.concatenate(predictor.activity(loads))
        for metric, found in proven(run).guarantees.items():
            if run.certificates["shortcut", 0][metric].shortcut[1] < 0.999 * found.lower - 1e-3:
                there = np.concatenate(predictor.activity(np.array([found.witness_mw])))
                assert (np.abs(there - sampled) == 1).any()
                too_low += 1
    assert too_low


def test_a_witness_is_found_at_once_and_the_lp_is_too_weak_to_prove_it():
    says(4, "a good witness is found at once", "The LP relaxation is too weak there")
    (grid, domain), run = grid_and_domain("case162"), runs_of("case162")[0]

    def after(work, solver):
        settings = Settings(metrics=("gen",), work_limits={"gen": work})
        return certify_network(grid, run.network, domain, settings, Engine(solver))["gen"]

    truth = proven(run)["gen"].upper
    assert after(0.5, "lp").lower > 0.95 * truth
    assert after(6, "lp").upper > 1.5 * truth and after(6, "auto").upper < 1.1 * truth


def test_the_exercises_on_the_two_bus_example():
    says(4, "raise the network's last bias from 0 to 5 MW", "Both are 0")
    case, network = EXAMPLE
    raised = opfcert.Network(network.weights, [network.biases[0], [5]], "mw", "mw")
    before, after = opfcert.certify(*EXAMPLE), opfcert.certify(case, raised)
    assert max(after["gen"].upper, after["line"].upper) < 1e-6
    assert after["opt"].lower > before["opt"].upper

    says(5, "At 60 and at 100 MW the result is negative", "So $M = 160$ is enough")
    grid = opfcert.load_case(case)
    for load in np.array([[60.0], [100.0]]):
        assert grid.cost @ (opfcert.predict(*EXAMPLE, load) - solve_dcopf(grid, load).dispatch) < 0
    layers = milp.layers_in_mw(grid, network)
    example = grid, layers, milp.interval_bounds(grid, layers)
    enough, short = (bilevel.worst_extra_cost(*example, M=M).value for M in (160, 159))
    assert enough == pytest.approx(100 / 14) and short < enough - 0.1

    says(5, "So the loose bound above becomes the exact value")
    tied = {**case, "gencost": case["gencost"][[0, 0]]}
    assert opfcert.certify(tied, network, metrics="dist")["dist"].lower == pytest.approx(110)

    says(6, "max_total_load=90", "stays at 5 MW")
    capped = opfcert.certify(*EXAMPLE, domain=opfcert.load_domain(grid, max_total_load=90))
    assert [capped["gen"].lower, capped["line"].upper] == pytest.approx([5, 0], abs=1e-4)


def test_a_smaller_domain_has_fewer_unstable_neurons_and_easier_proofs():
    says(6, "The proofs get easier as well. Fewer neurons can switch")
    for run in runs("reduction"):
        whole, smaller = proven(run), run.certificates["reduced", 0.12]
        assert smaller.statistics["unstable_relus"] < whole.statistics["unstable_relus"]
        work = [sum(each.work for each in c.guarantees.values()) for c in (smaller, whole)]
        assert work[0] < work[1]


def test_the_slack_of_case118():
    says(6, "it stops rising at its limit", "the many small errors mostly cancel")
    grid, domain = grid_and_domain("case118")
    data = draw_dataset(grid, domain, 5000)
    optimal = data.dispatch[:, grid.slack]
    assert np.mean(optimal > grid.gen_max[grid.slack] - 1e-6) > 0.3
    for run in runs_of("case118"):
        error = opfcert.predict(grid, run.network, data.load_mw)[:, grid.slack] - optimal
        assert error.std() < proven(run)["gen"].lower / 10


@pytest.mark.parametrize("case", ["case39", "case118"])
def test_almost_no_sample_lies_in_the_reduced_domain(case):
    says(6, "Almost every training sample lies *outside* the reduced domain")
    where = position(grid_and_domain(case)[1], samples(case))
    assert np.mean(np.abs(where - 0.5).max(axis=1) <= 0.3) < 1e-3


@pytest.mark.parametrize("case", PAPER_CASES[2:])
def test_the_robust_networks_are_safer_and_no_less_accurate(case):
    says(7, "each robust network has a smaller", "a smaller mean error than the paper's recipe")
    networks, guarantees = (select(frame, case=case) for frame in frames("robust"))
    robust, others = (
        select(guarantees, metric="gen", recipe=r) for r in ("robust", ["paper", "wide"])
    )
    assert robust.upper.max() < others.lower.min()
    assert select(networks, recipe="robust").mae.max() < select(networks, recipe="paper").mae.mean()


def test_what_each_ingredient_is_worth():
    says(7, "about as often as it is worse", "some guarantee is at least half as large again")
    upper = means("upper").loc[["case39", "case118"]]
    assert 1 / 3 < np.mean(upper.no_corners < upper.all_six) <= 2 / 3
    for recipe in ABLATIONS.keys() - {"all_six", "no_corners"}:
        assert (upper[recipe] >= 1.5 * upper.all_six).any(), recipe

    says(7, "Then the mean error is far smaller")
    mae = frames("robust")[0].pivot_table("mae", "case", "recipe").dropna()
    assert len(mae) == 2 and (mae.no_absolute_loss > 10 * mae.all_six).all()


@pytest.mark.parametrize("case", ["case39", "case118"])
def test_l1_is_there_for_the_proofs(case):
    says(7, "Then fewer ReLUs can switch, and proofs finish sooner")

    def effort(recipe):
        found = [proven(run) for run in runs_of(case, recipe)]
        work = sum(each.work for c in found for each in c.guarantees.values())
        return np.array([sum(c.statistics["unstable_relus"] for c in found), work])

    assert (effort("all_six") < effort("no_l1")).all()


@pytest.mark.parametrize("case", PAPER_CASES[2:])
def test_the_optimum_lies_on_a_limit(case):
    says(7, "The cheapest dispatch lies exactly *on* some limits")
    grid, domain = grid_and_domain(case)
    dispatch = draw_dataset(grid, domain, 300).dispatch
    assert np.minimum(dispatch - grid.gen_min, grid.gen_max - dispatch).min(axis=1).max() < 1e-6


def test_safety_need_not_raise_the_cost():
    says(7, "for some seeds the safe network is even cheaper")
    rounds = select(feasible_tables.round_frame(runs("feasible")), case=["case39", "case118"])
    paths = rounds.groupby(["case", "seed"])
    assert (paths.violation_upper.first() > 0).all() and paths.violation_upper.last().max() < 1e-6
    assert (paths.opt_upper.last() < paths.opt_upper.first()).any()


def test_some_corner_of_case162_has_no_dispatch():
    says(7, "Some corners of its domain have no feasible dispatch")
    grid, domain = grid_and_domain("case162")
    corners = np.where(np.vstack([grid.ptdf_load, -grid.ptdf_load]) > 0, domain.upper, domain.lower)
    assert any(solve_dcopf(grid, corner) is None for corner in corners)


def names_of(number):
    exec(opening(NOTEBOOKS[number - 1]), names := {})
    return names


def test_the_answers_on_your_own_network():
    says(8, "less than a fifth", "is below 1 MW", "below 0.001 MW", "a few hundredths of a MW")
    names = {}
    for cell in cells_of(NOTEBOOKS[7]):
        if cell.kind == "code" and "certificate" not in names:
            exec(cell.source, names)
    grid, domain, network = names["grid"], names["domain"], names["network"]
    options = {"hidden": (16, 16), "sparsity": 0, "samples": 20_000}
    robust = opfcert.train(grid, recipe="robust", domain=domain, **options)
    found = opfcert.certify(grid, robust, domain=domain)
    assert found["gen"].upper < 1
    assert all(g.upper < names["certificate"][m].lower / 5 for m, g in found.guarantees.items())
    assert np.abs(opfcert.predict(grid, network, names["loads"]) - names["dispatch"]).max() < 1e-3
    gate = opfcert.certify(grid, network, require={"gen": 1000}, **names["options"])
    assert 0.01 < gate["gen"].rounding < 0.1


def test_the_nose_of_two_buses():
    says(9, "$P = 1/(2x)$ or 125 MW", "Beyond it there is no solution at all")
    before, beyond = (
        opfcert.certify(examples.chain([mw], 0.4), examples.steady_voltage(1), model="ac")
        for mw in (120, 126)
    )
    assert before.power_flow["exists"] and beyond.power_flow["unsolved_mw"][0] > 125


def test_the_box_of_three_buses():
    says(9, "At 120 MW the image lies inside", "From 130 MW on", "up to 125 MW")
    names = names_of(9)
    for mw in range(80, 145, 5):
        least, most = np.full(2, 0.006 * mw), np.full(2, 0.01 * mw)
        boxes, proven = names["grow"](least, most)
        assert proven == (mw < 130) and not (mw == 125 and names["grow"](least, most, 3)[1])
        if not proven:
            continue
        q = np.zeros(2)
        for _ in range(1000):
            q = names["mapped"](q, most)
        loads, none = np.full((1, 2), float(mw)), np.zeros((1, 2))
        flow = pypower_flow(
            examples.chain([mw, mw], 0.15), loads, none, none[:, :1], np.ones((1, 1))
        )
        assert flow.reactive[0, 0] == pytest.approx(100 * q.sum())
        assert ((boxes[-1][0] <= q) & (q <= boxes[-1][1])).all()


def test_every_dc_network_breaks_an_ac_limit():
    says(9, "Every one of the published networks in this table breaks some limit")
    table = ac_tables.dc_on_ac(runs("ac")).data
    assert set(table[table.recipe == "feasible"].case) == set(PAPER_CASES)
    assert (table.filter(like="_lower").max(axis=1) > 1).all()


def test_case300_on_the_ac_grid():
    says(9, "each load ranges from 75 % to 85 %", "Newton's method finds no solution at all")
    found = {run.training.name: run for run in runs("ac")}
    safe, plain = (found[f"ac-case300-{recipe}-11"] for recipe in ("feasible", "paper"))
    assert safe.training.delta == plain.training.delta == 0.15
    assert safe.certificates["gate", 0.15].gate == "proven"
    assert plain.certificates["proven", 0.15].power_flow["unsolved_mw"]
