"""No field is dropped in silence: if it changes PYPOWER's results, it changes our grid too, or the
case is refused. tests/interop/test_pandapower.py does the same with pandapower."""

import copy
import functools
import json

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf, rundcpf, runopf, runpf
from scipy.io import savemat

import ac_grids
import opfcert
import tiny
from marks import slow

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_MAX_IT=40)
WIDTHS = {"bus": 17, "gen": 25, "branch": 21, "gencost": 7}  # with the columns of the results
PG, PMAX = 1, 8


def small_case():
    """Nothing is at its limit, but for the cheap generator at bus 2."""
    lines = [(1, 2, 0.1, 90), (2, 3, 0.15, 90), (3, 1, 0.2, 90)]
    case = tiny.make_case([0, 30, 90], [(1, 5, 200, 0), (2, 5, 70, 0)], lines)
    ac_grids.with_ac_data(case, [0, 10, 30], (0.9, 1.06), (-40, 40))
    case["gencost"] = np.array([[2, 0, 0, 3, 0.02, 30, 5], [2, 0, 0, 3, 0.05, 10, 5]], float)
    case["branch"][:, [2, 4, 11, 12]] = 0.02, 0.03, -30, 30
    case["gen"][:, PG] = 60
    return case


def changes():
    """One entry of row 2 at a time: much smaller, a little smaller, larger, or negated."""
    for table, width in WIDTHS.items():
        for column in range(width):
            for change in (lambda x: 0.1 * x or 1, lambda x: x - 1, lambda x: x + 2, lambda x: -x):
                case = small_case()
                case[table] = np.pad(case[table], ((0, 0), (0, width - case[table].shape[1])))
                case[table][1, column] = change(case[table][1, column])
                yield f"{table} {column + 1}", case
    yield "baseMVA", small_case() | {"baseMVA": 50.0}
    curved = small_case()
    curved["gen"][1, 10:16] = 0, 70, -40, 40, -2, 2
    yield "capability curve", curved
    priced = small_case()
    priced["gencost"] = np.vstack([priced["gencost"], [[2, 0, 0, 3, 0.5, 9, 0]] * 2])
    yield "reactive costs", priced
    as_load = small_case()
    as_load["gen"][1, [PG, 2, 3, 4, PMAX, 9]] = -20, -10, 0, -10, 0, -20
    yield "dispatchable load", as_load


def pypowers_results(case, model):
    """Its power flow at the same dispatch, which a network would set, and its optimum."""
    flow, optimum = (runpf, runopf) if model == "ac" else (rundcpf, rundcopf)
    at_dispatch = copy.deepcopy(case)
    at_dispatch["gen"][:, PG] = 60
    try:
        flows = flow(at_dispatch, QUIET)[0]["branch"][:, 13:17]
        best = optimum(copy.deepcopy(case), QUIET)
    except Exception:  # it cannot read the case, so there is nothing to compare with
        return None
    return np.concatenate([flows.ravel(), best["gen"][:, PG], [best["f"], best["success"]]])


