"""ν_angle: the most by which the angle across a line lies beyond ANGMIN or ANGMAX."""

import copy
from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.networks.attack import Terms
from opfcert.networks.rounding import Rounding
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.metrics.line import OfLines
from opfcert.verify.question import Allowance

NO_ANGLE_LIMITS = "No line has an angle limit, so ν_angle is 0."


class AngleViolation(OfLines):
    """By (3), a line's angle is its flow over its susceptance, plus its phase shift."""

    metric = "angle"
    symbol = "ν_angle"
    unit = "°"
    covered = "ν_angle covers the whole domain."

    @property
    def elements(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.grid.angle_limits).any(axis=0))

    def _sides(self, elements: np.ndarray) -> np.ndarray:
        """A line may have only one of its two limits."""
        low, high = np.isfinite(self.grid.angle_limits[:, elements])
        return np.concatenate([2 * elements[high], 2 * elements[low] + 1])

    def terms(self, elements: np.ndarray, signs: np.ndarray) -> Terms:
        grid = self.grid
        low, high = grid.angle_limits[:, elements]
        room = signs * (np.where(signs > 0, high, low) - grid.shift[elements])
        angles = self._flows(elements, np.rad2deg(signs / grid.susceptance[elements]))
        return angles._replace(constant=angles.constant - np.rad2deg(room))

    def _angles(self, flows: np.ndarray) -> np.ndarray:
        return flows / self.grid.susceptance + self.grid.shift

    def _excess_at(self, flows: np.ndarray) -> np.ndarray:
        angles = self._angles(flows)
        low, high = self.grid.angle_limits
        return np.rad2deg(np.maximum(angles - high, low - angles))

    def is_high(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self._angles(self.grid.flows(dispatch, load_mw)) > self.grid.angle_limits[1]

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        grid = self.grid
        reach = rounding.of_flows(clock) / np.abs(grid.susceptance)
        strict = copy.copy(self)
        strict.grid = replace(grid, angle_limits=grid.angle_limits + np.outer([1, -1], reach))
        return Allowance(strict, float(np.rad2deg(reach[self.elements].max(initial=0.0))))

    def notes(self, found: Guarantee) -> list[str]:
        if not len(self.elements):
            return [NO_ANGLE_LIMITS]
        return super().notes(found)
