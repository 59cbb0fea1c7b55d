"""The recipe `feasible` on the AC grid, whose network has a linear skip and steering."""

import numpy as np
from scipy.linalg import block_diag

from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.steering import reactive_units, steering_of
from opfcert.feasible.trainer import FeasibleTrainer
from opfcert.learning.adam import Adam, Tensor, as_tensor, chain, random_layers, tf
from opfcert.learning.pruning import prune_by_effect
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.networks.network import Network, Scale

LIFT = 1.0  # added to a value that a layer only passes on, so that its ReLU is always on


def _with_skip(weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
    return chain(weights[:-1], biases, x) + tf.matmul(x, weights[-1])


class AcTrainer(FeasibleTrainer):
    """Its parameters are a chain of layers, and then the skip from the loads to the outputs.

    Each of those outputs then has either a clamp or `Steering`. A clamp would undo the steering,
    so the limits of a steered output get reserves instead.
    """

    lesson: FeasibleAc

    def __init__(self, lesson: FeasibleAc, recipe: Recipe, rng: np.random.Generator):
        super().__init__(lesson, recipe, rng)
        self.steering = steering_of(lesson, self.inputs)
        lesson.unclamped = steered = self.steering.steered
        self.further_errors = lesson.errors_in(reactive_units(lesson))
        # These pick the outputs of each kind, and their transposes put them back.
        self._to_clamp = np.eye(len(steered))[:, ~steered]
        self._to_steer = np.eye(len(steered))[:, steered]

    def adam(self) -> Adam:
        sizes = [len(self.inputs.offset), *self.recipe.hidden, len(self.outputs.offset)]
        weights, biases = random_layers(sizes, self.rng)
        skip = np.zeros((sizes[0], sizes[-1]))
        return Adam(([*weights, skip], biases), self.loss, self.l1, self._forward)

    def _forward(self, weights: list[Tensor], biases: list[Tensor], x: Tensor) -> Tensor:
        """The outputs, before the clamps and before what the clamped ones add to the steered."""
        steering = self.steering
        own = _with_skip(weights, biases, x)
        steered = own @ as_tensor(self._to_steer @ steering.on_own)
        steered += x @ as_tensor(steering.on_loads) + as_tensor(steering.offset)
        return tf.where(steering.steered, steered @ as_tensor(self._to_steer.T), own)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = tf.where(self.steering.steered, outputs, self.forgiven(outputs, targets))
        outputs += outputs @ as_tensor(self._to_clamp @ self.steering.on_others @ self._to_steer.T)
        return RobustTrainer.loss(self, outputs, targets)

    def prune(self, adam: Adam, sparsity: float) -> None:
        """The skip stays dense, because it costs a proof nothing."""
        weights, biases = adam.layers(adam.theta)
        masks = adam.layers(adam.mask)[0]
        prune_by_effect(weights[:-1], biases, masks[:-1], self.seen_loads, sparsity)

    def network(self, adam: Adam) -> Network:
        """As one chain, in which further neurons pass the loads on.

        Two more layers clamp, as top - relu(top - relu(y)). They also pass on the loads and the
        last hidden layer, so that the final layer has all that the steering takes.
        """
        (*hidden, last, skip), (*hidden_biases, last_bias) = adam.layers(adam.theta.astype(float))
        steering = self.steering
        to_clamp, to_steer = self._to_clamp, self._to_steer
        n_loads = len(skip)
        weights = [np.hstack([hidden[0], np.eye(n_loads)])]
        weights += [block_diag(weight, np.eye(n_loads)) for weight in hidden[1:]]
        biases = [np.append(hidden_biases[0], np.full(n_loads, LIFT))]
        biases += [np.append(bias, np.zeros(n_loads)) for bias in hidden_biases[1:]]

        to_own = np.vstack([last, skip])
        passed = np.eye(len(to_own))
        tops = self._tops() @ to_clamp
        clamped_bias = (last_bias - LIFT * skip.sum(axis=0)) @ to_clamp
        lifts = np.append(np.full(len(last), LIFT), np.zeros(n_loads))
        weights += [np.hstack([to_own @ to_clamp, passed]), block_diag(-np.eye(len(tops)), passed)]
        biases += [np.append(clamped_bias, lifts), np.append(tops, 0 * lifts)]

        from_clamped = to_clamp.T + steering.on_others @ to_steer.T
        from_passed = to_own @ to_steer @ steering.on_own
        from_passed[len(last) :] += steering.on_loads
        steered_bias = last_bias @ to_steer @ steering.on_own + steering.offset
        steered_bias -= LIFT * from_passed.sum(axis=0)
        weights.append(np.vstack([-from_clamped, from_passed @ to_steer.T]))
        biases.append(tops @ from_clamped + steered_bias @ to_steer.T)

        outputs = Scale(
            np.where(steering.steered, self.outputs.offset, self.clamped.offset),
            np.where(steering.steered, self.outputs.factor, self.clamped.factor),
        )
        return self.lesson.network((weights, biases), self.inputs, outputs)
