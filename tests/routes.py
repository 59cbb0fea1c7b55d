"""Proofs with the thresholds set low, so that a tiny grid takes the routes of a large one."""

from dataclasses import replace
from functools import partial
from unittest import mock

import opfcert
from opfcert.search.engine import Engine
from opfcert.tuning import Thresholds

# On tiny cases, sampling and ascent find the worst load by themselves, and would hide a bound that
# is too low. Here the proof has to find it.
NO_ASCENT = Thresholds(samples=1, climbed_sides=0, climbed_entries=0)
# Each step is short too, and the search restarts often.
SHORT_STEPS = replace(
    NO_ASCENT,
    dive_nodes=2,
    milp_nodes=2,
    unit_factor=1e-4,
    first_patience=1e-3,
    patience_in_rounds=0.0,
    sides_at_once=3,
)


def certify(thresholds, *arguments, **options):
    with mock.patch("opfcert.api.options.Engine", partial(Engine, thresholds=thresholds)):
        return opfcert.certify(*arguments, **{"threads": 1} | options)


# The thresholds, the options, and whether the brackets close.
ON_THE_AC_GRID = {
    "a cut domain": ({"parts": 3, "work_on_ranges": 0}, {}, True),
    "a hull": ({"pairs_before_parts": 0}, {"metrics": "reactive"}, True),
    "lines for the squares": ({}, {"solver": "lp", "metrics": "reactive,line"}, True),
    "a solver": ({}, {"solver": "highs", "metrics": "reactive,voltage"}, True),
    "too large to dive": ({"tableau_entries": 0}, {"metrics": "reactive"}, True),
    "cheap bounds alone": ({"network_entries": 0}, {}, False),
    "with ascent": ({"climbed_sides": 2, "samples_of_ranges": 5}, {"metrics": "line"}, True),
}
