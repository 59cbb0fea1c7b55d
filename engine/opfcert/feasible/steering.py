"""Voltage set-points that steer the generators' reactive power.

Between near buses, a voltage error of 0.002 p.u. moves 20 Mvar. No small network is that exact. So
the network does not predict the voltages themselves. It predicts values that are close to the
reactive outputs, and a fixed linear layer finds the voltages that give those outputs.
"""

from typing import NamedTuple

import numpy as np

from opfcert.learning.ac_lesson import AcLesson
from opfcert.learning.tuning import AC_LESSON
from opfcert.networks.network import Scale
from opfcert.power.ac import newton


class Steering(NamedTuple):
    """The voltages are own @ on_own + dispatch @ on_dispatch + loads @ on_loads + offset.

    `own` are the network's values. All are scaled as the network's inputs and outputs are.
    """

    on_own: np.ndarray
    on_dispatch: np.ndarray
    on_loads: np.ndarray
    offset: np.ndarray


def reactive_units(lesson: AcLesson) -> np.ndarray:
    """The Mvar that count as 1 at each held bus. A narrow range needs a small error."""
    equations = lesson.equations
    circuit = equations.circuit
    at = np.searchsorted(equations.held, lesson.grid.gen_bus)
    ranges = np.bincount(at, circuit.reactive_max - circuit.reactive_min)
    return np.clip(ranges, AC_LESSON.least_unit * lesson.typical_mw, lesson.typical_mw)


def steering_of(lesson: AcLesson, inputs: Scale) -> Steering:
    """By the tangent of the power flow at a usual sample.

    Let G hold the slopes of the reactive outputs on the voltages. Its inverse would serve, but for
    the directions in which all voltages move together and hardly move any Mvar. So we take the
    voltages that make |error of the reactive outputs|² + |error of the voltages|² least.
    """
    equations = lesson.equations
    count = len(equations.held)
    load_mw, label = lesson.usual_sample
    at = lesson.usual_flow.at(np.newaxis).at(np.zeros(count, int))
    rows = equations.missing_mvar[equations.held].toarray() / reactive_units(lesson)[:, None]
    slopes = newton.slopes_on_given(equations, at, rows).T
    by_all_loads, by_setpoints = np.split(slopes, [2 * lesson.grid.n_load])
    by_loads = lesson.all_loads(np.diag(inputs.factor)) @ by_all_loads
    by_outputs = by_setpoints[lesson.taught] * lesson.outputs.factor[:, None]
    by_dispatch, by_voltages = np.split(by_outputs, [-count])

    left, sizes, right = np.linalg.svd(by_voltages)
    on_own = right.T / np.sqrt(1 + sizes**2) @ left.T
    undoing = -right.T * (sizes / (1 + sizes**2)) @ left.T
    on_dispatch = by_dispatch @ undoing
    on_loads = by_loads @ undoing
    dispatch, voltages = np.split(lesson.outputs.inner(label[lesson.taught]), [-count])
    offset = voltages - dispatch @ on_dispatch - inputs.inner(load_mw) @ on_loads
    return Steering(on_own, on_dispatch, on_loads, offset)
