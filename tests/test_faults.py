"""Plant one fault at a time in what the proofs rest on, and see that a test catches it."""

import re

import pytest

import faults
from planted import FAULTS


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_has_its_place(name):
    fault = FAULTS[name]
    assert (faults.SOURCE / fault.file).read_text().count(fault.text) == 1


def test_each_file_that_the_docs_list_has_a_fault_and_no_other():
    page = (faults.TESTS.parent / "docs" / "architecture.md").read_text()
    section = page.partition("## What a proof rests on")[2].partition("\n## ")[0]
    groups = re.findall(r"`([\w/]*/)?{?([\w,]+)}?\.py`", section.split("\n\n")[2])
    listed = {f"{folder}{name}.py" for folder, names in groups for name in names.split(",")}
    assert listed == {fault.file for fault in FAULTS.values()}


def test_a_fault_is_planted_again_when_its_file_changes(tmp_path, monkeypatch):
    fault, planted, outputs = FAULTS["a roof is too low"], [], [None, "it passed", None]
    (source := tmp_path / fault.file).parent.mkdir(parents=True)
    monkeypatch.setattr(faults, "SOURCE", tmp_path)
    monkeypatch.setattr(faults, "escape", lambda _: planted.append(1) or outputs.pop(0))
    # It is caught, left alone, changed and missed, and tried again because it was missed.
    for text, status, count in (("a", 0, 1), ("a", 0, 1), ("b", 1, 2), ("b", 0, 3)):
        source.write_text(text)
        assert (faults.main({"one": fault}, tmp_path / "caught.json"), len(planted)) == (
            status,
            count,
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name):
    assert faults.escape(FAULTS[name]) is None
