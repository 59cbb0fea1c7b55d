import re

import numpy as np
import pytest
from pypower.case9 import case9
from scipy.io import savemat

import opfcert
import tiny
from opfcert.formats.grids.cases import PAPER_CASES
from opfcert.report.tables import table1

CLEAN = tiny.as_matlab(case9())
DECOY = "mpc.bus = [\n1 3 999 0 0 0 1 1 0 345 1 1.1 0.9;\n];\n"
SPELLINGS = {
    "commas": re.sub(r"(?<=\d)\t", ", ", CLEAN).encode(),
    "block comment": CLEAN.replace("%% bus data", f"%{{\n%{{\n%}}\n{DECOY}%}}").encode(),
    "commented table": CLEAN.replace("%% bus data", "% " + DECOY.replace("\n", "\n% ")).encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "windows-1252": CLEAN.replace("bus data", "Malmö's [50 % data").encode("cp1252"),
    "rows on one line": CLEAN.replace(";\n\t", "; ").encode(),
    "rows without semicolons": CLEAN.replace(";\n\t", " % a row\n\t").encode(),
    "continuations": CLEAN.replace("\t345", " ... kV's next\n 345").encode(),
    "another name": tiny.as_matlab(case9(), "grid").encode(),
    "a script": CLEAN.partition("\n")[2].encode(),
    "names": (
        CLEAN + "mpc.bus_name = {\n'50% ]; it''s';\n'B';\n};\nVbase = mpc.bus(1, 10);\nend"
    ).encode(),
}


def test_table_one_equals_the_papers():
    assert table1(PAPER_CASES).data.as_published.tolist() == [True] * 7


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_file_give_the_same_grid(spelling, tmp_path):
    (tmp_path / "grid.m").write_bytes(SPELLINGS[spelling])
    assert (
        opfcert.load_case(tmp_path / "grid.m").fingerprint == opfcert.load_case(case9()).fingerprint
    )


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        "x = 1; mpc.branch(:, 4) = 2",
        "mpc = scale_load(2, mpc);",
        "mpc.baseMVA = 10;",
        "[a, mpc.gen] = deal(1, 2);",
        "mpc.('bus') = 1;",
        "mpc.bus(mpc.bus(:, 1) == 5, 3) = 0;",
        "mpc.bus(:, 3) *= 2;",
        "eval('mpc.bus = 1')",
        "if fixed",
    ],
)
def test_a_statement_that_changes_a_table_is_refused_with_its_line(statement, tmp_path):
    (tmp_path / "grid.m").write_text(CLEAN + statement)
    with pytest.raises(opfcert.InputError, match=f"line {len(CLEAN.splitlines()) + 1}: .*savecase"):
        opfcert.load_case(tmp_path / "grid.m")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN[:-40], "cut short"),
        (CLEAN.replace("\t90\t", "\t180/x\t"), "row 5 of bus holds '180/x'"),
        (CLEAN.replace("\t90\t", "\t"), "row 5 of bus has 12 columns"),
        (CLEAN.replace("\t90\t", "\tNaN\t"), "row 5 of bus holds nan"),
        (CLEAN.replace("];\n%% gen d", "]';\n%% gen d"), "computes or changes mpc.bus"),
        ("hello", "no MATPOWER case"),
    ],
    ids=range(6),
)
def test_damaged_files_name_the_cause(text, cause, tmp_path):
    (tmp_path / "grid.m").write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(tmp_path / "grid.m")


def test_mat_files_infinite_ratings_and_reactive_costs(tmp_path):
    case = tiny.two_bus()
    case["branch"][0, 5] = 0
    expected = opfcert.load_case(case).fingerprint
    case["branch"][0, 5] = np.inf
    case["gencost"] = np.vstack([case["gencost"], 2 * [[2, 0, 0, 2, 99, 0]]])
    savemat(tmp_path / "a.mat", {"mpc": case})
    savemat(tmp_path / "b.mat", case)
    (tmp_path / "c.m").write_text(tiny.as_matlab(case).replace("inf", "Inf"))
    assert {opfcert.load_case(path).fingerprint for path in tmp_path.iterdir()} == {expected}
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:300])
    with pytest.raises(opfcert.InputError, match="cut short"):
        opfcert.load_case(tmp_path / "a.mat")


def test_only_short_names_get_the_papers_conventions_unasked():
    short, written = opfcert.load_case("case300"), opfcert.load_case("pglib_opf_case300_ieee")
    assert (short.n_gen, written.n_gen) == (57, 69)
    assert written.shunt_mw.any() and written.shift.any()
    assert (
        opfcert.load_case("case300_ieee", paper_conventions=True).fingerprint == short.fingerprint
    )
    with pytest.raises(opfcert.InputError, match="did you mean case14_ieee"):
        opfcert.load_case("case14")


