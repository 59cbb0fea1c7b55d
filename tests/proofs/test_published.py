"""The published proof files, and the record of those that are not published."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

from opfcert.study import proofs
from opfcert.study.study import Study
from opfcert.study.workers import Workers
from proof_files import with_bounds

pytestmark = [pytest.mark.heavy]


@pytest.fixture(scope="module")
def gates():
    return [run for run in Study.open("quick").runs("feasible") if proofs.is_published(run)]


def test_each_small_gate_has_its_proof_within_10_mb_in_all(gates):
    record = proofs.checked(gates)
    sizes = {run.training.name: proofs.published_file(run).stat().st_size for run in gates}
    assert sizes == {name: entry["bytes"] for name, entry in record.items()}
    assert len(sizes) == 15 and sum(sizes.values()) < 10e6


def test_a_published_proof_holds_and_a_changed_one_is_found(gates, tmp_path, monkeypatch):
    run, other = (
        run for run in gates if run.training.name in ("case39-feasible-0", "case9-feasible-0")
    )
    assert not list(proofs.published_faults([run, other]))
    with np.load(proofs.published_file(run)) as members:
        np.savez(tmp_path / "weak.npz", **with_bounds(dict(members), gen=1.0))
    for path in (tmp_path / "weak.npz", proofs.published_file(other)):
        monkeypatch.setattr(proofs, "published_file", lambda _, path=path: path)
        assert list(proofs.published_faults([run]))


@pytest.mark.slow
def test_make_proofs_keeps_a_good_file_and_replaces_a_wrong_one(tmp_path, monkeypatch):
    published = shutil.copytree(proofs.shipped(proofs.PUBLISHED) / "proofs", tmp_path / "proofs")
    monkeypatch.setattr(proofs, "shipped", lambda _: tmp_path)
    monkeypatch.setattr(
        proofs, "local_workers", lambda _: nullcontext(Workers(ThreadPoolExecutor, 1))
    )
    monkeypatch.chdir(tmp_path)
    proofs.WRITTEN.mkdir(parents=True)
    good = published / "case9-feasible-0.npz"
    kept, wrong, cut = (proofs.WRITTEN / f"case9-feasible-{seed}.npz" for seed in range(3))
    for path, content in ((kept, good.read_bytes()), (wrong, good.read_bytes()), (cut, b"PK")):
        path.write_bytes(content)
    before = kept.stat().st_mtime_ns
    proofs.main(["case9"])
    assert kept.stat().st_mtime_ns == before and len(list(proofs.WRITTEN.iterdir())) == 8
    assert len({path.read_bytes() for path in (kept, wrong, cut)}) == 3
