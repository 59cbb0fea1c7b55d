"""The published study, loaded once for the tests of what is said about it."""

from functools import cache

import opfcert
from opfcert.report.frames import guarantee_frame, network_frame
from opfcert.study.plans import paper_case
from opfcert.study.study import Study


@cache
def runs(part):
    return Study.open("quick").runs(part)


def runs_of(case, recipe="paper", part="robust"):
    found = [r for r in runs(part) if (r.training.case, r.training.recipe_name) == (case, recipe)]
    assert len(found) >= 3
    return found


@cache
def frames(part):
    """Those of the networks and of the guarantees."""
    return network_frame(runs(part)), guarantee_frame(runs(part))


@cache
def grid_and_domain(case):
    return paper_case(case), opfcert.Domain.scaled(paper_case(case))


def proven(run):
    return run.certificates["proven", 0]
