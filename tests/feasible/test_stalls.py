"""When the rounds stop."""

import pytest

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