def our_grid(case, model):
    try:
        grid = opfcert.load_case(case, model=model)
    except opfcert.InputError:
        return "refused"
    return grid.opf_fingerprint, grid.cost_problem, grid.circuit and grid.circuit.pq_generators


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("model", "tries"), [("dc", 4), ("ac", 1), *slow(("ac", 4))])
def test_each_field_that_matters_to_pypower_changes_our_grid_or_is_refused(model, tries):
    """PYPOWER is asked only where our grid is as it was, and on three changes that must show."""
    ours, theirs = our_grid(small_case(), model), pypowers_results(small_case(), model)
    assert ours != "refused" and theirs[-1] == 1

    def matters(case):
        found = pypowers_results(case, model)
        return found is not None and not np.allclose(found, theirs, rtol=1e-4, atol=0.02)

    cases = {}
    for name, case in changes():
        cases.setdefault(name, []).append(case)
    unchanged = {n: [c for c in each if our_grid(c, model) == ours] for n, each in cases.items()}
    assert [name for name, each in unchanged.items() if any(map(matters, each[:tries]))] == []
    for name in ("gen 9", "branch 6", "branch 3" if model == "ac" else "bus 5"):
        assert any(map(matters, cases[name])), name


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ("storage", r"storage \(storage\)"),
        ("switch", "switches"),
        ("reserves", "reserve requirements"),
        ("A", "user-defined constraints"),
        ("branch_currents", "numbers in 'branch_currents', which opfcert does not know"),
    ],
)
def test_a_further_table_of_numbers_is_refused_in_every_kind_of_file(field, cause, tmp_path):
    case = tiny.two_bus()
    savemat(tmp_path / "grid.mat", {"mpc": case | {field: np.array([[1.0, 2.0]])}})
    (tmp_path / "grid.m").write_text(tiny.as_matlab(case) + f"mpc.{field} = [1 2];\n")
    tables = {name: np.asarray(table).tolist() for name, table in case.items()} | {field: [[1, 2]]}
    (tmp_path / "grid.py").write_text(f"def grid():\n    return {tables}\n")
    for source in (tables, *tmp_path.iterdir()):
        with pytest.raises(opfcert.InputError, match=cause):
            opfcert.load_case(source)


def test_text_empty_tables_and_the_results_of_an_opf_change_nothing():
    plain = opfcert.load_case(small_case()).opf_fingerprint
    noted = small_case() | {"owner": "north", "bus_label": ["a", "b", "c"], "storage": []}
    for case in (noted, rundcopf(small_case(), QUIET)):
        assert opfcert.load_case(case).opf_fingerprint == plain


def test_a_column_that_the_format_does_not_have_is_refused():
    case = small_case()
    case["bus"] = np.pad(case["bus"], ((0, 0), (0, 6)))
    assert opfcert.load_case(case).n_bus == 3
    case["bus"][2, 18] = 7
    with pytest.raises(opfcert.InputError, match="row 3 of bus holds numbers in 'column 19'"):
        opfcert.load_case(case)


@functools.cache
def powermodels_case():
    bus = {"bus_type": 2, "vmin": 0.9, "vmax": 1.1}
    gen = {"gen_status": 1, "pmin": 0, "pmax": 2, "qmin": -1, "qmax": 1, "vg": 1}
    line = {"f_bus": 1, "t_bus": 2, "br_status": 1, "br_r": 0, "br_x": 0.1, "b_fr": 0, "b_to": 0}
    kinds = {
        "bus": [bus | {"bus_type": 3}, bus],
        "gen": [gen | {"gen_bus": 1}, gen | {"gen_bus": 2}],
        "load": [{"load_bus": 2, "status": 1, "pd": 0.8, "qd": 0.1}],
        "branch": [line],
    }
    elements = {
        kind: {str(k): {"index": k, **element} for k, element in enumerate(each, 1)}
        for kind, each in kinds.items()
    }
    return json.dumps({"baseMVA": 100, "per_unit": True, **elements})


@pytest.mark.parametrize(
    ("kind", "field", "refused_on"),
    [
        ("branch", "c_rating_a", {"dc", "ac"}),
        ("branch", "rate_p", {"dc", "ac"}),
        ("gen", "qc2max", {"ac"}),
        ("gen", "ramp_10", set()),
    ],
)
def test_a_further_field_of_a_powermodels_element(kind, field, refused_on, tmp_path):
    case = json.loads(powermodels_case())
    case[kind]["1"][field] = 0.4
    (path := tmp_path / "case.json").write_text(json.dumps(case))
    for model in refused_on:
        with pytest.raises(opfcert.InputError, match=f"{kind} 1 .*{field}"):
            opfcert.load_case(path, model=model)
    for model in {"dc", "ac"} - refused_on:
        assert opfcert.load_case(path, model=model).n_gen == 2