@pytest.mark.parametrize(
    ("table", "index", "value", "cause"),
    [
        ("branch", ([2, 3], 10), 0, "bus 4 lies on an island"),
        ("branch", (1, 3), 0, "from bus 2 to bus 3 has zero reactance"),
        ("gen", (1, 0), 77, "names bus 77"),
        ("gen", (1, 9), 999, "at bus 2 has PMIN above PMAX"),
        ("bus", (1, 0), 1, "bus number 1 is used twice"),
        ("dcline", (0, 2), 1, "DC line from bus 1 to bus 4"),
        ("gencost", (1, 3), 9, "generator at bus 2 has MODEL 2 and NCOST 9"),
    ],
)
def test_what_cannot_be_modelled_is_named(table, index, value, cause):
    case = tiny.random_case(0) | {"dcline": np.array([[1, 4, 0]])}
    case[table][index] = value
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.load_case(case)


def test_too_many_buses():
    case = tiny.two_bus()
    with pytest.raises(opfcert.InputError, match="10002 buses; the limit is 10000"):
        opfcert.load_case(case | {"bus": np.tile(case["bus"], (5001, 1))})


@pytest.mark.parametrize(
    ("gencost", "cause"),
    [
        ([[2, 0, 0, 3, 0, 10, 0], [2, 0, 0, 3, -0.1, 30, 0]], "bus 2 has a concave"),
        (
            [[2, 0, 0, 2, 10, 0, 0, 0, 0, 0], [1, 0, 0, 3, 0, 0, 25, 1000, 50, 1500]],
            "bus 2 has a non-convex piecewise",
        ),
        (None, "gencost is missing"),
    ],
)
def test_other_costs_only_stop_the_metrics_that_need_them(gencost, cause):
    case, network = tiny.two_bus() | {"gencost": gencost}, tiny.two_neurons()
    assert opfcert.certify(case, network, metrics="gen,line")["line"].lower == pytest.approx(5)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(case, network)
    if gencost:
        grid = opfcert.load_case(case, linear_costs=True)
        assert opfcert.certify(grid, network)["opt"].lower == pytest.approx(tiny.BY_HAND["opt"])


def solved_version_1(width):
    """Its flows of 5 and 7 MW stand where version 2 has its angle limits."""
    case = tiny.two_bus()
    solved = np.array([[5.0, 7, -5, -7, 0, 0]])[:, : width - 11]
    gen = case["gen"][:, : 10 if width == 15 else 14]
    return case | {
        "version": "1",
        "gen": gen,
        "branch": np.hstack([case["branch"][:, :11], solved]),
    }


@pytest.mark.parametrize("width", [11, 15, 17])
def test_version_1_is_converted_in_dictionaries_and_files(width, tmp_path):
    case = solved_version_1(width)
    unstated = {name: table for name, table in case.items() if name != "version"}
    savemat(tmp_path / "tables.mat", unstated)
    savemat(tmp_path / "struct.mat", {"mpc": case})
    (tmp_path / "struct.m").write_text(tiny.as_matlab(case).replace("'2'", "'1'"))
    grids = map(opfcert.load_case, [case, case | {"version": 1}, unstated, *tmp_path.iterdir()])
    assert {grid.fingerprint for grid in grids} == {opfcert.load_case(tiny.two_bus()).fingerprint}


def test_a_version_that_is_unknown_or_cannot_be_told_is_refused():
    case = solved_version_1(17)
    with pytest.raises(opfcert.InputError, match="version '3'"):
        opfcert.load_case(case | {"version": "3"})
    with pytest.raises(opfcert.InputError, match="states no version"):
        opfcert.load_case(case | {"version": None, "gen": case["gen"][:, :10]})


def test_a_second_reference_bus_is_refused():
    case = tiny.two_bus()
    case["bus"][1, 1] = 3
    with pytest.raises(opfcert.InputError, match=r"2 reference buses \(1, 2\)"):
        opfcert.load_case(case)


@pytest.mark.parametrize("name", ["pglib_opf_case39_epri.m", "./case39_epri", "grids/case9"])
def test_a_name_with_a_suffix_or_a_folder_is_a_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(opfcert.InputError, match="does not exist"):
        opfcert.load_case(name)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("noise", [1e-10, -1e-10, 4e-7])
def test_limits_that_differ_by_noise_mean_a_fixed_generator(noise, paper):
    """The network gives that generator 0.01 MW, and the other is 1 of its 70 MW short."""
    gens = [(1, 0, 250, 20), (2, 0, 70, 10), (2, -noise, noise, 0)]
    grid = opfcert.load_case(
        tiny.make_case([0, 200], gens, [(1, 2, 0.1, 0)]), paper_conventions=paper
    )
    network = tiny.constant_network([69] if paper else [69, 0.01])
    found = opfcert.certify(grid, network, output_generators="others")
    assert found["dist"].upper == pytest.approx(100 / 70, rel=1e-4)
