"""Networks whose worst cases an independent implementation has computed."""

import csv

import numpy as np
import pytest

import opfcert
from opfcert.report.published import PUBLISHED

COLUMNS = {"gen": "gen_mw", "line": "line_mw", "dist": "dist_percent", "opt": "opt_percent"}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        ("case9", "search"),
        ("case9", "highs"),
        ("case9", "gurobi"),
        ("case39", "search"),
        ("case39", "lp"),
        ("case162", "search"),
        pytest.param("case39", "lifted", marks=SLOW),
        pytest.param("case118", "lp", marks=SLOW),
        pytest.param("case118", "lifted", marks=SLOW),
        pytest.param("case39", "highs", marks=SLOW),
        pytest.param("case39", "gurobi", marks=SLOW),
        pytest.param("case118", "search", marks=SLOW),
        pytest.param("case300", "search", marks=SLOW),
    ],
)
def test_the_known_worst_cases(case, solver, reference, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    table = csv.DictReader((reference / "expected.csv").read_text().splitlines())
    rows = [row for row in table if row["case"] == case]
    assert rows
    for row in rows:
        known = {metric: float(row[column]) for metric, column in COLUMNS.items() if row[column]}
        network = reference / "networks" / row["network"]
        found = opfcert.certify(
            case, network, metrics=known, solver=solver, delta=float(row["delta"])
        )
        for metric, value in known.items():
            ends = found[metric].lower, found[metric].upper
            assert ends == pytest.approx((value, value), rel=2e-4, abs=1e-3), (
                row["network"],
                metric,
            )


def test_the_shortcut_gives_the_papers_case39_row(reference):
    folders = sorted((reference / "networks").glob("case39-published-*"))
    found = [opfcert.certify("case39", folder, fix_sampled_relus=True) for folder in folders]
    assert len(found) == 5 and not any(certificate.sound for certificate in found)
    for metric, value in PUBLISHED["guarantee"]["case39"].items():
        assert np.mean([c[metric].shortcut[1] for c in found]) == pytest.approx(value, rel=0.05)
        assert np.mean([c[metric].upper for c in found]) == pytest.approx(value, rel=0.05)
