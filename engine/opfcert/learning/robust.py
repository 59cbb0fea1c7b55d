"""The robust recipe: train where the network is worst, and penalise broken limits."""

from functools import cached_property

import numpy as np

from opfcert.learning.adam import Adam, Tensor, as_tensor, mean_squared_error, tf
from opfcert.learning.lesson import Lesson
from opfcert.learning.pruning import prune_by_effect
from opfcert.learning.recipes import Recipe, Robust
from opfcert.learning.trainer import Trainer
from opfcert.learning.tuning import ROBUST
from opfcert.networks.network import Network, Scale


class RobustTrainer(Trainer):
    """`tensors` holds the dataset, then the corner samples, then the latest witnesses.

    A row's targets are the dispatch, whether it is optimal, and the room under each limit. A load
    with no feasible dispatch has no optimum, so only its violations count.
    """

    stops_early = False  # the test error says nothing about the worst case

    def __init__(self, lesson: Lesson, recipe: Recipe, rng: np.random.Generator):
        super().__init__(lesson, recipe, rng)
        self.robust = recipe.robust or Robust()
        domain = lesson.domain
        self.l1 = self.robust.l1
        self.penalty: Tensor = self.robust.penalty
        self.inputs = Scale(domain.lower + domain.width / 2, self.inputs.factor)
        self.further_errors = lesson.further_errors
        self.n_plain = plain = self.data.train.stop
        hard = (
            lesson.hard_loads(plain, rng)
            if self.robust.corners
            else self.data.load_mw[: plain // 2]
        )
        self.n_hard = len(hard)
        self.climbs = 2 * max(plain // 800, 10)
        # Until witnesses take their places, those are filled with more of the same.
        self.loads = np.vstack([hard, rng.choice(hard, ROBUST.kept_rounds * self.climbs)])
        self.optimal = lesson.optimum(self.loads)

    def room(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return self.lesson.room(labels, load_mw)

    def rows(self, load_mw: np.ndarray, optimal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        feasible = ~np.isnan(optimal[:, :1])
        filled = self.lesson.filled(self.lesson.as_taught(optimal, load_mw), load_mw)
        columns = [self.scaled_dispatch(filled), feasible, self.room(filled, load_mw)]
        return self.scaled_loads(load_mw).astype(np.float32), np.hstack(columns, dtype=np.float32)

    @cached_property
    def tensors(self) -> tuple[Tensor, Tensor]:
        plain = self.rows(self.data.load_mw[self.data.train], self.data.dispatch[self.data.train])
        pairs = zip(plain, self.rows(self.loads, self.optimal), strict=True)
        inputs, targets = (tf.Variable(np.vstack(pair)) for pair in pairs)
        return inputs, targets

    def _hard_rows(self, corners: int, witnesses: int) -> np.ndarray:
        first = self.rng.integers(self.n_hard, size=corners)
        return np.append(first, self.rng.integers(self.n_hard, len(self.loads), size=witnesses))

    def _add_witnesses(self, network: Network, epoch: int) -> None:
        some = self._hard_rows(10 * self.climbs, 10 * self.climbs)
        known = self.loads[some], self.optimal[some]
        loads = self.lesson.witnesses(network, known, self.climbs, self.rng)
        at = self.n_hard + epoch % ROBUST.kept_rounds * self.climbs + np.arange(self.climbs)
        self.loads[at], self.optimal[at] = loads, self.lesson.label(loads)
        for variable, rows in zip(self.tensors, self.rows(loads, self.optimal[at]), strict=True):
            variable.scatter_nd_update((self.n_plain + at)[:, None], rows)

    def batches(self, epoch: int, network: Network) -> np.ndarray:
        if self.robust.witnesses and epoch > 0.05 * self.recipe.epochs:
            self._add_witnesses(network, epoch)
        size = int(ROBUST.epoch_size * self.n_plain * self.lesson.repeats)
        hard = self.n_plain + self._hard_rows(
            int(ROBUST.corner_share * size), int(ROBUST.witness_share * size)
        )
        plain = self.rng.integers(self.n_plain, size=size - len(hard))
        return self._in_batches(self.rng.permutation(np.append(plain, hard)))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        lesson = self.lesson
        n, limits = self.lesson.effects.shape
        optimal, feasible, room = tf.split(targets, [n, 1, limits], axis=1)
        error = outputs - optimal
        excess = tf.nn.relu(error @ as_tensor(lesson.effects) - room) / lesson.typical_mw
        # Where nothing is feasible some excess is unavoidable, and must not drown out the rest.
        broken = excess * (1 + (1 + (ROBUST.weight_of_square - 1) * feasible) * excess)
        penalty = self.penalty * tf.reduce_mean(tf.reduce_sum(broken, axis=1)) / n
        if not self.robust.absolute_loss:
            return mean_squared_error(feasible * error, 0.0) + penalty
        error = tf.abs(tf.concat([error, error @ as_tensor(self.further_errors)], axis=1))
        return tf.reduce_mean(feasible * error * (1 + ROBUST.weight_of_square * error)) + penalty

    @property
    def seen_loads(self) -> np.ndarray:
        """Some of the hard loads, scaled. They show each weight's effect."""
        return self.scaled_loads(self.loads[:: 1 + len(self.loads) // 5000])

    def prune(self, adam: Adam, sparsity: float) -> None:
        if not self.robust.gentle_pruning:
            return super().prune(adam, sparsity)
        masks = adam.layers(adam.mask)[0]
        prune_by_effect(*adam.layers(adam.theta), masks, self.seen_loads, sparsity)
