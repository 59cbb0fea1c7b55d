"""The tie between network and grid: the options that state it, and the warnings without them."""

import json
from dataclasses import replace

import numpy as np
import pytest

import opfcert
import tiny

MW = ("--inputs", "mw", "--outputs", "mw")
RING = [(1, 2, 0.1, 300), (2, 3, 0.1, 300), (3, 4, 0.1, 300), (4, 1, 0.1, 300)]


def ring(gens, reference=1):
    case = tiny.make_case([0, 0, 100, 100], gens, RING)
    case["bus"][:, 1] = np.where(case["bus"][:, 0] == reference, 3, 1)
    return case


def on_total(shares, constants):
    return opfcert.Network([np.tile(shares, (2, 1))], [constants], "mw", "mw")


# The network gives 45 % of the load to one generator. With slack 1, that one reaches 110 of 90 MW.
OTHER_SLACK = (
    ring([(1, 0, 90, 10), (2, 0, 130, 20), (3, 0, 100, 30)], 2),
    on_total([0.45, 0], [0, 0]),
)
# Three outputs may be all but the slack, or the three movable ones. Those give the optimum.
SHIFTED = (
    ring([(1, 0, 15, 5), (2, 0, 0, 0), (2, 0, 100, 10), (3, 0, 200, 30)]),
    on_total([0, 0, 1], [15, 100, -115]),
)


@pytest.fixture
def files(tmp_path):
    def write(case, network):
        (tmp_path / "grid.m").write_text(tiny.as_matlab(case))
        return tmp_path / "grid.m", tiny.write_csv_folder(network, tmp_path / "net")

    return write


def test_the_slack_is_stated_recorded_and_checked(cli, files, tmp_path):
    pair, out = files(*OTHER_SLACK), tmp_path / "c.json"
    status, _, err = cli("certify", *pair, *MW, "--require", "gen=1")
    assert status == 0 and "--slack 1" in err
    status, _, err = cli("certify", *pair, *MW, "--require", "gen=1", "--slack", 1, "--out", out)
    data = json.loads(out.read_text())
    assert (status, err, data["grid"]["slack"]) == (1, "", 1)
    assert data["guarantees"]["gen"]["lower"] == pytest.approx(20)
    assert cli("check", out, *pair, "--solver", "lp")[0] == 0
    assert cli("check", out, *pair, "--slack", 2)[0] == 1
    assert opfcert.check(out, *OTHER_SLACK).ok


def test_a_network_with_every_output_is_warned_of_the_slack_too(caplog):
    found = opfcert.certify(OTHER_SLACK[0], on_total([0.45, 0.55, 0], [0, 0, 1]), metrics="gen")
    assert "--slack 1" in caplog.text and "--slack 1" in found.assumptions[-1]
    assert not any("--slack 1" in warning for warning in found.warnings)


def test_rows_count_generators_that_are_out_of_service():
    case = ring([(1, 0, 90, 10), (2, 0, 130, 20), (3, 0, 100, 30)])
    case["gen"][0, 7] = 0
    assert opfcert.load_case(case, slack=3).slack == 1
    for row in (0, 1, 4):
        with pytest.raises(opfcert.InputError, match=f"row {row} of the gen table"):
            opfcert.load_case(case, slack=row)


def test_a_gate_refuses_when_another_reading_fits_far_better(cli, files):
    pair = files(*SHIFTED)
    status, out, err = cli("certify", *pair, *MW, "--require", "gen=20")
    assert (status, out) == (2, "") and "--output-generators movable" in err
    status, _, err = cli("certify", *pair, *MW, "--metrics", "gen")
    assert status == 0 and "far better" in err
    assert (
        cli("certify", *pair, *MW, "--require", "gen=20", "--output-generators", "others")[0] == 0
    )


def test_any_generator_is_tried_as_the_slack():
    case = ring([(1, 0, 50, 10), (2, 0, 30, 20), (3, 0, 200, 30)])
    with pytest.raises(opfcert.InputError, match="--slack 3"):
        opfcert.certify(case, on_total([0, 0], [50, 30]), require={"line": 1})


@pytest.mark.parametrize("layout", ["movable", "1,3,4", [1, 3, 4]])
def test_a_stated_layout_gives_the_optimum(layout, tmp_path):
    case, network = SHIFTED
    found = opfcert.certify(case, network, output_generators=layout)
    assert not found.warnings and max(g.upper for g in found.guarantees.values()) < 1e-4
    opfcert.save_certificate(found, tmp_path / "c.json")
    assert opfcert.check(tmp_path / "c.json", case, network).ok


