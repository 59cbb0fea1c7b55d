"""The picture of the worst load shows the numbers that were worked by hand."""

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.image import imread

import opfcert
import tiny
from opfcert.pictures import worst_load
from opfcert.pictures.style import BLUE, GREEN, RED

pytestmark = [pytest.mark.heavy]

EXAMPLE = tiny.two_bus(), tiny.two_neurons()


def texts(figure):
    return {text.get_text(): to_hex(text.get_color()).upper() for text in figure.axes[-1].texts}


def marks(ax, colour):
    of_colour = (c for c in ax.collections if colour.lower() in map(to_hex, c.get_facecolor()))
    return sum(int(np.isfinite(np.array(c.get_offsets())).all(axis=1).sum()) for c in of_colour)


@pytest.mark.parametrize(
    ("metric", "title", "in_red", "high"),
    [
        (None, "ν_g is 5.00 MW", "bus 2\nmakes -5.00\n5.00 under", False),
        ("line", "ν_line is 5.00 MW", "85.0\n5.00 over", True),
    ],
)
def test_the_broken_limit_and_the_load(metric, title, in_red, high):
    figure = opfcert.plot(opfcert.certify(*EXAMPLE, metrics="gen,line"), *EXAMPLE, metric=metric)
    assert title in figure.get_suptitle() and "may be worse" not in figure.get_suptitle()
    assert [text for text, colour in texts(figure).items() if colour == RED] == [in_red]
    assert (marks(figure.axes[0], GREEN), marks(figure.axes[0], BLUE)) == (high, not high)


@pytest.mark.parametrize("reverse", [False, True])
def test_an_arrow_follows_the_flow(reverse):
    case = tiny.two_bus()
    case["branch"][0, :2] = (2, 1) if reverse else (1, 2)
    figure = opfcert.plot(opfcert.certify(case, EXAMPLE[1], metrics="line"), case, EXAMPLE[1])
    by_text = {text.get_text(): text for text in figure.axes[0].texts}
    assert by_text[""].xyann == pytest.approx(by_text["bus 1"].xy)


def test_a_violated_gate_is_shown_first_and_a_bracket_says_so():
    gate = opfcert.certify(*EXAMPLE, require={"gen": 9, "line": 1})
    assert "ν_line" in opfcert.plot(gate, *EXAMPLE).get_suptitle()
    unsound = opfcert.certify(*EXAMPLE, metrics="opt", fix_sampled_relus=True)
    assert "Another load may be worse" in opfcert.plot(unsound, *EXAMPLE).get_suptitle()


def test_a_large_grid_is_drawn_around_its_worst_element(monkeypatch):
    monkeypatch.setattr(worst_load, "OVERVIEW_BUSES", 20)
    network = tiny.random_network(0, [21, 2, 9])
    found = opfcert.certify("case39", network, paper_conventions=True, metrics="line")
    figure = opfcert.plot(found, "case39", network)
    start, end = (word for word in found["line"].element.replace(",", "").split() if word.isdigit())
    labels = [text.partition("\n")[0] for text in texts(figure) if text.startswith("bus")]
    assert figure.axes[0].get_title() == "The nearest 20 buses"
    assert len(labels) == 9 and {f"bus {start}", f"bus {end}"} <= set(labels)


def test_another_network_or_a_missing_metric_is_refused():
    certificate = opfcert.certify(*EXAMPLE, metrics="gen")
    with pytest.raises(opfcert.InputError, match="network fingerprint"):
        opfcert.plot(certificate, EXAMPLE[0], tiny.constant_network([0]))
    with pytest.raises(opfcert.InputError, match="no metric 'line'; it has gen"):
        opfcert.plot(certificate, *EXAMPLE, metric="line")


def test_the_command_writes_it_and_keeps_its_status(cli, tmp_path):
    (tmp_path / "grid.m").write_text(tiny.as_matlab(EXAMPLE[0]))
    opfcert.save_network(EXAMPLE[1], tmp_path / "net.npz")
    command = "certify", tmp_path / "grid.m", tmp_path / "net.npz", "--require", "gen=1", "--plot"
    for name in ("worst.PNG", "worst.svg", "worst.pdf"):
        assert cli(*command, tmp_path / name)[0] == 1
    assert imread(tmp_path / "worst.PNG", "png").std() > 0.01
    assert "<svg" in (tmp_path / "worst.svg").read_text()
    assert (tmp_path / "worst.pdf").read_bytes().startswith(b"%PDF")
    status, out, err = cli(*command, tmp_path / "worst.gif")
    assert (status, out) == (2, "") and ".png, .pdf or .svg" in err
