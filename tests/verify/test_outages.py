import numpy as np
import pytest
from pypower.api import case30

import field
import opfcert
import tiny
from opfcert.power.dc.outages import Outages


def triangle():
    """Bus 2 makes 30 MW. With a line lost, each other one carries all that lies behind it."""
    lines = [(1, 2, 0.1, 80), (1, 3, 0.1, 80), (2, 3, 0.1, 80), (3, 4, 0.1, 0)]
    case = tiny.make_case([0, 50, 90, 10], [(1, 0, 200, 20), (2, 0, 60, 10)], lines)
    case["branch"][:, 6] = 130, 115, 95, 0
    return case, tiny.constant_network([30.0], loads=3)


def test_the_factors_against_pypower_with_each_line_taken_out():
    case, rng = case30(), np.random.default_rng(0)
    case["branch"][[3, 20], 9], case["branch"][7, 8], case["bus"][4, 4] = (4.0, -2.0), 1.05, 3.0
    case["branch"][5, 10] = 0
    grid = opfcert.load_case(case)
    load_mw, dispatch = grid.load_mw * rng.random(grid.n_load), 30 * rng.random(grid.n_gen)
    dispatch[grid.slack] += grid.demand(load_mw) - dispatch.sum()
    outages, rows = Outages.of(grid), np.array(grid.listing.line_rows) - 1
    assert (rows[outages.splitting] + 1).tolist() == [13, 16, 34]
    intact = np.outer([1, -1], grid.flows(dispatch, load_mw))
    forward, backward = outages.excess(np.arange(grid.n_line), intact) + grid.rating[:, None]
    assert backward == pytest.approx(-forward)
    assert outages.flows(intact[0]) == pytest.approx(forward)
    for line, flows in zip(outages.lost, forward.T, strict=True):
        expected = field.pypower_flows(case, dispatch, load_mw, rows[line])[rows]
        assert flows == pytest.approx(expected, abs=1e-8)
        assert outages.grid_without(line).flows(dispatch, load_mw) == pytest.approx(flows, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "overload", "over", "lost"),
    [
        ({"outages": "1"}, 40, "1 to bus 3, forward", "1 to bus 2"),
        ({"outages": [3]}, 20, "1 to bus 3, forward", "2 to bus 3"),
        ({"outages": "2,3", "outage_rating": "b"}, 5, "2 to bus 3, forward", "1 to bus 3"),
    ],
)
def test_outages_worked_by_hand(options, overload, over, lost):
    found = opfcert.certify(*triangle(), metrics="line,outage", per_element=True, **options)
    assert found["line"].upper == 0
    assert (found["outage"].lower, found["outage"].upper) == pytest.approx([overload] * 2, abs=2e-3)
    assert found["outage"].element == f"line from bus {over}, without the line from bus {lost}"
    assert opfcert.check(found, *triangle(), solver="highs").ok


def test_the_outages_that_split_the_grid_are_named():
    found = opfcert.certify(*triangle(), require={"outage": 39})
    assert found["outage"].verdict == "violated"
    assert "as their loss splits the grid: the lines in rows 4." in repr(found)


def test_a_certificate_is_tied_to_its_outages_and_their_ratings():
    case, network = triangle()
    found = opfcert.certify(case, network, metrics="outage", outages="3", outage_rating="b")
    for change in ({"outages": None}, {"outage_rating": "a"}):
        data = found.to_dict()
        data["settings"] |= change
        changed = opfcert.Certificate.from_dict(data)
        assert not opfcert.check(changed, case, network, solver="search").ok
    case["branch"][0, 6] = 20
    assert "differs in: outage_data" in repr(opfcert.check(found, case, network))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outages": "4"}, r"bus 3 to bus 4 \(row 4\) splits the grid"),
        ({"outages": "5"}, "row 5 of the branch table"),
        ({"outages": "1;2"}, "--outages takes all, or distinct numbers"),
        ({"outage_rating": "c"}, "gives no line a RATE_C"),
        ({"outage_rating": "d"}, "must be a, b or c"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(*triangle(), metrics="outage", **options)
