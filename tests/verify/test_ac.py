"""Guarantees on the AC grid: against a scan with PYPOWER, and on two buses worked by hand."""

import csv
import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import ac_grids
import opfcert
import routes
from ac_grids import assert_around_the_scan, holding, problem, two_bus
from marks import slow
from opfcert import tuning
from opfcert.certificates.making import certify_network
from opfcert.chunks import in_chunks
from opfcert.clock import Clock
from opfcert.power.ac import newton
from opfcert.power.ac.loads import usual_mvar
from opfcert.search.engine import Engine
from opfcert.verify.models import new_cache
from opfcert.verify.settings import Settings

pytestmark = [pytest.mark.heavy]

BARE = replace(routes.NO_ASCENT, samples_of_ranges=0)


def certified(thresholds, seed, inputs=2, sigmoid=False, top=1.0, **options):
    case, network, scanned = problem(seed, inputs, sigmoid, top)
    grid, network = (
        opfcert.load_case(case, model="ac", slack=1),
        replace(network, input_buses="loads"),
    )
    domain = opfcert.Domain.scaled(grid, 0.6, top)
    return (
        routes.certify(thresholds, grid, network, domain=domain, **options),
        case,
        network,
        scanned,
    )


MORE = [(seed, inputs, seed % 3 == 0) for seed in range(4, 28) for inputs in (2, 4)]


@pytest.mark.parametrize(
    ("seed", "inputs", "sigmoid"),
    [(0, 2, True), (1, 2, False), (2, 4, False), (3, 2, False), *slow(*MORE)],
)
def test_each_bracket_is_exact_and_lies_around_a_dense_scan(seed, inputs, sigmoid):
    found, case, network, scanned = certified(BARE, seed, inputs, sigmoid)
    assert_around_the_scan(found, case, network, scanned)
    assert found["angle"].lower > 0 and found.power_flow["unique"]
    again = opfcert.Certificate.from_dict(json.loads(found.to_json()))
    assert opfcert.check(again, case, replace(network, voltage_outputs=None)).ok


@pytest.mark.parametrize("name", routes.ON_THE_AC_GRID)
def test_a_route_against_a_scan(name):
    thresholds, options, closes = routes.ON_THE_AC_GRID[name]
    found, *rest = certified(
        replace(BARE, **thresholds),
        4,
        top=1.8 if "parts" in thresholds else 1.0,
        gap=0.05,
        **options,
    )
    assert_around_the_scan(found, *rest, exact=False)
    assert all(g.upper <= 1.05 * g.lower for g in found.guarantees.values()) == closes
    assert (found.power_flow["parts"] > 1) == ("parts" in thresholds)


@pytest.mark.slow
def test_forms_in_chunks_lie_around_a_scan_and_give_no_bound_if_they_are_late(monkeypatch):
    monkeypatch.setattr("opfcert.power.ac.expansion.in_chunks", partial(in_chunks, entries=200))
    found, case, network, scanned = certified(BARE, 3, metrics="reactive,voltage")
    assert_around_the_scan(found, case, network, scanned)
    grid = opfcert.load_case(case, model="ac", slack=1)
    cache = new_cache(network, grid, opfcert.Domain.scaled(grid), Engine(thresholds=BARE))
    cache.prove_existence(1, Clock(-9.0))
    assert cache.cells is None and cache.unsolved is None


def test_noise_and_a_cap_lie_around_a_scan_of_their_own():
    case, network, _ = problem(1, 4)
    grid, rng = opfcert.load_case(case, model="ac"), np.random.default_rng(0)
    domain = opfcert.load_domain(
        grid, load_noise=0.1, max_total_load=(cap := 0.9 * grid.load_mw.sum())
    )
    shares = rng.uniform(0.6, 1, (900, 1)) * rng.choice([0.9, 1.1], (900, 4))
    mw, mvar = np.split(shares * np.append(grid.load_mw, grid.load_mvar), 2, axis=1)
    kept = mw.sum(axis=1) <= cap
    scanned = {
        m: v.max() for m, v in ac_grids.replayed(case, network, mw[kept], mvar[kept]).items()
    }
    found = routes.certify(BARE, grid, network, domain=domain, gap=0.01)
    assert_around_the_scan(found, case, network, scanned, exact=False)
    assert opfcert.check(found, case, network).ok


