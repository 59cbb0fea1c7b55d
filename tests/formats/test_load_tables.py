"""Tables of past loads: how they are read, and the domain that they give."""

import h5py
import numpy as np
import pytest
from scipy.optimize import linprog

import histories
import opfcert
import tiny
from opfcert.formats.load_tables import read_load_table, read_own_data

GRID = opfcert.load_case("case9")
LOADS = histories.year(GRID.load_mw, hours=240).round(2)
TIMES = histories.times(len(LOADS))


def table(titles=None, *before, loads=LOADS, sep=","):
    """Each of `before` is a column in front of the loads."""
    rows = [[*map(str, cells), *map(str, row)] for *cells, row in zip(*before, loads, strict=True)]
    return "\n".join(sep.join(row) for row in ([titles.split(",")] if titles else []) + rows)


SAME = {
    "bare": table(),
    "bus numbers": table("5,7,9"),
    "bus numbers as floats": table("time,5.0,7.0,9.0", TIMES),
    "titles in another order": table("Load 9 [MW],load_5,pd7", loads=LOADS[:, [2, 0, 1]]),
    "times": table("time,5,7,9", TIMES),
    "times without titles": table(None, TIMES),
    "pandas, with times as its index": table(",5,7,9", TIMES),
    "pandas, without names": table(",0,1,2", range(len(LOADS))),
    "hours that are counted": table("hour,bus5,bus7,bus9", range(len(LOADS))),
    "hours that are counted, without titles": table(None, range(1, 1 + len(LOADS))),
    "a date and a time": table("Date,Time,5,7,9", *zip(*map(str.split, TIMES), strict=True)),
    "times under any title": table("Zeitpunkt,5,7,9", TIMES),
    "a German spreadsheet": table("time,5,7,9", TIMES, sep=";").replace(".", ","),
    "numpy's comment": "# " + table("load_5,load_7,load_9"),
}


@pytest.mark.parametrize("name", SAME)
def test_each_usual_layout_gives_the_same_loads(name, tmp_path):
    (tmp_path / "t.csv").write_text(SAME[name])
    found = read_own_data(tmp_path / "t.csv", GRID)
    assert (found.load_mw == LOADS).all() and np.isnan(found.dispatch).all()


