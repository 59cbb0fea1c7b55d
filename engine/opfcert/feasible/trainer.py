"""The robust recipe, with its outputs clamped, and with a reserve under each other limit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opfcert.feasible.lesson import FeasibleLesson
from opfcert.learning.adam import Adam, Tensor, tf
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.learning.tuning import HUNTS, RESERVES, ROUNDS
from opfcert.networks.network import Network, Scale
from opfcert.tolerances import FLOAT32_ROUNDING

AT_LIMIT = 1e-6  # of a generator's range


class FeasibleTrainer(RobustTrainer):
    lesson: FeasibleLesson

    def __init__(self, lesson: FeasibleLesson, recipe: Recipe, rng: np.random.Generator):
        super().__init__(lesson, recipe, rng)
        self.penalty = tf.Variable(self.robust.penalty)
        # The clamps end a few float32 roundings inside the limits.
        low = self.outputs.offset
        width = self.outputs.factor
        inside = np.minimum(8 * FLOAT32_ROUNDING * (np.abs(low) + np.abs(low + width)), width / 2)
        self.clamped = Scale(low + inside, width - 2 * inside)
        self.tops = tf.Variable(self._tops(), dtype=tf.float32)

    def _tops(self) -> np.ndarray:
        """Where each output's clamp ends: at 1, or lower if the generator has a line of its own."""
        room = self.lesson.ceilings() - self.outputs.offset
        factor = self.outputs.factor
        return np.clip(np.divide(room, factor, out=np.ones(len(room)), where=factor > 0), 0.0, 1.0)

    def use_reserves(self, reserves_mw: np.ndarray) -> None:
        self.lesson.reserves_mw = reserves_mw
        self.tops.assign(self._tops())

    def state(self) -> dict[str, Any]:
        """All that the rounds have changed. The labels follow from it in `go_on_with`."""
        return {
            "reserves_mw": self.lesson.reserves_mw,
            "penalty": float(self.penalty),
            "witnesses": self.loads[self.n_hard :].copy(),
            "random": self.rng.bit_generator.state,
            "lesson": self.lesson.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.use_reserves(state["reserves_mw"])
        self.penalty.assign(state["penalty"])
        self.loads[self.n_hard :] = state["witnesses"]
        self.rng.bit_generator.state = state["random"]
        self.lesson.restore(state["lesson"])

    def network(self, adam: Adam) -> Network:
        """Two more layers clamp each output y, as top - relu(top - relu(y))."""
        weights, biases = adam.layers(adam.theta)
        count = len(self.outputs.offset)
        weights, biases = [*weights, *[-np.eye(count)] * 2], [*biases, *[self._tops()] * 2]
        return self.lesson.network((weights, biases), self.inputs, self.clamped)

    def forgiven(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Where the optimum is at a limit, an output beyond that limit is no error."""
        optimal = targets[:, : len(self.outputs.offset)]
        outputs = tf.where(optimal < AT_LIMIT, tf.maximum(outputs, 0.0), outputs)
        return tf.where(optimal > self.tops - AT_LIMIT, tf.minimum(outputs, self.tops), outputs)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return super().loss(self.forgiven(outputs, targets), targets)

    def room(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """How far an error may go before the penalty starts."""
        room = super().room(labels, load_mw)
        return room - (1 - RESERVES.free_share) * np.clip(room, 0.0, self.lesson.reserves_mw)

    def go_on_with(self, reserves_mw: np.ndarray, witnesses: list[np.ndarray]) -> None:
        """Label all samples for the new reserves, and add samples around the witnesses."""
        lesson = self.lesson
        self.use_reserves(reserves_mw)
        self.penalty.assign(
            tf.minimum(
                ROUNDS.penalty_factor * self.penalty,
                ROUNDS.max_penalty_factor * self.robust.penalty,
            )
        )
        centres = np.repeat(
            np.reshape(witnesses, (-1, self.loads.shape[1])), HUNTS.samples_per_witness, axis=0
        )
        others = self.rng.choice(self.loads, len(centres))
        moved = self.rng.random(centres.shape) < 0.3 * self.rng.random((len(centres), 1)) ** 2
        at = self.rng.integers(self.n_hard, len(self.loads), size=len(centres))
        self.loads[at] = lesson.domain.pull_inside(np.where(moved, others, centres))
        loads = np.vstack([self.data.load_mw[self.data.train], self.loads])
        optimal = lesson.label(loads)
        # A user's rows may lie outside the domain, where the lesson does not know every limit.
        outside = np.flatnonzero(~lesson.domain.contains(loads[: self.n_plain]))
        optimal[outside] = self.data.dispatch[outside]
        self.optimal = optimal[self.n_plain :]
        for variable, rows in zip(self.tensors, self.rows(loads, optimal), strict=True):
            variable.assign(rows)
