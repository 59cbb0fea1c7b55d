"""Where a run of ADMM begins."""

from dataclasses import dataclass

import numpy as np

from opfcert.search.lifted.border import Border
from opfcert.search.lifted.lifting import Lifting
from opfcert.search.lifted.space import one_and_goal, space_of
from opfcert.search.lifted.weights import first_weights
from opfcert.tuning import ADMM


@dataclass(frozen=True, eq=False)
class Start:
    """All that a run needs to go on from another: its iterate, and how to scale it."""

    iterate: Border  # the products less their multipliers
    weights: np.ndarray
    skews: np.ndarray  # the weights over the first ones
    centre: np.ndarray
    unit: float  # of the objective, for 1 in a multiplier: ADMM's step size
    offset: float  # taken off the objective


def first_start(lifting: Lifting, aims: np.ndarray | None = None) -> Start:
    weights = first_weights(lifting)
    centre = np.zeros(lifting.count)
    space = space_of(lifting, weights, centre, lifting.equalities)
    one, goal = one_and_goal(space)
    offset = float(one @ goal / max(one @ one, 1e-300))
    unit = (
        ADMM.first_unit * float(np.linalg.norm(goal - offset * one)) + 1e-9 * abs(offset) + 1e-100
    )
    if aims is not None:
        unit += ADMM.first_unit_of_aims * float(np.linalg.norm(space.on_forms(aims), 2)) ** 2
    iterate = Border.zeros(lifting.signed if lifting.bordered else lifting.count, lifting.count)
    return Start(iterate, weights, np.ones(len(weights)), centre, unit, offset)