DISPATCH = LOADS.sum(axis=1, keepdims=True) * [0.5, 0.3, 0.2]
WITH_GAP = LOADS.astype(str)
WITH_GAP[7, 1] = ""
REFUSED = {
    "the title 'temperature' is not understood": table("temperature,5,7,9", LOADS[:, 0]),
    "the title 'remark' is not understood": table("remark,5,7,9", ["checked"] * len(LOADS)),
    "the title 'load_5 kW' is not understood": table("load_5 kW,load_7 kW,load_9 kW"),
    "no column for the load at bus 9": table("time,5,7", TIMES, loads=LOADS[:, :2]),
    "no column for the load at bus 5": table("1,2,3"),
    "two columns for": table("load_5,bus5,load_7,load_9", LOADS[:, 0]),
    "has no bus 77": table("77,5,7,9", LOADS[:, 0]),
    "has 4 columns": table(None, LOADS[:, 0]),
    "may count the rows or hold a load": table(
        None, np.arange(len(LOADS)) % 24, loads=np.hstack([LOADS, DISPATCH[:, 1:]])
    ),
    "they must be in MW": table("5,7,9", loads=LOADS / 100),
    "speaks of 'kW'": "Loads in kW\n" + table("load_5,load_7,load_9"),
    "line 9: '' is not a plain number": table("5,7,9", loads=WITH_GAP),
    "not a finite number": table("5,7,9", loads=np.vstack([LOADS, [np.nan] * 3])),
    "has 3 rows of loads": table("5,7,9", loads=LOADS[:3]),
    "line 1: the dispatch is far from": table(loads=np.hstack([LOADS, DISPATCH / 100])),
    "names generator 4": table("gen_4,5,7,9", DISPATCH[:, 0]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_understood_is_refused(cause, tmp_path):
    (tmp_path / "t.csv").write_text(REFUSED[cause])
    with pytest.raises(opfcert.InputError, match=cause):
        read_load_table(tmp_path / "t.csv", GRID)


def test_dispatches_by_place_by_title_and_from_pglearn(tmp_path):
    (tmp_path / "all.csv").write_text(table(loads=np.hstack([LOADS, DISPATCH])))
    (tmp_path / "one.csv").write_text(table("gen_2,5,7,9", DISPATCH[:, 1]))
    with h5py.File(tmp_path / "input.h5", "w") as file:
        file["data/pd"] = LOADS / 100
    assert (read_own_data(tmp_path / "all.csv", GRID).dispatch == DISPATCH).all()
    one = read_own_data(tmp_path / "one.csv", GRID).dispatch
    assert (one[:, 1] == DISPATCH[:, 1]).all() and np.isnan(one[:, [0, 2]]).all()
    assert read_own_data(tmp_path / "input.h5", GRID).load_mw == pytest.approx(LOADS)


def test_data_at_a_bus_without_load_needs_a_domain_that_has_one(tmp_path):
    (path := tmp_path / "t.csv").write_text(table("4,5,7,9", LOADS[:, 0] / 9))
    with pytest.raises(opfcert.InputError, match="a load at bus 4, and the domain has none"):
        read_own_data(path, GRID)
    assert opfcert.load_domain(GRID, load_history=path).added_buses == (4,)


def history(tmp_path, loads, grid=GRID, **options):
    path = histories.saved(tmp_path / "year.csv", grid, loads)
    return opfcert.load_domain(grid, load_history=path, **options)


HISTORIES = {
    "a year": LOADS,
    "a load that never moves": np.where([True, False, True], LOADS, 100.0),
    "loads that move as one": np.outer(np.linspace(0.6, 1, 50), GRID.load_mw),
    "one load that moves": np.where([True, False, False], LOADS, 100.0),
    "nothing moves": np.tile(GRID.load_mw, (12, 1)),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_the_domain_holds_each_row_and_its_worst_case_is_that_of_an_lp(name, tmp_path):
    """The network is affine, so SciPy's LP finds its worst case."""
    loads = HISTORIES[name]
    domain = history(tmp_path, loads)
    assert domain.contains(loads).all()
    assert domain.contains(domain.sample(200, np.random.default_rng(0))).all()
    slopes = np.array([4.0, -7.0, 2.5])
    network = opfcert.Network([np.outer(slopes, [1, 0])], [[400.0, 0.0]], "mw", "mw")
    case = opfcert.load_case("case9", paper_conventions=True)
    certificate = opfcert.certify(
        case, network, domain=domain, metrics="gen", per_element=True, paper_conventions=True
    )
    rows = (domain.matrix, domain.limit) if len(domain.limit) else (None, None)
    most = -linprog(-slopes, *rows, bounds=np.transpose([domain.lower, domain.upper])).fun
    assert certificate["gen"].elements[1]["lower"] == pytest.approx(max(most + 100, 0), abs=1e-3)
    assert opfcert.check(certificate, case, network).ok


def test_the_domain_is_far_smaller_than_the_box_and_its_samples_reach_its_ends(tmp_path):
    grid = opfcert.load_case("case57")
    loads = histories.year(grid.load_mw, hours=1000)
    domain = history(tmp_path, loads, grid)
    rng = np.random.default_rng(0)
    assert not domain.contains(rng.uniform(domain.lower, domain.upper, (1000, grid.n_load))).any()
    totals = domain.sample(1000, rng).sum(axis=1)
    assert np.ptp(totals) > 0.8 * np.ptp(loads.sum(axis=1))


@pytest.mark.parametrize("margin", [0.0, 0.1])
def test_the_stated_share_is_that_of_rows_which_the_domain_has_not_seen(margin, tmp_path):
    grid = opfcert.load_case("case57")
    loads = histories.year(grid.load_mw, hours=4000)
    seen = np.arange(4000) // 24 % 2 == 0
    domain = history(tmp_path, loads[seen], grid, history_margin=margin)
    stated = float(domain.description.split("holds ")[1].split(" %")[0])
    assert stated == pytest.approx(100 * domain.contains(loads[~seen]).mean(), abs=4)
    assert (stated > 97) == (margin > 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"load_range": (0.6, 1.0)}, "leave out --load-range"),
        ({"history_margin": -1.0}, "0 or more"),
        ({"max_total_load": 1.0}, "the domain is empty"),
    ],
)
def test_options_that_do_not_go_with_a_history(options, cause, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        history(tmp_path, LOADS, **options)


def test_a_margin_needs_a_history():
    with pytest.raises(opfcert.InputError, match="there is none"):
        opfcert.load_domain(opfcert.load_case(tiny.two_bus()), history_margin=0.1)


def test_reactive_loads_and_voltages_on_the_ac_grid(tmp_path):
    grid = opfcert.load_case("case9", model="ac")
    numbers = np.column_stack([LOADS, LOADS / 4, 1 + LOADS[:, 0] / 1e4])
    titles, *rows = table("load_5,load_7,load_9,qd_5,qd_7,qd_9,vm_2", loads=numbers).split("\n")
    path = tmp_path / "t.csv"
    path.write_text("\n".join(["Reactive loads are in Mvar", titles, *rows]))
    found = read_own_data(path, grid, independent=True)
    assert (found.load_mvar == LOADS / 4).all() and (found.voltage[:, 1] == numbers[:, 6]).all()
    with pytest.raises(opfcert.InputError, match=r"line 3: bus 5 has .* can only have"):
        read_own_data(path, grid)
    with pytest.raises(opfcert.InputError, match=r"line 3: bus 5 has .* can only have"):
        opfcert.load_domain(grid, load_history=path)
    usual = np.hstack([LOADS, (LOADS * grid.load_mvar / grid.load_mw).round(2)])
    path.write_text(table(titles.removesuffix(",vm_2"), loads=usual))
    assert opfcert.load_domain(grid, load_history=path).contains(LOADS).all()
    path.write_text("\n".join(["Reactive loads are in kvar", titles, *rows]))
    with pytest.raises(opfcert.InputError, match="speaks of 'kvar'"):
        read_own_data(path, grid)
    path.write_text(table(titles, loads=numbers * [1, 1, 1, 1, 1, 1, 345]))
    with pytest.raises(opfcert.InputError, match=r"line 2: the voltages must be in p\.u\."):
        read_own_data(path, grid)
    path.write_text(table(loads=numbers[:, :6]))  # as many generators as loads
    with pytest.raises(opfcert.InputError, match="can be read in two ways"):
        read_own_data(path, grid)


def test_a_long_table_is_read_whole_and_a_late_fault_is_named(tmp_path):
    """It takes several chunks. Python would read 1_0 as ten."""
    loads = np.resize(LOADS, (70_000, 3))
    (path := tmp_path / "long.csv").write_text(table("5,7,9", loads=loads))
    assert (read_load_table(path, GRID).load_mw == loads).all()
    path.write_text(path.read_text() + "\n90,1_0,90")
    with pytest.raises(opfcert.InputError, match="line 70002: '1_0' is not a plain number"):
        read_load_table(path, GRID)
