"""The example of docs/architecture.md: one class is all that a new metric needs."""

import json
import re
from pathlib import Path

import pytest

import opfcert
import tiny
from opfcert.verify.metrics import METRICS


def test_the_documented_metric_is_proven_gated_stored_and_checked(cli, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], example := {})
    monkeypatch.setitem(METRICS, "share", example["Share"])
    (tmp_path / "grid.m").write_text(tiny.as_matlab(tiny.two_bus()))
    opfcert.save_network(tiny.two_neurons(), tmp_path / "network.npz")
    inputs, file = (tmp_path / "grid.m", tmp_path / "network.npz"), tmp_path / "share.json"

    status, out, _ = cli("certify", *inputs, "--metrics", "share", "--out", file)
    assert status == 0 and "ν_share" in out
    found = opfcert.load_certificate(file)["share"]
    assert (found.lower, found.upper) == pytest.approx((35, 35), rel=1e-4)  # 65 of 60 MW
    assert cli("certify", *inputs, "--require", "share=34")[0] == 1
    assert cli("check", file, *inputs, "--solver", "highs")[0] == 0

    data = json.loads(file.read_text())
    data["guarantees"]["share"] |= {"lower": 30.0, "upper": 30.0}
    file.write_text(json.dumps(data))
    assert cli("check", file, *inputs)[0] == 1
