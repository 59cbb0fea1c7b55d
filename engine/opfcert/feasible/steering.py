"""Set-points that steer what the power flow decides: the reactive outputs, and the slack's MW.

Between near buses, a voltage error of 0.002 p.u. moves 20 Mvar. No small network is that exact. So
the network does not predict the voltages themselves. It predicts values that are close to the
reactive outputs, and a fixed linear layer finds the voltages that give those outputs.

Likewise, the errors of all generators add up at the slack. If that usually has no room, the
generators that always have some are steered too, and take up the errors in its place.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from opfcert.learning.ac_lesson import AcLesson
from opfcert.learning.tuning import AC_LESSON
from opfcert.networks.network import Scale
from opfcert.power.ac import newton
from opfcert.power.ac.limits import dispatch_rows


class Steering(NamedTuple):
    """The steered outputs are own @ on_own + others @ on_others + loads @ on_loads + offset.

    `own` are the network's values in their places, and `others` are the other outputs. All are
    scaled as the network's inputs and outputs are.
    """

    steered: np.ndarray  # of each output, whether it is
    on_own: np.ndarray
    on_others: np.ndarray
    on_loads: np.ndarray
    offset: np.ndarray


def reactive_units(lesson: AcLesson) -> np.ndarray:
    """The Mvar that count as 1 at each held bus. A narrow range needs a small error."""
    equations = lesson.equations
    circuit = equations.circuit
    at = np.searchsorted(equations.held, lesson.grid.gen_bus)
    ranges = np.bincount(at, circuit.reactive_max - circuit.reactive_min)
    return np.clip(ranges, AC_LESSON.least_unit * lesson.typical_mw, lesson.typical_mw)


def _steered(lesson: AcLesson) -> np.ndarray:
    grid = lesson.grid
    dispatch = lesson.data.dispatch[:, : grid.n_gen]
    room = np.minimum(dispatch - grid.gen_min, grid.gen_max - dispatch) / lesson.typical_mw
    slack_is_full = np.median(room[:, grid.slack]) < AC_LESSON.least_unit
    gens = slack_is_full & (room.min(axis=0) > AC_LESSON.room_to_steer)
    return np.append(gens, np.ones(len(lesson.equations.held), bool))[lesson.taught]


def _slopes(lesson: AcLesson, inputs: Scale) -> tuple[np.ndarray, np.ndarray]:
    """How the inputs and the outputs move the slack's MW, and then each reactive output."""
    equations = lesson.equations
    of_slack = dispatch_rows(equations)[[lesson.grid.slack]].toarray()
    units = np.append(AC_LESSON.least_unit * lesson.typical_mw, reactive_units(lesson))
    rows = np.vstack([of_slack, equations.missing_mvar[equations.held].toarray()]) / units[:, None]
    at = lesson.usual_flow.at(np.newaxis).at(np.zeros(len(rows), int))
    slopes = newton.slopes_on_given(equations, at, rows).T
    by_loads, by_setpoints = np.split(slopes, [2 * lesson.grid.n_load])
    return (
        lesson.all_loads(np.diag(inputs.factor)) @ by_loads,
        by_setpoints[lesson.taught] * lesson.outputs.factor[:, None],
    )


def steering_of(lesson: AcLesson, inputs: Scale) -> Steering:
    """By the tangent of the power flow at a usual sample.

    Each steered output has an aim: a voltage its bus's Mvar, and a generator its share of the
    slack's MW. Let G hold the slopes of the aims on those outputs. Its inverse would serve, but for
    the directions that hardly move any aim, such as that of all voltages together. So we take the
    outputs that make |error of the aims|² + |error of the outputs|² least.
    """
    steered = _steered(lesson)
    by_loads, by_outputs = _slopes(lesson, inputs)
    count = steered.sum() - len(lesson.equations.held)
    shares = by_outputs[steered, 0][:count]
    aims = block_diag(shares[None] / (np.linalg.norm(shares) or 1.0), np.eye(steered.sum() - count))
    slopes = by_outputs[steered] @ aims
    slopes[:count, :count] += 0.1 * np.eye(count)  # or the decomposition would not be unique

    left, sizes, right = np.linalg.svd(slopes)
    on_own = right.T / np.sqrt(1 + sizes**2) @ left.T
    undoing = -aims @ right.T * (sizes / (1 + sizes**2)) @ left.T
    on_others = by_outputs[~steered] @ undoing
    on_loads = by_loads @ undoing
    load_mw, label = lesson.usual_sample
    usual = lesson.outputs.inner(label[lesson.taught])
    offset = usual[steered] - usual[~steered] @ on_others - inputs.inner(load_mw) @ on_loads
    return Steering(steered, on_own, on_others, on_loads, offset)
