"""The robust recipe, with its outputs clamped, and with a margin under each other limit."""

from dataclasses import replace

import numpy as np

from opfcert.feasible.float32 import UNIT
from opfcert.learning.adam import Adam, Tensor, tf
from opfcert.learning.network import Network, Scale
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.limits import Limits
from opfcert.power.samples import Dataset
from opfcert.power.sensitivity import optimal_dispatch

SHARES = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)  # of the margins: a load gets the largest that it can
AT_LIMIT = 1e-6  # of a generator's range
NEIGHBOURS = 60  # the samples that one witness of a proof becomes


def with_margins(limits: Limits, margins_mw: np.ndarray) -> Limits:
    grid = limits.grid
    below, above = margins_mw[: 2 * grid.n_gen].reshape(2, -1)
    narrower = replace(grid, gen_min=grid.gen_min + below, gen_max=grid.gen_max - above)
    return replace(limits, grid=narrower, h=limits.h - margins_mw)


class FeasibleTrainer(RobustTrainer):
    """`margins_mw` has one entry for each row of `true_limits`. The clamps need none."""

    def __init__(
        self, grid: Grid, domain: Domain, data: Dataset, recipe: Recipe, rng: np.random.Generator
    ):
        super().__init__(grid, domain, data, recipe, rng)
        self.true_limits, self.margins_mw = self.limits, np.zeros(len(self.limits.h))
        # The clamps end a few float32 roundings inside the limits.
        inside = 8 * UNIT * (np.abs(grid.gen_min) + np.abs(grid.gen_max))[self.gens]
        inside = np.minimum(inside, self.outputs.factor / 2)
        self.clamped = Scale(self.outputs.offset + inside, self.outputs.factor - 2 * inside)

    def network(self, adam: Adam) -> Network:
        """Two more layers clamp each output y, as 1 - relu(1 - relu(y))."""
        (weights, biases), count = adam.layers(adam.theta), len(self.to_mw)
        weights, biases = [*weights, *[-np.eye(count)] * 2], [*biases, *[np.ones(count)] * 2]
        return Network(weights, biases, self.inputs, self.clamped)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Where the optimum is at a limit, an output beyond that limit is no error."""
        optimal = targets[:, : len(self.to_mw)]
        outputs = tf.where(optimal < AT_LIMIT, tf.maximum(outputs, 0.0), outputs)
        outputs = tf.where(optimal > 1 - AT_LIMIT, tf.minimum(outputs, 1.0), outputs)
        return super().loss(outputs, targets)

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        optimal = optimal_dispatch(self.limits, load_mw)[0]
        for share in SHARES[1:]:
            if not (missing := np.isnan(optimal[:, 0])).any():
                break
            limits = with_margins(self.true_limits, share * self.margins_mw)
            optimal[missing] = optimal_dispatch(limits, load_mw[missing])[0]
        return optimal

    def room(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """A load that cannot have its full margins is not punished for that."""
        return np.maximum(super().room(dispatch, load_mw), 0.0)

    def go_on_with(self, margins_mw: np.ndarray, witnesses: list[np.ndarray]) -> None:
        """Label all samples for the new margins, and add samples around the witnesses."""
        grid = self.grid
        most = np.append(np.tile(grid.gen_range / 3, 2), np.full(len(margins_mw), np.inf))
        self.margins_mw = np.minimum(margins_mw, most[: len(margins_mw)])
        self.limits = with_margins(self.true_limits, self.margins_mw)
        centres = np.repeat(np.reshape(witnesses, (-1, grid.n_load)), NEIGHBOURS, axis=0)
        others = self.rng.choice(self.loads, len(centres))
        moved = self.rng.random(centres.shape) < 0.3 * self.rng.random((len(centres), 1)) ** 2
        at = self.rng.integers(self.n_hard, len(self.loads), size=len(centres))
        self.loads[at] = self.domain.pull_inside(np.where(moved, others, centres))
        loads = np.vstack([self.data.load_mw[self.data.train], self.loads])
        optimal = self.label(loads)
        self.optimal = optimal[self.n_plain :]
        for variable, rows in zip(self.tensors, self.rows(loads, optimal), strict=True):
            variable.assign(rows)
