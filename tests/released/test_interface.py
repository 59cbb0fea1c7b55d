"""The functions, options, JSON keys, make targets and result files of the latest release."""

import json
import re
import subprocess
from pathlib import Path

import pytest

import interface
import opfcert

TOP = Path(__file__).parents[2]
THEN = json.loads((TOP / "tests" / "data" / "released" / "interface.json").read_text())


def test_the_names():
    assert set(THEN["names"]) <= set(opfcert.__all__) <= set(dir(opfcert))


@pytest.mark.heavy
@pytest.mark.parametrize("name", THEN["course"])
def test_a_name_that_its_notebooks_import(name):
    assert getattr(__import__("opfcert.course", fromlist=[name]), name)


@pytest.mark.parametrize("name", THEN["signatures"])
def test_every_call_that_fitted_still_fits(name):
    then, now = THEN["signatures"][name], interface.signatures()[name]
    by_place = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
    assert now[: len(by_place)] == by_place and all(parameter in now for parameter in then)
    assert all(default is not None for *rest, default in now if [*rest, default] not in then)


def test_the_options_and_their_choices():
    now = interface.options()
    for option, then in THEN["options"].items():
        assert now[option]["values"] == then["values"], option
        assert not now[option]["choices"] or set(then["choices"]) <= set(now[option]["choices"])
        assert then["choices"] or not now[option]["choices"], option


def test_the_keys_of_a_certificate():
    assert set(THEN["certificate_keys"]) <= set(interface.certificate_keys())


def test_the_make_targets():
    listed = subprocess.run(["make", "help"], cwd=TOP, capture_output=True, text=True).stdout
    assert set(THEN["targets"]) <= set(re.findall(r"make ([a-z-]+)", listed))


def test_the_result_files_and_their_columns(smoke):
    assert [name for name in THEN["files"] if not (smoke / name).is_file()] == []
    for table, then in THEN["columns"].items():
        now = (smoke / "tables" / f"{table}.csv").read_text().splitlines()[0].split(",")
        assert now[: len(then.split(","))] == then.split(","), table
    assert set(THEN["record_keys"]) <= set(json.loads((smoke / "record.json").read_text()))
