"""How a user's model meets a lesson: from loads to its inputs, and from its outputs to labels."""

import numpy as np

from opfcert.feasible.lesson import FeasibleLesson
from opfcert.networks.network import Network, Tail
from opfcert.networks.setpoints import to_setpoints
from opfcert.networks.tie import tie_of
from opfcert.tolerances import FLOAT32_ROUNDING


class Ports:
    """Before any repair, outputs @ `matrix` + `offset` are the set-points, as in a label."""

    def __init__(self, network: Network, lesson: FeasibleLesson):
        self.lesson = lesson
        self.tie = grid, _, outputs, _ = tie_of(network, lesson.grid)
        _, self.matrix, self.offset = to_setpoints(Tail.plain(network.n_outputs), self.tie)
        self.repaired = network.repair is not None
        if not self.repaired:
            self.matrix[:, grid.slack] = 0.0
        # An output that stands for no set-point, or for a slack that balances by itself.
        self.others = np.count_nonzero(self.matrix, axis=1) == 0
        self.others[outputs.columns[outputs.gens != grid.slack]] = False

    def inputs(self, load_mw: np.ndarray) -> np.ndarray:
        return self.tie.inputs.of(self.lesson.all_loads(load_mw))

    @property
    def limits(self) -> np.ndarray:
        """A row of lower and a row of upper limits on the set-points."""
        lesson = self.lesson
        grid = lesson.grid
        limits = np.pad([grid.gen_min, grid.gen_max], ((0, 0), (0, len(self.offset) - grid.n_gen)))
        scale = lesson.outputs
        limits[:, lesson.taught] = scale.offset, scale.offset + scale.factor
        return limits

    @property
    def shares(self) -> np.ndarray:
        """For each output, the share of its set-point's range that a step of 1 is."""
        low, high = self.limits
        return np.abs(self.matrix) @ np.divide(1, high - low, where=high > low, out=0 * low)

    def clamps(self) -> np.ndarray:
        """The limits of each output, in float32. They end a few roundings inside the real ones."""
        lesson = self.lesson
        low, high = self.limits
        if not self.repaired:  # a repair would move the generator past its line's rating again
            high[lesson.taught] = np.clip(
                lesson.ceilings(), low[lesson.taught], high[lesson.taught]
            )
        size = np.abs(low) + np.abs(high) + np.abs(self.offset)
        inside = np.minimum(8 * FLOAT32_ROUNDING * size, (high - low) / 2)
        clamps = np.outer([-np.inf, np.inf], np.ones(len(self.matrix)))
        outputs, setpoints = self.matrix.nonzero()
        ends = np.array([low + inside, high - inside]) - self.offset
        clamps[:, outputs] = np.sort(ends[:, setpoints] / self.matrix[outputs, setpoints], axis=0)
        return clamps.astype(np.float32).astype(float)
