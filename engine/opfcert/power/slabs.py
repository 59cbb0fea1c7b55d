"""A polytope that is a box along other axes, as the domain of a load history is.

It may be thousands of times longer than it is thick. A random load or a step along the loads' own
axes leaves it at once, so samples and climbs go along its own.
"""

from dataclasses import dataclass

import numpy as np

PROJECTIONS = 12  # by turns onto the slabs and onto the limits of the loads


@dataclass(frozen=True, eq=False)
class Slabs:
    """The loads with low ≤ axes·p_d ≤ high. `ways` has the change of load along each axis."""

    axes: np.ndarray
    ways: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def among(cls, matrix: np.ndarray, limit: np.ndarray, varying: np.ndarray) -> "Slabs | None":
        """The first rows must be independent, one for each varying load, and then come reversed."""
        count = int(varying.sum())
        axes = matrix[:count]
        if count < 2 or len(axes) < count or not np.array_equal(-axes, matrix[count : 2 * count]):
            return None
        if np.linalg.matrix_rank(axes[:, varying]) < count:
            return None
        ways = np.zeros(axes.shape)
        ways[:, varying] = np.linalg.inv(axes[:, varying]).T
        return cls(axes, ways, -limit[count : 2 * count], limit[:count])

    def moved_to(self, load_mw: np.ndarray, places: np.ndarray) -> np.ndarray:
        """These loads, moved to these places along the axes, as far as the slabs allow."""
        return load_mw + (np.clip(places, self.low, self.high) - load_mw @ self.axes.T) @ self.ways

    def nearly_inside(
        self, load_mw: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        for _ in range(PROJECTIONS):
            load_mw = np.clip(load_mw, lower, upper)
            load_mw = self.moved_to(load_mw, load_mw @ self.axes.T)
        return load_mw

    def stepped(self, load_mw: np.ndarray, heading: np.ndarray, size: float) -> np.ndarray:
        step = size * (self.high - self.low) * np.sign(heading @ self.ways.T)
        return self.moved_to(load_mw, load_mw @ self.axes.T + step)

    def sample(self, centre: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.moved_to(centre, rng.uniform(self.low, self.high, (count, len(self.low))))