def test_two_buses_worked_by_hand():
    """At 96 MW, |V|² = 0.64. The line then takes 72 Mvar, so the slack sends 120 MVA."""
    found = opfcert.certify(two_bus(96), holding(), model="ac", per_element=True)
    assert found["angle"].upper == 0 and "No line has an angle limit" in repr(found)
    for metric, value in {"gen": 26, "reactive": 62, "voltage": 15, "line": 40}.items():
        assert (found[metric].lower, found[metric].status) == (pytest.approx(value), "exact")
        assert found[metric].witness_mw == pytest.approx([96]) and found[metric].witness_mvar == [0]
    assert found["voltage"].element == "bus 2, lower limit"
    assert found["line"].element == "line from bus 1 to bus 2, at its start"
    assert [entry["lower"] for entry in found["voltage"].elements] == pytest.approx([0, 15])
    assert 0.6 < found.power_flow["lowest_voltage"] <= 0.8  # the other solution has 0.6 p.u.
    assert opfcert.check(found, two_bus(96), holding(), solver="lifted").ok
    figure = opfcert.plot(found, two_bus(96), holding())
    labels = {text.get_text() for text in (*figure.axes[0].texts, *figure.legends[0].texts)}
    assert {
        "bus 2\n0.800 p.u.\n15.0 % under",
        "120\n40.0 over",
        "voltage outside its limits",
    } <= labels


@pytest.mark.parametrize("load_mw", [100.001, 110, *slow(100.0, 101, 120)])
def test_past_the_nose_no_solution_is_claimed(load_mw):
    found = opfcert.certify(two_bus(load_mw), holding(), model="ac", metrics="voltage")
    flow, claim = found.power_flow, found["voltage"]
    assert not flow["exists"] and (claim.upper, claim.status) == (np.inf, "no bound")
    assert 90 < (1 - flow["delta"]) * load_mw < 100 and 15 < claim.lower < 95 - 100 / 2**0.5
    assert load_mw == 100 or flow["unsolved_mw"][0] > 100
    assert f"reduced by δ = {flow['delta']:g}" in found.warnings[0]


@pytest.mark.parametrize("load_mw", [100.001, 110])
def test_the_box_alone_never_passes_the_nose(load_mw, monkeypatch):
    """Even if Newton's method is asked only at the first load, which is the lightest."""
    monkeypatch.setattr("opfcert.encoding.ac.existence.AC", tuning.AC._replace(tried_loads=1))
    grid = opfcert.load_case(two_bus(load_mw), model="ac")
    cache = new_cache(holding(), grid, opfcert.Domain.scaled(grid), Engine(thresholds=BARE))
    cache.prove_existence(12, Clock())
    assert cache.cells is None


@pytest.fixture
def files(tmp_path):
    opfcert.save_network(holding(), tmp_path / "network.npz")
    for load_mw in (60, 110, 200):
        (tmp_path / f"{load_mw}.m").write_text(ac_grids.tiny.as_matlab(two_bus(load_mw)))
    return tmp_path


def test_the_gate_and_its_files(cli, files):
    def gate(load_mw, limits, *more):
        return cli(
            "certify",
            files / f"{load_mw}.m",
            files / "network.npz",
            "--model",
            "ac",
            "--require",
            limits,
            *more,
        )

    assert gate(60, "gen=0,line=0")[0] == 0 and gate(60, "reactive=9.9")[0] == 1
    names = {"--out": "c.json", "--witness-csv": "w.csv", "--plot": "p.png"}
    status, out, err = gate(
        110, "voltage=50", *(x for o, n in names.items() for x in (o, files / n))
    )
    assert status == 3 and "none" in out and "no bound, ≤ 50 undecided" in out
    assert "no upper bound" in err and "no proof that there is none" in err
    stored = json.loads((files / "c.json").read_text())
    assert stored["format"] == 3 and not stored["power_flow"]["unique"]
    assert stored["guarantees"]["voltage"]["upper"] is None
    (row,) = csv.DictReader((files / "w.csv").read_text().splitlines())
    assert list(row) == ["bus", "voltage_mw", "voltage_mvar", "unsolved_mw", "unsolved_mvar"]
    assert float(row["voltage_mw"]) <= 100 < float(row["unsolved_mw"])
    assert (files / "p.png").stat().st_size > 10_000
    assert cli("check", files / "c.json", files / "110.m", files / "network.npz")[0] == 0
    status, out, _ = gate(200, "voltage=0")  # no load of this domain has a solution
    assert status == 3 and "no solution found" in out and "No reduced domain" in out


