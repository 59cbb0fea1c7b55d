"""What a long search shows, on a clock that the test moves."""

import math
from types import SimpleNamespace

import pytest

from opfcert.clock import Clock
from opfcert.search.progress import Progress


def messages(caplog, width, limit=math.inf, work_limit=math.inf):
    """Of ten minutes in which the bracket is 100 … 100 + width(seconds)."""
    clock = SimpleNamespace(elapsed=0.0, work=0.0, limit=limit, work_limit=work_limit)
    progress = Progress(clock)
    with caplog.at_level("INFO", logger="opfcert"):
        for second in range(1, 601):
            clock.elapsed = clock.work = float(second)
            progress.record(100.0, 100.0 + width(second))
    return [[r.getMessage() for r in caplog.records if r.levelno == level] for level in (20, 30)]


def test_a_bracket_that_narrows_is_shown_every_few_seconds(caplog):
    lines, warnings = messages(caplog, lambda second: 60 / second)
    assert lines[:2] == ["6 s: between 100 and 110", "12 s: between 100 and 105"]
    assert len(lines) == 100 and not warnings


def test_a_stall_is_said_once_with_the_flags_that_end_it(caplog):
    lines, (warning,) = messages(caplog, lambda second: 20.0)
    assert "after 91 s" in warning and "--time-limit" in warning and "--gap 0.21 " in warning
    assert len(lines) == 10


@pytest.mark.parametrize("limit", [{"limit": 900}, {"work_limit": 900}])
def test_a_run_that_will_end_by_itself_gets_no_advice(caplog, limit):
    assert not messages(caplog, lambda second: 20.0, **limit)[1]


def test_an_inner_clock_stops_with_its_outer_one():
    outer = Clock()
    with outer.part(0.5) as middle, middle.inner(None, 9.0) as inner:
        inner.spend(2.0)
        assert not inner.halt[0]
        outer.stop()
        assert inner.halt[0] and middle.expired
    with outer.inner(60.0, None) as late:
        assert late.expired and outer.work == 2.0
