"""The recipe `feasible` on the AC grid, whose network has a linear skip and steers its voltages."""

import numpy as np
from scipy.linalg import block_diag

from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.steering import reactive_units, steering_of
from opfcert.feasible.trainer import FeasibleTrainer
from opfcert.learning.adam import Adam, Tensor, as_tensor, chain, random_layers, tf
from opfcert.learning.pruning import prune_by_effect
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.networks.network import Network

LIFT = 1.0  # added to a value that a layer only passes on, so that its ReLU is always on


def _with_skip(weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
    return chain(weights[:-1], biases, x) + tf.matmul(x, weights[-1])


class AcTrainer(FeasibleTrainer):
    """Its parameters are a chain of layers, and then the skip from the loads to the outputs.

    Those outputs are the dispatch before its clamps, and the values that `Steering` takes.
    """

    lesson: FeasibleAc

    def __init__(self, lesson: FeasibleAc, recipe: Recipe, rng: np.random.Generator):
        # A clamp on one voltage would undo the steering, so the voltages get reserves instead.
        lesson.clamps_voltages = False
        super().__init__(lesson, recipe, rng)
        self.steering = steering_of(lesson, self.inputs)
        self.n_dispatch = len(self.steering.on_dispatch)
        self.further_errors = lesson.errors_in(reactive_units(lesson))

    def adam(self) -> Adam:
        sizes = [len(self.inputs.offset), *self.recipe.hidden, len(self.outputs.offset)]
        weights, biases = random_layers(sizes, self.rng)
        skip = np.zeros((sizes[0], sizes[-1]))
        return Adam(([*weights, skip], biases), self.loss, self.l1, self._forward)

    def _forward(self, weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
        """The dispatch, and the voltages but for what the dispatch adds to them."""
        on_own, _, on_loads, offset = map(as_tensor, self.steering)
        dispatch, own = tf.split(_with_skip(weights, biases, x), [self.n_dispatch, -1], axis=1)
        return tf.concat([dispatch, own @ on_own + x @ on_loads + offset], axis=1)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        count = self.n_dispatch
        dispatch = self.forgiven(outputs, targets)[:, :count]
        voltages = outputs[:, count:] + dispatch @ as_tensor(self.steering.on_dispatch)
        return RobustTrainer.loss(self, tf.concat([dispatch, voltages], axis=1), targets)

    def prune(self, adam: Adam, sparsity: float) -> None:
        """The skip stays dense, because it costs a proof nothing."""
        weights, biases = adam.layers(adam.theta)
        masks = adam.layers(adam.mask)[0]
        prune_by_effect(weights[:-1], biases, masks[:-1], self.seen_loads, sparsity)

    def network(self, adam: Adam) -> Network:
        """As one chain, in which further neurons pass the loads on.

        Two more layers clamp the dispatch. They also pass on the last hidden layer, so that the
        final layer has all that the steering takes.
        """
        (*hidden, last, skip), (*hidden_biases, last_bias) = adam.layers(adam.theta.astype(float))
        steering = self.steering
        count = self.n_dispatch
        n_loads = len(skip)
        weights = [np.hstack([hidden[0], np.eye(n_loads)])]
        weights += [block_diag(weight, np.eye(n_loads)) for weight in hidden[1:]]
        biases = [np.append(hidden_biases[0], np.full(n_loads, LIFT))]
        biases += [np.append(bias, np.zeros(n_loads)) for bias in hidden_biases[1:]]

        to_dispatch, to_own = np.split(np.vstack([last, skip]), [count], axis=1)
        passed = np.eye(len(to_own))
        tops = self._tops()[:count]
        dispatch_bias = last_bias[:count] - LIFT * skip[:, :count].sum(axis=0)
        weights += [np.hstack([to_dispatch, passed]), block_diag(-np.eye(count), passed)]
        lifts = np.append(np.full(len(last), LIFT), np.zeros(n_loads))
        biases += [np.append(dispatch_bias, lifts), np.append(tops, 0 * lifts)]

        to_voltages = to_own @ steering.on_own
        to_voltages[len(last) :] += steering.on_loads
        voltage_bias = last_bias[count:] @ steering.on_own + steering.offset
        voltage_bias += tops @ steering.on_dispatch - LIFT * to_voltages.sum(axis=0)
        weights.append(block_diag(-np.eye(count), to_voltages))
        weights[-1][:count, count:] = -steering.on_dispatch
        biases.append(np.append(tops, voltage_bias))

        dispatch = np.arange(len(last_bias)) < count
        outputs = self.clamped.at(dispatch).joined(self.outputs.at(~dispatch))
        return self.lesson.network((weights, biases), self.inputs, outputs)
