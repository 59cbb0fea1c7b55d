"""Train a network in Keras, and prune it on the way: Sections II-B, III-A and IV."""

from itertools import pairwise
from typing import Any

import numpy as np

from opfcert.learning.framework import keras
from opfcert.networks.network import Network
from opfcert.power.grid import Grid


class GradualPruning(keras.callbacks.Callback):
    """Set the smallest weights of each layer to zero, more of them in each of the first epochs."""

    def __init__(self, sparsity: float, epochs: int):
        super().__init__()
        self.sparsity = sparsity
        self.epochs = epochs

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        progress = min((epoch + 1) / self.epochs, 1.0)
        share = self.sparsity * (1 - (1 - progress) ** 3)
        for layer in self.model.layers:
            sizes = np.abs(layer.kernel.numpy())
            ranks = sizes.argsort(axis=None).argsort().reshape(sizes.shape)
            layer.kernel_constraint.mask.assign(ranks >= share * sizes.size)


class Masked(keras.constraints.Constraint):
    """Keras applies this after each step, so a pruned weight stays at zero."""

    def __init__(self, shape: tuple[int, int]):
        self.mask = keras.Variable(np.ones(shape), dtype="float32", trainable=False)

    def __call__(self, weights: Any) -> Any:
        return weights * self.mask


def train(
    grid: Grid, p_d: np.ndarray, p_g: np.ndarray, epochs: int = 250, seed: int = 0
) -> tuple[Network, dict[str, list[float]]]:
    """A network with three layers of 50 ReLUs and 80 % zero weights, and its errors by epoch."""
    keras.utils.set_random_seed(seed)
    x = (p_d / grid.load_mw - 0.6) / 0.4  # from 0 to 1
    y = np.delete(p_g / grid.gen_max, grid.slack, axis=1)  # (12) gives the slack
    sizes = [grid.n_load, 50, 50, 50, grid.n_gen - 1]
    model = keras.Sequential([keras.Input(sizes[:1])])
    for k, shape in enumerate(pairwise(sizes)):
        activation = "relu" if k < 3 else None  # (13)-(15), and then (16)
        model.add(keras.layers.Dense(shape[1], activation, kernel_constraint=Masked(shape)))
    model.compile("adam", "mean_squared_error", steps_per_execution=100)

    pruning = GradualPruning(sparsity=0.8, epochs=min(5, epochs))
    stopping = keras.callbacks.EarlyStopping(
        patience=50, restore_best_weights=True, start_from_epoch=pruning.epochs - 1
    )
    callbacks = [pruning, stopping]
    run = model.fit(x, y, 40, epochs, validation_split=0.2, callbacks=callbacks, verbose=0)
    arrays = model.get_weights()
    return Network(arrays[0::2], arrays[1::2], inputs="unit", outputs="unit"), run.history
