"""The tie between network and grid: the options that state it, and the questions without them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case9

import opfcert
import tiny
from opfcert.study.shipped import shipped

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


def offers(message):
    """The choices in each pair of brackets."""
    return [group.split(" | ") for group in re.findall(r"\[(.*?)\]", str(message))]


def asked(*arguments, **options):
    with pytest.raises(opfcert.InputError, match="Add one choice") as caught:
        opfcert.certify(*arguments, **{"metrics": "gen"} | options)
    return offers(caught.value)


@pytest.fixture
def files(tmp_path):
    def write(case, network):
        (tmp_path / "grid.m").write_text(tiny.as_matlab(case))
        return tmp_path / "grid.m", tiny.write_csv_folder(network, tmp_path / "net")

    return write


def test_the_slack_is_stated_recorded_and_checked(cli, files, tmp_path):
    pair, out = files(*OTHER_SLACK), tmp_path / "c.json"
    status, _, err = cli("certify", *pair, *MW, "--require", "gen=1")
    assert status == 2 and offers(err) == [["--slack 2", "--slack 1"]]
    assert cli("export", *pair, *MW, "--out", tmp_path / "net.onnx")[0] == 2
    assert cli("certify", *pair, *MW, "--require", "gen=1", "--slack", 2)[0] == 0
    status, _, err = cli("certify", *pair, *MW, "--require", "gen=1", "--slack", 1, "--out", out)
    data = json.loads(out.read_text())
    assert (status, err, data["grid"]["slack"]) == (1, "", 1)
    assert data["guarantees"]["gen"]["lower"] == pytest.approx(20)
    assert cli("check", out, *pair, "--solver", "lp")[0] == 0
    assert cli("check", out, *pair, "--slack", 2)[0] == 1
    assert opfcert.check(out, *OTHER_SLACK).ok


def test_a_network_with_every_output_has_the_cases_own_slack():
    found = opfcert.certify(OTHER_SLACK[0], on_total([0.45, 0.55, 0], [0, 0, 1]), metrics="gen")
    assert found.grid["slack"] == 2 and "--slack" not in repr(found)


def test_rows_count_generators_that_are_out_of_service():
    case = ring([(1, 0, 90, 10), (2, 0, 130, 20), (3, 0, 100, 30)])
    case["gen"][0, 7] = 0
    assert opfcert.load_case(case, slack=3).slack == 1
    for row in (0, 1, 4):
        with pytest.raises(opfcert.InputError, match=f"row {row} of the gen table"):
            opfcert.load_case(case, slack=row)


def test_two_layouts_of_one_size_are_both_offered():
    assert asked(*SHIFTED) == [["--output-generators others", "--output-generators movable"]]


def test_outputs_for_rows_that_are_out_of_service(tmp_path):
    """The last generator has 20 MW, and the third output is 30."""
    case = ring([(1, 0, 400, 20), (2, 0, 50, 30), (2, 0, 20, 10)])
    case["gen"][1, 7] = 0
    network = on_total([1, 0, 0], [-30, 0, 30])
    assert asked(case, network, output_generators="all") == [
        ["--output-generators 1,3", "--output-generators 1,2,3"]
    ]
    for layout in (None, "1,2,3", "1,0,3"):
        found = opfcert.certify(case, network, output_generators=layout, metrics="gen")
        assert found["gen"].lower == pytest.approx(10) and opfcert.check(found, case, network).ok
    opfcert.save_network(network, tmp_path / "net.onnx", opfcert.load_case(case))
    exported = opfcert.load_network(tmp_path / "net.onnx", inputs="mw", outputs="mw")
    assert asked(case, exported) == [["--output-generators 2,3", "--output-generators all"]]
    exported = opfcert.load_network(exported, output_generators="all")
    assert opfcert.predict(case, exported, [70, 80]).tolist() == [120, 30]


def powermodels_file(folder, load_buses):
    """Three buses in a row. The loads have 100 MW each, and bus 2 has a generator of 50 MW."""

    def indexed(elements):
        return {str(k): {"index": k, **element} for k, element in enumerate(elements, 1)}

    line = {"br_status": 1, "br_r": 0, "br_x": 0.1}
    case = {
        "baseMVA": 100,
        "per_unit": False,
        "bus": indexed({"bus_type": kind} for kind in (3, 2, 1)),
        "load": indexed({"load_bus": bus, "pd": 100, "status": 1} for bus in load_buses),
        "gen": indexed(
            {"gen_bus": bus, "gen_status": 1, "pmin": 0, "pmax": mw}
            for bus, mw in ((1, 900), (2, 50))
        ),
        "branch": indexed({"f_bus": bus, "t_bus": bus + 1, **line} for bus in (1, 2)),
    }
    (folder / "case.json").write_text(json.dumps(case))
    return folder / "case.json"


def test_a_files_own_order_of_loads_is_a_reading(tmp_path):
    case, examples = powermodels_file(tmp_path, [3, 2]), tmp_path / "examples.csv"
    network = opfcert.Network([[[0.6], [0.1]]], [[0.0]], "mw", "mw")
    assert asked(case, network) == [["--input-buses 2,3", "--input-buses 3,2"]]
    examples.write_text("load_2,load_3,gen_2\n60,100,66\n")
    found = opfcert.certify(case, network, metrics="gen", examples=examples)
    assert found.network["input_buses"] == [3, 2] and opfcert.check(found, case, network).ok
    examples.write_text("100,60,66\n")  # this would fit either order
    with pytest.raises(opfcert.InputError, match="needs titles"):
        opfcert.certify(case, network, metrics="gen", examples=examples)
    alike = opfcert.Network([[[0.3], [0.3]]], [[0.0]], "mw", "mw")
    assert opfcert.certify(case, alike, metrics="gen")["gen"].lower == pytest.approx(10)


def test_an_input_for_each_of_two_loads_at_one_bus_is_not_taken_for_another_bus(tmp_path):
    case, network = powermodels_file(tmp_path, [2, 2, 3]), tiny.constant_network([9.0], 3)
    assert asked(case, network) == [["--input-buses all"]]
    assert opfcert.certify(case, network, metrics="gen", input_buses="all").sound


def test_the_range_of_unit_inputs_is_open_on_another_domain(files):
    """The output is 50 MW for each unit of the first input, and its generator has 60 MW."""
    case, folder = files(tiny.three_bus(300, 60), opfcert.Network([[[50.0], [0.0]]], [[0.0]]))
    domain = opfcert.load_domain(opfcert.load_case(case), load_range=(0.8, 1.2))
    options = {"inputs": "unit", "outputs": "mw", "metrics": "gen"}
    assert opfcert.certify(case, folder, delta=0.1, **options)["gen"].upper < 1e-6
    assert asked(case, folder, domain=domain, **options) == [
        ["--unit-range 0.6 1", "--unit-range 0.8 1.2"]
    ]
    for unit_range, excess in (((0.6, 1), 15), ((0.8, 1.2), 0)):
        found = opfcert.certify(case, folder, domain=domain, unit_range=unit_range, **options)
        assert found["gen"].lower == pytest.approx(excess)
        assert opfcert.check(found, case, opfcert.load_network(folder)).ok


def test_a_short_name_goes_with_a_record_or_the_flag():
    """Generators 2 and 3 serve all the load, so the first lies 10 MW below its real PMIN."""
    network = opfcert.Network([[[0.5, 0.5]] * 3], [[0.0, 0.0]], "mw", "mw")
    for case in ("case9", opfcert.load_case("case9")):
        assert asked(case, network) == [["--paper-conventions", "your own file in place of case9"]]
        found = opfcert.certify(case, network, metrics="gen", paper_conventions=True)
        assert found["gen"].upper < 1e-6 and opfcert.check(found, case, network).ok
    assert opfcert.certify(case9(), network, metrics="gen")["gen"].lower == pytest.approx(10)
    on_ac = replace(network, voltage_outputs="none")
    assert asked("case9", on_ac, model="ac") == [["your own file in place of case9"]]


@pytest.mark.parametrize(
    ("recipe", "conventions"), [("paper", "paper"), ("feasible", "as written")]
)
def test_a_networks_record_says_which_version_of_a_short_name_is_meant(recipe, conventions):
    path = shipped("results/paper/networks") / f"case9-{recipe}-0.npz"
    found = opfcert.certify("case9", path, require={"gen": 100})
    assert found.conventions == conventions and opfcert.check(found, "case9", path).ok


def test_one_corrected_command_is_enough_for_an_onnx_file(cli, tmp_path):
    """Whichever choices are pasted."""
    grid, path = opfcert.load_case("case39", paper_conventions=True), tmp_path / "net.onnx"
    opfcert.save_network(tiny.random_network(0, [21, 2, 9]), path, grid)
    command = ["certify", "case39", path, "--load-range", 0.8, 0.9, "--require", "gen=-1"]
    status, out, err = cli(*command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    groups = offers(err)
    assert [len(group) for group in groups] == [3, 4, 4]
    for k in range(4):
        pasted = " ".join(group[k % len(group)] for group in groups)
        renamed = "case39_epri in place of case39" in pasted
        words = pasted.replace("case39_epri in place of case39", "").split()
        case = "case39_epri" if renamed else "case39"
        assert cli("certify", case, *command[2:], *words)[0] == 1, pasted


def test_examples_decide_the_scaling_too(files, tmp_path):
    case, folder = files(tiny.three_bus(300, 60), opfcert.Network([[[0.3], [0.0]]], [[0.1]]))
    (tmp_path / "examples.csv").write_text("70,80,119,31\n")
    found = opfcert.certify(case, folder, metrics="gen", examples=tmp_path / "examples.csv")
    assert (found.network["inputs"], found.network["outputs"]) == ("pu", "pu")
    assert opfcert.check(found, case, folder).ok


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
    assert any("2 of its outputs are no set-points" in note for note in notes)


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
    assert status == 2 and "--outputs range" in offers(err)[1]
    assert cli("certify", *pair, "--require", "gen=1", "--paper-conventions")[0] == 0
    scaling = "--inputs", "unit", "--outputs", "range"
    status, out, _ = cli("certify", *pair, *scaling, "--require", "gen=1", "--json")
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
        "0,1,2,3,4\n70,80,82.5,67.5,0\n",
        "# load_3,load_4,gen_2,gen_1,gen_3\n70,80,67.5,82.5,0\n",
        ",pd0,pd1,pg0,pg1,pg2\n0,70,80,82.5,67.5,0\n",
    ],
)
def test_examples_confirm_or_refute_a_reading(text, cli, files, tmp_path):
    (path := tmp_path / "examples.csv").write_text(text, encoding="utf-16")
    command = "certify", *files(*OTHER_SLACK), *MW, "--metrics", "gen", "--examples", path
    status, out, err = cli(*command, "--slack", 2)
    assert (status, out) == (2, "") and "the network as it is read here gives" in err
    status, out, _ = cli(*command, "--json")
    assert (status, json.loads(out)["grid"]["slack"]) == (0, 1)
    assert json.loads(out)["network"]["examples"]["largest_difference_mw"] < 1e-9


def test_examples_may_show_an_unusual_slack(tmp_path):
    (tmp_path / "examples.csv").write_text("70,80,67.5,0,82.5\n")
    found = opfcert.certify(*OTHER_SLACK, metrics="gen", examples=tmp_path / "examples.csv")
    assert found.grid["slack"] == 3


def test_examples_settle_a_doubt_only_if_they_can(tmp_path):
    path = tmp_path / "examples.csv"
    path.write_text("70,80,67.5,82.5,0\n")
    assert not opfcert.certify(*OTHER_SLACK, metrics="gen", examples=path).warnings
    path.write_text("0,0,0,0\n")
    assert asked(*OTHER_SLACK, examples=path) == [["--slack 2", "--slack 1"]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("70,80,67.5\n", "3 columns"),
        ("hour,load_3,load_4,gen_1,gen_3\n1,70,80,67.5,0\nTotal,70,80,67.5,0\n", "'Total' sums up"),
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
    assert asked("case39_epri", network)[0] == ["--slack 2", "--slack 1"]
    scaling = {"inputs": "unit", "outputs": "unit"}
    found = opfcert.certify("case39_epri", network, metrics="line", slack=1, **scaling)
    assert found["line"].lower == pytest.approx(227.53, abs=0.01)
