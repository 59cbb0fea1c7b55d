"""Proof files for notebook 10: saving one, running the checker, and the check of its exercise."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opfcert.course.marking import Answer, compare, exercise
from opfcert.proofs import checker
from opfcert.study.proofs import published_file

__all__ = ["check_leaf_bound", "header", "published_file", "run_checker"]


def header(**bounds: float) -> np.ndarray:
    """The member `header` of a file that claims these bounds."""
    text = json.dumps({"format": 1, "kind": "proof", "bounds": bounds})
    return np.frombuffer(text.encode(), np.uint8)


def run_checker(proof: Path | Mapping[str, Any]) -> int:
    """Do what `python checker/check_proof.py FILE` does, and return its exit status.

    A dictionary of members is first saved with `np.savez`.
    """
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(printed):
        if isinstance(proof, Mapping):
            np.savez(Path(folder, "proof.npz"), **proof)
            proof = Path(folder, "proof.npz")
        status = checker.main([str(proof)])
    print(printed.getvalue(), end="")
    return status


@exercise
def check_leaf_bound(leaf_bound: Answer) -> Iterator[str]:
    lower, upper = np.array([-2.0, 1.0]), np.array([3.0, 4.0])
    goal = np.array([1.0, 2.0, -1.0])
    facts = np.array([[4.5, -3.0, -1.5], [0.7, -0.5, 2.2]])

    def most(form: np.ndarray) -> float:
        return float(form[0] + np.maximum(form[1:] * lower, form[1:] * upper).sum())

    for multipliers in np.array([[0, 0], [1, 0], [0.5, 2], [-1, 0], [2, -0.5]]):
        found = leaf_bound(goal, facts, multipliers, lower, upper)
        where = f"For the multipliers {multipliers.tolist()}"
        total = goal + multipliers @ facts
        if (multipliers < 0).any():
            if found is not None:
                yield f"{where} you return {found}. A negative one can lower the goal: return None."
        elif found is None:
            yield f"{where} you return None, but none of them is negative."
        else:
            mistakes = {
                "A negative slope is largest at the lower end.": total[0] + total[1:] @ upper,
                "You leave out the constant.": most(total) - total[0],
                "Add the facts, and do not subtract them.": most(goal - multipliers @ facts),
                "Add up first, so that the slopes can cancel.": most(goal)
                + multipliers @ [most(fact) for fact in facts],
            }
            yield from compare(found, most(total), where, mistakes)
