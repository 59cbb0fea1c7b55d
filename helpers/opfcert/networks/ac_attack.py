"""Gradient ascent through the network and the true AC power flow. It proves nothing."""

from collections.abc import Callable

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.attack import STEADY, ascend, backward
from opfcert.networks.setpoints import AcPredictor
from opfcert.power.ac.limits import Sides
from opfcert.power.ac.newton import Solution, slopes_on_given
from opfcert.power.domain import Domain
from opfcert.tuning import AC


def attack_sides(
    predictor: AcPredictor,
    domain: Domain,
    starts: np.ndarray,
    sides: Sides,
    clock: Clock | None = None,
    power_flow: Callable[[np.ndarray], Solution] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """From start k, climb the excess of side k. Returns each one's best load, and its excess."""
    ending, matrix = predictor.ending, predictor.loads.matrix

    def measure(loads: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = (power_flow or predictor.power_flows)(loads)
        on_given = np.zeros((len(loads), matrix.shape[0] + len(ending.offset)))
        if len(found := np.flatnonzero(solution.found)):
            weights = sides.only(found).slopes(solution.values[found])
            on_given[found] = slopes_on_given(predictor.equations, solution.at(found), weights)
        on_loads, on_setpoints = np.split(on_given, [matrix.shape[0]], axis=1)
        *hidden, last = predictor.core.pre_activations(loads)
        on_last = on_setpoints @ ending.matrix.T * ending.slopes(last)
        slopes = backward(predictor.core, hidden, on_last, blur) + on_loads @ matrix
        return np.diag(sides.excess(solution.values)), slopes

    return ascend(measure, domain, starts, AC.climb_steps, clock, STEADY)