@pytest.mark.parametrize(
    ("load_mw", "path", "value", "subject"),
    [
        (110, ["guarantees", "voltage", "upper"], 99.0, "power flow"),
        (110, ["power_flow", "unsolved_mw"], [90.0], "unsolved load"),
        (110, ["power_flow", "unsolved_mw"], [120.0], "unsolved load"),
        (110, ["power_flow", "unique"], True, "one solution"),
        (60, ["power_flow", "exists"], False, "power flow"),
        (60, ["guarantees", "voltage", "witness_mvar"], [5.0], "ν_voltage witness"),
        (60, ["guarantees", "voltage", "witness_mvar"], None, "ν_voltage witness"),
        (60, ["guarantees", "voltage", "witness_feasible"], True, "ν_voltage feasibility"),
        (60, ["guarantees", "voltage", "unit"], "MW", "ν_voltage bracket"),
    ],
)
def test_check_finds_what_is_wrong(load_mw, path, value, subject, monkeypatch):
    monkeypatch.setattr("opfcert.verify.ac.cache.least_delta", lambda *_: None)
    data = part = routes.certify(
        BARE, two_bus(load_mw), holding(), model="ac", metrics="voltage"
    ).to_dict()
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    findings = opfcert.check(
        opfcert.Certificate.from_dict(data), two_bus(load_mw), holding()
    ).findings
    assert subject in [name for name, result, _ in findings if result == "failed"]


def test_check_sees_a_change_that_only_the_ac_model_has():
    found, other = opfcert.certify(two_bus(60), holding(), model="ac", metrics="gen"), two_bus(60)
    other["branch"][0, 4] = 0.01
    assert opfcert.check(found, other, holding()).findings[0][:2] == ("grid fingerprint", "failed")


def test_the_bracket_is_true_wherever_the_time_runs_out():
    statuses = set()
    for seconds in (1e-4, 0.01, 0.05):
        found, _, _, scanned = certified(BARE, 3, time_limit=seconds, per_element=True)
        statuses |= {claim.status for claim in found.guarantees.values()}
        assert all(found[metric].upper >= value - 1e-7 for metric, value in scanned.items())
    assert statuses != {"exact"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case", "slack", "reached"),
    [
        ("case14-margins", "case14_ieee", 1, [0, 0, 0, 0]),
        ("case39-sparse", "case39_epri", 2, [94.707, 50.867, 0.654, 41.788]),
        ("case118-published-1", "case118_ieee", 30, [545.145, 47.857, 0.267, 55.033]),
    ],
)
def test_reference_networks(reference, name, case, slack, reached):
    options = {"inputs": "unit", "outputs": "pu", "voltage_outputs": "all", "slack": slack}
    found = opfcert.certify(case, reference / "ac" / name, model="ac", gap=0.05, **options)
    for claim, value in zip(found.guarantees.values(), [*reached, 0], strict=True):
        assert value - 1e-3 <= claim.upper <= claim.lower + 0.05 * max(claim.lower, 1)


def test_the_proof_of_existence_keeps_to_the_limit_on_work():
    """On this domain it takes several cells."""
    grid = opfcert.load_case(ac_grids.random_case(4), model="ac")
    network = replace(ac_grids.random_network(4), input_buses="loads")
    problem = grid, network, opfcert.Domain.scaled(grid, 0.3, 1.8)
    for work, exists in ((1e-6, False), (100.0, True)):
        found = certify_network(*problem, Settings(("gen",), work_limits={"gen": work}), Engine())
        assert found.power_flow["exists"] == exists == (found["gen"].upper < np.inf)


def exporting_case():
    """Newton's method from the DC angles ends at this grid's low solution, near 1 p.u."""
    case = ac_grids.tiny.make_case([0, -289], [(1, -999, 999, 10)], [(1, 2, 0.42, 0)])
    case["branch"][0, 2] = 0.06
    return ac_grids.with_ac_data(case, [0, -163])


def test_the_solution_is_the_one_that_grows_from_nothing():
    grid = opfcert.load_case(exporting_case(), model="ac")
    domain = opfcert.load_domain(grid, load_range=(0.9, 1.0))
    found = opfcert.certify(grid, holding(1.07), domain=domain, metrics="voltage", gap=0.01)
    # By hand, |V|² is the larger root of u² + (2 (r P + x Q) - 1.07²) u + |z|² |S|² = 0.
    (load_mw,), (load_mvar,) = found["voltage"].witness_mw, found["voltage"].witness_mvar
    middle = 2 * (0.06 * load_mw + 0.42 * load_mvar) / 100 - 1.07**2
    roots = np.roots([1, middle, (0.06**2 + 0.42**2) * (load_mw**2 + load_mvar**2) / 100**2])
    assert found["voltage"].lower == pytest.approx(100 * (roots.max() ** 0.5 - 1.1))
    assert 23 < found["voltage"].lower <= found["voltage"].upper


