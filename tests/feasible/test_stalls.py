"""When the rounds stop."""

from pathlib import Path

import pytest

import opfcert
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