def test_outputs_in_another_order_and_further_outputs():
    network = replace(on_total([1, 0, 7, 7], [-115, 100, 7, 7]), output_generators="4,3")
    assert opfcert.predict(SHIFTED[0], network, [70, 80]).tolist() == [15, 0, 100, 35]
    notes = opfcert.certify(SHIFTED[0], network, metrics="gen").assumptions
    assert any("last 2 output(s)" in note for note in notes)


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ("3", "no output stands for the generator at bus 3"),
        ("all", "3 outputs, not 4"),
        ("3,3", "distinct numbers"),
        ("first", "distinct numbers"),
        ("3,9", "row 9"),
    ],
)
def test_layouts_that_do_not_fit(layout, cause):
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(*SHIFTED, output_generators=layout)


def test_outputs_from_pmin_to_pmax(cli, files):
    """An output of 0.4 is 52 MW, which leaves the slack 68 MW at the least, and its PMIN is 75."""
    pair = files(ring([(1, 75, 250, 10), (2, 20, 100, 30)]), on_total([0], [0.4]))
    status, _, err = cli("certify", *pair, "--require", "gen=1")
    assert status == 0 and "--outputs range" in err
    assert "--outputs range" not in cli("certify", *pair, "--outputs", "unit")[2]
    status, out, _ = cli("certify", *pair, "--outputs", "range", "--require", "gen=1", "--json")
    assert (status, json.loads(out)["guarantees"]["gen"]["lower"]) == (1, pytest.approx(7))


def test_our_own_file_keeps_the_tie(cli, files, tmp_path):
    pair, path = files(*OTHER_SLACK), tmp_path / "net.npz"
    assert (
        cli("export", *pair, *MW, "--slack", 1, "--output-generators", "2,3", "--out", path)[0] == 0
    )
    assert json.loads(np.load(path)["header"].tobytes())["format"] == 2
    assert cli("certify", pair[0], path, "--require", "gen=1")[0] == 1
    assert "balances on the generator in row 1" in cli("certify", pair[0], path, "--slack", 2)[2]


@pytest.mark.parametrize(
    "text",
    [
        "70,80,82.5,67.5,0\n100,100,110,90,0\n",
        "gen_3;Load 4 (MW);gen_1;load_3;gen_2\n0;80;82,5;70;67,5\n",
        ",pd0,pd1,pg0,pg1,pg2\n0,70,80,82.5,67.5,0\n",
    ],
)
def test_examples_confirm_or_refute_a_reading(text, cli, files, tmp_path):
    (path := tmp_path / "examples.csv").write_text(text, encoding="utf-16")
    command = "certify", *files(*OTHER_SLACK), *MW, "--metrics", "gen", "--examples", path
    status, out, err = cli(*command)
    assert (status, out) == (2, "") and "they fit --slack 1" in err
    status, out, _ = cli(*command, "--slack", 1, "--json")
    assert status == 0 and json.loads(out)["network"]["examples"]["largest_difference_mw"] < 1e-9


def test_examples_settle_a_doubt_only_if_they_can(tmp_path):
    path = tmp_path / "examples.csv"
    path.write_text("70,80,67.5,82.5,0\n")
    assert not opfcert.certify(*OTHER_SLACK, metrics="gen", examples=path).warnings
    path.write_text("0,0,0,0\n")
    assert opfcert.certify(*OTHER_SLACK, metrics="gen", examples=path).warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("70,80,67.5\n", "3 columns"),
        ("70,80,67.5,nan,0\n", "not a finite number"),
        ("load_3,load_4,gen_2\n70,80,82.5\n", "no column gen_1"),
        ("70,80,67.5,82.5,0\n70,80,67.5,82.6,0\n", "line 2: the generator at bus 2 has 82.6 MW"),
    ],
)
def test_bad_examples(text, cause, tmp_path):
    (tmp_path / "examples.csv").write_text(text)
    with pytest.raises(opfcert.InputError, match=cause):
        opfcert.certify(*OTHER_SLACK, examples=tmp_path / "examples.csv")


def test_a_published_network_on_the_case_as_written(reference):
    network = reference / "networks" / "case39-published-1"
    with pytest.raises(opfcert.InputError, match="--slack 1"):
        opfcert.certify("case39_epri", network, require={"line": 200})
    found = opfcert.certify("case39_epri", network, metrics="line", slack=1)
    assert found["line"].lower == pytest.approx(227.53, abs=0.01)
