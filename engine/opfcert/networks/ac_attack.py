"""Gradient ascent through the network and the true AC power flow. It proves nothing."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.attack import STEADY, Gait, ascend, backward
from opfcert.networks.setpoints import AcPredictor
from opfcert.power.ac.limits import Sides
from opfcert.power.ac.newton import Solution, slopes_on_given
from opfcert.power.domain import Domain
from opfcert.tuning import AC


class Pace(NamedTuple):
    gait: Gait
    steps: int
    stride: int  # the steps along one tangent of the power flow, which is far dearer than a step


BRIEF = Pace(STEADY, AC.climb_steps, 1)  # a proof goes on from there
SEARCHING = Pace(Gait(0.05, (1.0, 2.0, 0.3, 3.0), 0.005), 180, 60)  # long steps miss narrow peaks


def attack_sides(
    predictor: AcPredictor,
    domain: Domain,
    starts: np.ndarray,
    sides: Sides,
    pace: Pace,
    clock: Clock | None = None,
    power_flow: Callable[[np.ndarray], Solution] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """From start k, climb the excess of side k. Returns each one's best load, and its excess."""
    ending = predictor.ending
    matrix = predictor.loads.matrix
    solve = power_flow or predictor.power_flows
    steps = count()
    on_given = np.zeros((len(starts), matrix.shape[0] + len(ending.offset)))
    constant = np.zeros(len(starts))

    def measure(loads: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = predictor.given(loads)
        if next(steps) % pace.stride == 0:
            solution = solve(loads)
            on_given[:] = 0.0
            found = np.flatnonzero(solution.found)
            if len(found):
                weights = sides.only(found).slopes(solution.values[found])
                on_given[found] = slopes_on_given(predictor.equations, solution.at(found), weights)
            constant[:] = np.diag(sides.excess(solution.values)) - (on_given * given).sum(axis=1)
        on_loads, on_setpoints = np.split(on_given, [matrix.shape[0]], axis=1)
        *hidden, last = predictor.core.pre_activations(loads)
        on_last = on_setpoints @ ending.matrix.T * ending.slopes(last)
        slopes = backward(predictor.core, hidden, on_last, blur) + on_loads @ matrix
        return constant + (on_given * given).sum(axis=1), slopes

    loads, excess = ascend(measure, domain, starts, pace.steps, clock, pace.gait)
    if pace.stride > 1:
        excess = np.nan_to_num(np.diag(sides.excess(solve(loads).values)), nan=-np.inf)
    return loads, excess
