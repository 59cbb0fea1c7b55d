"""The robust recipe, with its outputs clamped, and with a reserve under each other limit."""

import numpy as np

from opfcert.feasible.clamps import ceilings_mw
from opfcert.feasible.float32 import UNIT
from opfcert.feasible.hunts import Hunter, worth_hunting
from opfcert.feasible.labels import dispatch_within
from opfcert.learning.adam import Adam, Tensor, tf
from opfcert.learning.hard_loads import breaking_loads, costly_loads, neuron_loads
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.learning.tuning import HUNTS, RESERVES, ROUNDS
from opfcert.networks.network import Network, Scale
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.samples import Dataset
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

AT_LIMIT = 1e-6  # of a generator's range


class FeasibleTrainer(RobustTrainer):
    """`reserves_mw` has one entry for each row of `limits`. The clamps need none."""

    def __init__(
        self, grid: Grid, domain: Domain, data: Dataset, recipe: Recipe, rng: np.random.Generator
    ):
        super().__init__(grid, domain, data, recipe, rng)
        self.reserves_mw = np.zeros(len(self.limits.h))
        self.near_misses = np.zeros(len(self.limits.h), dtype=bool)
        self.penalty = tf.Variable(self.robust.penalty)
        # The clamps end a few float32 roundings inside the limits.
        inside = 8 * UNIT * (np.abs(grid.gen_min) + np.abs(grid.gen_max))[self.gens]
        inside = np.minimum(inside, self.outputs.factor / 2)
        self.clamped = Scale(self.outputs.offset + inside, self.outputs.factor - 2 * inside)
        self.tops = tf.Variable(self._tops(), dtype=tf.float32)

    def _tops(self) -> np.ndarray:
        """Where each output's clamp ends: at 1, or lower if the generator has a line of its own."""
        room = ceilings_mw(self.limits, self.reserves_mw)[self.gens] - self.outputs.offset
        factor = self.outputs.factor
        return np.clip(np.divide(room, factor, out=np.ones(len(room)), where=factor > 0), 0.0, 1.0)

    def network(self, adam: Adam) -> Network:
        """Two more layers clamp each output y, as top - relu(top - relu(y))."""
        (weights, biases), count = adam.layers(adam.theta), len(self.to_mw)
        weights, biases = [*weights, *[-np.eye(count)] * 2], [*biases, *[self._tops()] * 2]
        return Network(weights, biases, self.inputs, self.clamped)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Where the optimum is at a limit, an output beyond that limit is no error."""
        optimal = targets[:, : len(self.to_mw)]
        outputs = tf.where(optimal < AT_LIMIT, tf.maximum(outputs, 0.0), outputs)
        outputs = tf.where(optimal > self.tops - AT_LIMIT, tf.minimum(outputs, self.tops), outputs)
        return super().loss(outputs, targets)

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        return dispatch_within(self.limits, self.reserves_mw, load_mw)

    def room(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """How far an error may go before the penalty starts."""
        room = super().room(dispatch, load_mw)
        return room - (1 - RESERVES.free_share) * np.clip(room, 0.0, self.reserves_mw)

    def _hunted(self, predictor: Predictor) -> list[np.ndarray]:
        """The peaks of a few limits, drawn half by their reserves and half from near misses."""
        if not worth_hunting(self.limits, reserves := self.reserves_mw):
            return []
        hunter = Hunter(predictor, self.domain, self.limits, self.rng)
        chance = reserves / reserves.sum() + self.near_misses / max(self.near_misses.sum(), 1)
        rows = self.rng.choice(len(reserves), HUNTS.hunts_per_epoch, p=chance / chance.sum())
        return [
            load
            for row in rows
            for load in hunter.peaks(row, int(HUNTS.share_per_hunt * self.climbs))
        ]

    def survey(self, predictor: Predictor) -> list[np.ndarray]:
        """The summit of each limit, or none while reserves are narrow. Notes the near misses."""
        if not worth_hunting(self.limits, self.reserves_mw):
            return []
        loads = Hunter(predictor, self.domain, self.limits, self.rng).summits()
        room = self.limits.room(predictor.dispatch(loads), loads).min(axis=0)
        self.near_misses = room < HUNTS.near_miss_share * self.reserves_mw
        return list(loads)

    def witnesses(self, predictor: Predictor, some: np.ndarray) -> np.ndarray:
        """The distance from the optimum does not matter here, so no climb goes for it."""
        fresh = neuron_loads(predictor.core, self.domain, len(some), self.rng)
        loads, costly = np.vstack([self.loads[some], fresh]), int(HUNTS.cost_share * self.climbs)
        problem, peaks = (predictor, self.domain, self.limits), self._hunted(predictor)
        rest = self.climbs - costly - len(peaks)
        breaking = breaking_loads(*problem, loads, rest, self.rng, HUNTS.climbs_per_witness)
        return np.vstack([breaking, *peaks, costly_loads(*problem, loads[::3], costly, self.rng)])

    def go_on_with(self, reserves_mw: np.ndarray, witnesses: list[np.ndarray]) -> None:
        """Label all samples for the new reserves, and add samples around the witnesses."""
        grid, self.reserves_mw = self.grid, reserves_mw
        self.tops.assign(self._tops())
        self.penalty.assign(
            tf.minimum(
                ROUNDS.penalty_factor * self.penalty,
                ROUNDS.max_penalty_factor * self.robust.penalty,
            )
        )
        centres = np.repeat(
            np.reshape(witnesses, (-1, grid.n_load)), HUNTS.samples_per_witness, axis=0
        )
        others = self.rng.choice(self.loads, len(centres))
        moved = self.rng.random(centres.shape) < 0.3 * self.rng.random((len(centres), 1)) ** 2
        at = self.rng.integers(self.n_hard, len(self.loads), size=len(centres))
        self.loads[at] = self.domain.pull_inside(np.where(moved, others, centres))
        loads = np.vstack([self.data.load_mw[self.data.train], self.loads])
        optimal = self.label(loads)
        self.optimal = optimal[self.n_plain :]
        for variable, rows in zip(self.tensors, self.rows(loads, optimal), strict=True):
            variable.assign(rows)