@pytest.mark.parametrize("lost", [(59.9, 60.1), (70, 72)])
def test_there_is_no_bound_if_some_solution_cannot_be_followed(lost, monkeypatch):
    """Here that fails at the heaviest load, or only where the samples of a metric meet it."""
    load_mw = 60 if lost[0] < 60 else 80

    def failing(solve):
        def solve_or_fail(equations, given, *more):
            solution = solve(equations, given, *more)
            solution.magnitude[(lost[0] < given[:, 0]) & (given[:, 0] < lost[1])] = np.nan
            return solution

        return solve_or_fail

    monkeypatch.setattr(newton, "solve", failing(newton.solve))
    monkeypatch.setattr(newton, "solve_near", failing(newton.solve_near))
    monkeypatch.setattr("opfcert.verify.ac.cache.least_delta", lambda *_: None)
    found = opfcert.certify(two_bus(load_mw), holding(), model="ac", require={"gen": 50})
    assert (found["gen"].status, found["gen"].verdict) == ("no bound", "undecided")
    assert lost[0] < found.power_flow["unsolved_mw"][0] < lost[1]


@pytest.mark.parametrize("seed", [1, 2, 3, *slow(*range(4, 12))])
def test_limits_on_currents_lie_around_a_dense_scan(seed):
    case, network = ac_grids.random_case(seed), ac_grids.random_network(seed)
    grid = opfcert.load_case(case, model="ac", slack=1)
    currents = np.outer([1.0, 0.9], 2 * grid.rating).ravel()
    grid = replace(grid, circuit=replace(grid.circuit, current_limit=currents))

    def by_pypower(mw):
        outputs = network.forward((mw / grid.load_mw - 0.6) / 0.4)
        dispatch = np.insert(outputs[:, :2], 0, 0, 1)
        flow = ac_grids.pypower_flow(case, mw, usual_mvar(grid, mw), dispatch, outputs[:, 2:])
        voltage = flow.voltage[:, np.append(grid.line_from, grid.line_to)]
        return (np.abs(flow.ends) - currents * voltage).max(initial=0.0)

    shares = np.stack(np.meshgrid(*[np.linspace(0.6, 1, 21)] * 2), axis=-1).reshape(-1, 2)
    found = routes.certify(BARE, grid, network, input_buses="loads", metrics="line")["line"]
    assert found.lower == pytest.approx(by_pypower(np.array([found.witness_mw])), abs=1e-6)
    assert found.status == "exact" and found.lower > 0
    assert min(upper for *_, upper in found.history) >= by_pypower(shares * grid.load_mw) - 1e-7


def test_the_active_input_of_a_bus_with_only_a_reactive_load_follows_its_limits(tmp_path):
    """Generator 2 has 60 MW, and is told to make both active loads: up to 90 MW."""
    gens, lines = [(1, -300, 300, 10), (2, 0, 60, 20)], [(1, 2, 0.1, 0), (2, 3, 0.1, 0)]
    case = ac_grids.with_ac_data(ac_grids.tiny.make_case([0, 50, 0], gens, lines), [0, 10, 5])
    (tmp_path / "limits.csv").write_text("bus,lower_mw,upper_mw\n2,30,50\n3,0,40\n")
    grid = opfcert.load_case(case, model="ac")
    network = opfcert.Network([[[1.0], [1.0], [0.0], [0.0]]], [[0.0]], "mw", "mw")
    options = {"input_buses": [2, 3], "voltage_outputs": "none", "metrics": "gen"}
    options["domain"] = opfcert.load_domain(grid, load_limits=tmp_path / "limits.csv")
    assert opfcert.certify(grid, network, **options)["gen"].lower == pytest.approx(30)
    with pytest.raises(opfcert.InputError, match="bus 3 has no active load in the case"):
        opfcert.certify(grid, replace(network, inputs="unit"), **options)


def test_a_generator_at_a_pq_bus_needs_a_voltage_output():
    case, network = ac_grids.random_case(1), ac_grids.tiny.constant_network([20.0, 30.0], 2)
    case["bus"][1, 1] = 1
    with pytest.raises(opfcert.InputError, match="holds no voltage at a bus of type 1"):
        opfcert.certify(case, network, model="ac", voltage_outputs="none")
