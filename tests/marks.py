"""The further inputs of a quick test, which only `make test-slow` runs."""

import pytest


def slow(*inputs):
    rows = (each if isinstance(each, tuple) else (each,) for each in inputs)
    return [pytest.param(*row, marks=[pytest.mark.slow, pytest.mark.further]) for row in rows]
