"""When the rounds stop."""

from pathlib import Path

import numpy as np
import pytest

import opfcert
from opfcert.feasible.lesson import Round
from opfcert.feasible.proofs import Breach
from opfcert.feasible.stalls import Score, reason_to_stop


def broken(*violations):
    return [Score(mw, 2 * mw, 3) for mw in violations]


@pytest.mark.parametrize(
    ("scores", "stops_after", "if_stuck"),
    [
        (broken(*(0.8**k for k in range(30))), None, None),
        (broken(9, 3.5, *[3.4] * 28), 10, 5),
        (broken(9, 3, 5, 4, 2, *[6] * 25), 13, 8),  # a setback of two rounds is no reason
        ([Score(0, 100 * 0.8**k, 2) for k in range(30)], None, None),
        ([Score(0, 100, 30 - k) for k in range(30)], None, None),
        ([*broken(9), Score(0, 50, 2), *broken(*(0.5**k for k in range(28)))], 10, 5),
    ],
)
def test_the_round_after_which_it_stops(scores, stops_after, if_stuck):
    for stuck, expected in ((None, stops_after), ("line", if_stuck)):
        stops = [k for k in range(1, 31) if reason_to_stop(scores[:k], stuck)]
        assert min(stops, default=None) == expected


@pytest.mark.parametrize("name", ["case162-feasible-0", "case300-feasible-2"])
def test_the_longest_published_runs_would_not_have_been_stopped(name):
    """Their records have the brackets of each round, but not how many limits were left."""
    path = Path(__file__).parents[2] / "results" / "paper" / "networks" / f"{name}.npz"
    rounds = opfcert.load_network(path).record["rounds"]
    scores = [Score(*map(max, each["gen"], each["line"]), 1) for each in rounds]
    assert len(scores) >= 8
    assert not any(reason_to_stop(scores[:k], None) for k in range(1, len(scores)))


def test_limits_that_wait_for_a_stubborn_one_do_not_hide_its_progress():
    load = np.zeros(1)
    waiting = Breach(0, "line", 0.0, 27.0, load)
    stubborn = Breach(1, "slack", 0.0, 0.5, load, stubborn=True)
    over = Breach(2, "generator", 3.0, 4.0, load)

    def seen(*breaches):
        last = Round(None, [*breaches], load, {})
        return last.worst, len(last.obstacles), [breach.name for breach in last.ranked]

    assert seen(waiting, stubborn) == ((0, 0.5), 1, ["slack", "line"])
    assert seen(waiting) == ((0, 27), 1, ["line"])
    assert seen(waiting, stubborn, over) == ((3, 27), 3, ["generator", "line", "slack"])
