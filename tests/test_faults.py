"""Plant one fault at a time in what the proofs rest on, and see that a test catches it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import opfcert

TESTS = Path(__file__).parent
PROOFS, LIFTING = "verify/test_soundness.py", "search/test_lifting.py"
CURVES = "verify/test_enclosure.py"
# By name: the file, its text, the faulty text, and the tests that must notice.
FAULTS = {
    "the simplex drops the rows' terms": (
        "search/simplex.py",
        "bound += max(y * lo[k], y * hi[k])",
        "bound += min(y * lo[k], y * hi[k])",
        "search/test_simplex.py",
    ),
    "a dive forgets a branch": (
        "search/branching.py",
        "stack[d + 1, pair], bounds[d + 1] = 1 - side, side, bound",
        "stack[d + 1, pair], bounds[d + 1] = side, side, bound",
        PROOFS,
    ),
    "a roof is too low": ("search/cuts.py", "SAFETY = 1e-9", "SAFETY = -0.02", PROOFS),
    "a product may have any sign": (
        "search/lifting.py",
        "np.maximum(given[1:k, 1:k], 0.0)",
        "given[1:k, 1:k]",
        LIFTING,
    ),
    "the lifted bound drops its rest": (
        "search/lifting.py",
        "np.abs(total - np.diag(diagonal)).sum()",
        "0",
        LIFTING,
    ),
    "the lifted bound ignores rounding": (
        "search/lifting.py",
        "bound += _rounding(lifting) * size",
        "pass",
        LIFTING,
    ),
    "narrowing cuts too much": (
        "search/lifting.py",
        "(proof.bound - cutoff) * (1 + 1e-9)",
        "(proof.bound - cutoff) / 4",
        LIFTING,
    ),
    "a lifted split forgets a side": (
        "search/lifted.py",
        "for side in (VARIABLE, ROW))",
        "for side in (VARIABLE,))",
        LIFTING,
    ),
    "a restart forgets the open nodes": (
        "search/frontier.py",
        "bounds[entry.task] = max(bounds[entry.task], entry.node.bound)",
        "pass",
        PROOFS,
    ),
    "the MILP's switch is too tight": (
        "search/milp.py",
        "(-ranges[x], ranges[y])",
        "(-ranges[x] / 2, ranges[y])",
        "search/test_milp.py",
    ),
    "a triangle is too small": ("verify/encoding.py", "1 + corner", "0.8 + corner", PROOFS),
    "a chord is too low": (
        "verify/bounds.py",
        "offset -= np.maximum(weights, 0.0) @ (chord * low)",
        "pass",
        PROOFS,
    ),
    "a region is skipped": (
        "power/regions.py",
        "enough = limit[walls] - TOUCH_MW",
        "enough = limit[walls] + 1",
        PROOFS,
    ),
    "ties are overlooked": (
        "power/regions.py",
        "basis.multipliers[0] <= tie_threshold(limits.grid)",
        "basis.multipliers[0] < -1",
        PROOFS,
    ),
    "a tent is too low": (
        "verify/pieces.py",
        "np.maximum(left * share, right * (1 - share))",
        "0.4 * np.maximum(left * share, right * (1 - share))",
        CURVES,
    ),
    "a knot's roof is too low": (
        "verify/encoding.py",
        "ROOF_SAFETY = 1e-13",
        "ROOF_SAFETY = -1e-4",
        CURVES,
    ),
    "a tangent cuts the cost": (
        "verify/enclosure.py",
        "(touching[1:] + touching[:-1]) / 2",
        "touching[:-1]",
        CURVES,
    ),
    "a multiplier is no wall": (
        "power/curved_regions.py",
        "for wall in touched for",
        "for wall in set(touched) - set(basis.rows) for",
        "power/test_curves.py",
    ),
    "an unsound bound proves a gate": (
        "verify/certificate.py",
        "if self.sound and self.upper",
        "if self.upper",
        "verify/test_checking.py",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_has_its_place(name):
    file, text, *_ = FAULTS[name]
    assert (Path(opfcert.__file__).parent / file).read_text().count(text) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, tmp_path):
    file, text, faulty, tests = FAULTS[name]
    path = shutil.copytree(Path(opfcert.__file__).parent, tmp_path / "opfcert") / file
    path.write_text(path.read_text().replace(text, faulty))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-x", "-p", "no:cacheprovider", TESTS / tests],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "1 failed" in done.stdout, done.stdout[-2000:]
