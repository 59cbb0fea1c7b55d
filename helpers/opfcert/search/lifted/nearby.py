"""Dive around a good point, with most pairs held in their phases there. It proves nothing.

The pairs on which the lifted bound is least decided are the likeliest to be set free. So few are
free that a dive is short, and yet it can switch many at once, which a walk uphill cannot.
"""

import numpy as np

from opfcert.clock import Clock
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.guesses import SETTLED
from opfcert.search.program import FREE, ROW, VARIABLE, Budget, Node, Step, Target

FIRST_FREE, MORE = 34, 4  # more are freed after a dive that ended, and fewer after one that did not
EVEN = 5  # is added to each pair's rank, so that the first few have like chances
PATIENCE = 3  # dives without a gain
GAIN = 1e-5


def best_nearby(dives: Dives, best: Step, doubt: np.ndarray, work: float, clock: Clock) -> Step:
    """Each dive gets `work`. The result covers no node."""
    variable, unit, rng = dives.program.pairs.variable, dives.unit, np.random.default_rng(0)
    ranks, free, failed, spent = np.argsort(np.argsort(-doubt)), FIRST_FREE, 0, 0.0
    while best.point is not None and failed < PATIENCE and not clock.expired:
        on = (best.point - unit.origin)[variable] > SETTLED * unit.width[variable]
        phases = np.where(on, ROW, VARIABLE).astype(np.int8)
        phases[np.argsort((ranks + EVEN) * rng.random(len(ranks)))[:free]] = FREE
        target = Target(best.value, GAIN * max(abs(best.value), 1.0))
        step = dives.explore(Node(np.inf, phases), target, Budget(2**62, work), clock)
        spent, free = spent + step.work, max(free + (-MORE if step.open else MORE), MORE)
        best, failed = (step, 0) if step.value > target.cutoff else (best, failed + 1)
    return Step(-np.inf, [], best.value, best.point, spent)
