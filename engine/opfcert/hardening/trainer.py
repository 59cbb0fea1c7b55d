"""The trainer of the recipe `feasible`, for a user's model in place of a new chain of layers."""

from collections.abc import Sequence

import numpy as np

from opfcert.feasible.lesson import FeasibleLesson
from opfcert.feasible.trainer import FeasibleTrainer
from opfcert.hardening.endings import clamped, repaired
from opfcert.hardening.heads import Heads
from opfcert.hardening.layers import Layer
from opfcert.hardening.model import Model
from opfcert.hardening.ports import Ports
from opfcert.learning.adam import Adam, Tensor, as_tensor, tf
from opfcert.learning.pruning import prune_least
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.learning.tuning import HARDENING
from opfcert.networks.network import Network
from opfcert.power.grid import Grid


class HardeningTrainer(FeasibleTrainer):
    """Its outputs are the lesson's, and then how far each other output of the model has strayed."""

    def __init__(
        self,
        heads: Heads,
        layers: Sequence[Layer],
        lesson: FeasibleLesson,
        recipe: Recipe,
        rng: np.random.Generator,
    ):
        super().__init__(lesson, recipe, rng)
        self.heads = heads
        self.ports = ports = Ports(heads.start, lesson)
        self.clamps = tf.Variable(ports.clamps(), dtype=tf.float32)
        self.model = Model(heads.operations, layers)
        usual = ports.inputs(self.data.load_mw[: HARDENING.seen_loads])
        outputs = np.array(self.model.run(None, as_tensor(usual)), float)
        sizes = np.maximum(np.ptp(outputs, axis=0), 0.1 * np.abs(outputs).max(axis=0)) + 1e-12
        further = (0, len(sizes) - len(ports.others))
        self._others = np.pad(ports.others, further, constant_values=True)
        shares = np.pad(ports.shares, further)
        self._weights = np.where(self._others, HARDENING.weight_of_others / sizes, shares)
        self.model.choose_units(usual, self._weights)

    def adam(self) -> Adam:
        """What the user has pruned stays pruned, and a layer without a bias gets none."""
        adam = Adam(self.model.start(), self.loss, self.l1, self._forward)
        for layer, weights, biases in zip(self.model.layers, *adam.layers(adam.mask), strict=True):
            weights[:] = layer.weight != 0
            biases[:] = layer.bias_place is not None
        return adam

    def use_reserves(self, reserves_mw: np.ndarray) -> None:
        super().use_reserves(reserves_mw)
        self.clamps.assign(as_tensor(self.ports.clamps()))

    def _inputs(self, x: Tensor) -> Tensor:
        """The model's own, from the scaled loads."""
        centre = self.inputs.offset[None]
        at_centre = self.ports.inputs(centre)
        slopes = self.ports.inputs(centre + np.diag(self.inputs.factor)) - at_centre
        return x @ as_tensor(slopes) + as_tensor(at_centre)

    def _forward(self, weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
        lesson = self.lesson
        ports = self.ports
        inputs = self._inputs(x)
        outputs = self.model.run((weights, biases), inputs)
        own = outputs[:, : len(ports.matrix)]
        held = clamped(own, self.clamps[0], self.clamps[1]) if lesson.clamped else own
        repair = self.heads.start.repair
        setpoints = held @ as_tensor(ports.matrix) + as_tensor(ports.offset)
        if repair is not None:
            at_centre = float(lesson.grid.demand(self.inputs.offset))
            demand = x @ as_tensor(self.inputs.factor[:, None]) + at_centre
            setpoints = repaired(repair, setpoints, demand, ports.limits)
        offset, factor = self.outputs.offset, self.outputs.factor
        taught = tf.gather(setpoints, np.flatnonzero(lesson.taught), axis=1) - as_tensor(offset)
        shares = taught * as_tensor(np.divide(1, factor, where=factor > 0, out=0 * factor))
        if not self._others.any():
            return shares
        strayed = (outputs - self.model.run(None, inputs)) * as_tensor(self._weights)
        return tf.concat([shares, tf.gather(strayed, np.flatnonzero(self._others), axis=1)], axis=1)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The clamps are part of the forward pass, so the robust recipe's loss needs no change."""
        count = len(self.outputs.offset)
        strayed = tf.reduce_mean(tf.reduce_sum(tf.abs(outputs[:, count:]), axis=1)) / count
        return RobustTrainer.loss(self, outputs[:, :count], targets) + strayed

    def prune(self, adam: Adam, sparsity: float) -> None:
        loads = self.loads[:: 1 + len(self.loads) // HARDENING.seen_loads]
        parameters = adam.layers(adam.theta)
        seen = self.model.seen(parameters, self.ports.inputs(loads), self._weights)
        inputs = [layer.inputs for layer in seen]
        effects = [layer.effects for layer in seen]
        prune_least(parameters, adam.layers(adam.mask)[0], inputs, effects, sparsity)

    def network(self, adam: Adam) -> Network:
        constants = self.model.constants(adam.layers(adam.theta))
        return self.heads.network(constants, self.ports.clamps() if self.lesson.clamped else None)

    def tied(self, network: Network, grid: Grid) -> Network:
        """It keeps the tie that it came with."""
        return network

    def test_error(self, network: Network) -> float:
        rows = slice(self.data.test.start, self.data.test.start + HARDENING.seen_loads)
        predicted = self.lesson.predicted(network, self.data.load_mw[rows])
        errors = self.scaled_dispatch(predicted) - self.scaled_dispatch(self.data.dispatch[rows])
        return float(np.mean(errors**2))
