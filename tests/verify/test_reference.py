"""Networks whose worst cases an independent implementation has computed."""

import csv

import numpy as np
import pytest

import opfcert
from marks import slow
from opfcert.report.published import PUBLISHED

pytestmark = [pytest.mark.heavy]

COLUMNS = {"gen": "gen_mw", "line": "line_mw", "dist": "dist_percent", "opt": "opt_percent"}
BUILT_IN = ("search", "lp", "lifted")
EVERY, FIRST, LAST = slice(None), slice(1), slice(-1, None)


@pytest.mark.parametrize(
    ("case", "solver", "networks", "metrics"),
    [
        ("case9", "search", EVERY, COLUMNS),
        ("case9", "highs", EVERY, ["line", "opt"]),
        ("case9", "gurobi", EVERY, ["gen", "opt"]),
        ("case39", "search", FIRST, COLUMNS),
        ("case39", "lp", LAST, COLUMNS),
        ("case162", "search", EVERY, ["gen", "line"]),
        *slow(
            *(("case9", solver, EVERY, COLUMNS) for solver in ("highs", "gurobi")),
            *(("case39", solver, EVERY, COLUMNS) for solver in (*BUILT_IN, "highs", "gurobi")),
            *(("case118", solver, EVERY, COLUMNS) for solver in BUILT_IN),
            *((case, "search", EVERY, COLUMNS) for case in ("case162", "case300")),
        ),
    ],
)
def test_the_known_worst_cases(case, solver, networks, metrics, reference, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    table = csv.DictReader((reference / "expected.csv").read_text().splitlines())
    rows = [row for row in table if row["case"] == case][networks]
    assert rows
    for row in rows:
        known = {metric: float(row[COLUMNS[metric]]) for metric in metrics if row[COLUMNS[metric]]}
        network = reference / "networks" / row["network"]
        found = opfcert.certify(
            case,
            network,
            paper_conventions=True,
            metrics=known,
            solver=solver,
            delta=float(row["delta"]),
        )
        for metric, value in known.items():
            ends = found[metric].lower, found[metric].upper
            assert ends == pytest.approx((value, value), rel=2e-4, abs=1e-3), (
                row["network"],
                metric,
            )


@pytest.mark.slow
def test_the_shortcut_gives_the_papers_case39_row(reference):
    folders = sorted((reference / "networks").glob("case39-published-*"))
    found = [
        opfcert.certify("case39", folder, paper_conventions=True, fix_sampled_relus=True)
        for folder in folders
    ]
    assert len(found) == 5 and not any(certificate.sound for certificate in found)
    for metric, value in PUBLISHED["guarantee"]["case39"].items():
        assert np.mean([c[metric].shortcut[1] for c in found]) == pytest.approx(value, rel=0.05)
        assert np.mean([c[metric].upper for c in found]) == pytest.approx(value, rel=0.05)
