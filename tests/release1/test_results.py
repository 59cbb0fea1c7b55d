"""The files that release 1's `reproduce` wrote."""

import json
from pathlib import Path

import pytest

RELEASE = Path(__file__).parents[1] / "data" / "release1"
COLUMNS = json.loads((RELEASE / "columns.json").read_text())
NOTEBOOKS = sorted((RELEASE / "notebooks").iterdir())
RECIPES = (
    "paper wide robust no_gentle_pruning no_corners no_witnesses no_penalty no_absolute_loss no_l1"
)
RECORD_KEYS = (
    "format profile time_limit_seconds networks certificates training_seconds proof_seconds "
    "environments"
)


def test_the_names_of_the_files(smoke):
    networks = ["case39-paper-0", *(f"case9-{recipe}-0" for recipe in RECIPES.split())]
    others = ["case9-paper-0-shortcut", "case39-paper-0-shortcut"]
    others += ["case39-paper-0-reduced-0.08", "case39-paper-0-reduced-0.2"]
    names = [
        "record.json",
        "verdict.md",
        *(f"networks/{name}.npz" for name in networks),
        *(f"certificates/{name}-proven.json" for name in networks),
        *(f"certificates/{name}.json" for name in others),
        *(f"tables/{name}.{suffix}" for name in COLUMNS for suffix in ("csv", "md", "tex")),
        *(f"figures/{n}.{s}" for n in ("figure1", "figure2", "robust") for s in ("png", "pdf")),
        *(f"notebooks/{path.name}" for path in NOTEBOOKS),
    ]
    assert len(NOTEBOOKS) == 8
    assert [name for name in names if not (smoke / name).is_file()] == []


@pytest.mark.parametrize("table", COLUMNS)
def test_the_columns_keep_their_places(smoke, table):
    then = COLUMNS[table].split(",")
    now = (smoke / "tables" / f"{table}.csv").read_text().splitlines()[0].split(",")
    assert now[: len(then)] == then


def test_the_keys_of_the_record(smoke):
    record = json.loads((smoke / "record.json").read_text())
    assert set(RECORD_KEYS.split()) <= set(record)
    assert {"paper", "wide", "robust"} <= set(record["time_limit_seconds"])
    assert {"processor", "cores", "system", "python", "opfcert"} <= set(record["environments"][0])
