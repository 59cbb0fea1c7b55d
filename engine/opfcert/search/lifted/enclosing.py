"""One lifted proof for many goals: an ellipsoid around all that a program's forms can be.

With an objective of 0, a proof says only that some squares add up to at most its bound. Any
multipliers give such an ellipsoid. ADMM looks for one that is thin in the goals' directions.
"""

import numpy as np

from opfcert.clock import Clock
from opfcert.search.hull import Hull
from opfcert.search.lifted.lifting import Lifting, Multipliers
from opfcert.search.lifted.node_proof import hull_of
from opfcert.search.lifted.runs import Runs
from opfcert.search.program import FREE, Affine, Program
from opfcert.tuning import LIFTED


def _evened(aims: np.ndarray) -> np.ndarray:
    """Fewer forms for the same directions, in which many like goals do not outweigh the others."""
    turn, sizes, _ = np.linalg.svd(aims[:, 1:], full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-3 * sizes[0])[: LIFTED.max_aims]
    return turn[:, kept].T @ aims / np.sqrt(sizes[kept, None] * sizes[0])


def hull_runs(program: Program, aims: Affine, clock: Clock) -> Runs | None:
    """Runs that end in the multipliers of a hull, or None if the time has run out."""
    lifting = Lifting.of(program)
    phases = np.full(len(program.pairs.row), FREE, np.int8)
    runs = Runs(lifting, phases, None, clock, _evened(lifting.forms_of(aims).rows))
    for _ in range(LIFTED.hull_strides):
        if not runs.hurried:
            runs.run(LIFTED.stride)
    if not runs.hurried:
        runs.restart(LIFTED.first_balances_of_hull[1])
    runs.run(LIFTED.stride)
    if not clock.expired:
        now = runs.admm.estimate()
        runs.cushion(max(2 * now.error, LIFTED.cushion_of_hull * now.primal))
    return None if clock.expired else runs


def enclose(program: Program, forms: Affine, aims: Affine, clock: Clock) -> Hull | None:
    """A hull of `forms`, in which `aims` stay near 0. The program's own cost must be 0."""
    if not aims.slopes.any():
        return None
    try:
        runs = hull_runs(program, aims, clock)
        if runs is None:
            return None
        lifting = runs.admm.lifting
        multipliers = runs.admm.multipliers()
        assert isinstance(multipliers, Multipliers)  # a hull has no border
        clock.spend(runs.work)
        del runs  # the proof needs its memory
        return hull_of(lifting, multipliers, forms)
    except np.linalg.LinAlgError:
        return None
