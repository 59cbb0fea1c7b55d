"""The data, the loss and the pruning of the paper's recipe: fixed samples, and their MSE."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from opfcert.learning.adam import Adam, Tensor, as_tensor, mean_squared_error, random_layers
from opfcert.learning.lesson import Lesson
from opfcert.learning.pruning import prune_by_size
from opfcert.learning.recipes import Recipe
from opfcert.networks.network import Network, Scale
from opfcert.power.grid import Grid


class Trainer:
    """Inputs run from 0 to 1 over the domain, and outputs over each generator's range."""

    l1 = 0.0
    stops_early = True

    def __init__(self, lesson: Lesson, recipe: Recipe, rng: np.random.Generator):
        self.lesson = lesson
        self.data = lesson.data
        self.recipe = recipe
        self.rng = rng
        domain = lesson.domain
        self.inputs = Scale(domain.lower, np.where(domain.width > 0, domain.width, 1.0))
        self.outputs = lesson.outputs

    def adam(self) -> Adam:
        """The parameters at which training starts."""
        sizes = [len(self.inputs.offset), *self.recipe.hidden, len(self.outputs.offset)]
        return Adam(random_layers(sizes, self.rng), self.loss, self.l1)

    def network(self, adam: Adam) -> Network:
        return self.lesson.network(adam.layers(adam.theta), self.inputs, self.outputs)

    def tied(self, network: Network, grid: Grid) -> Network:
        """The finished network, with what a reader needs to tie it to the grid again."""
        slack = grid.slack_row if grid.slack_stated else None
        buses = grid.load_bus_numbers if grid.listing.listed_loads else network.input_buses
        return replace(network, slack=slack, input_buses=buses)

    def scaled_loads(self, load_mw: np.ndarray) -> np.ndarray:
        return self.inputs.inner(load_mw)

    def scaled_dispatch(self, dispatch: np.ndarray) -> np.ndarray:
        return self.outputs.inner(dispatch[:, self.lesson.taught])

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        emphasis = self.lesson.emphasis
        if emphasis is None:
            return mean_squared_error(outputs, targets)
        return mean_squared_error((outputs - targets) @ as_tensor(emphasis), 0.0)

    @cached_property
    def tensors(self) -> tuple[Tensor, Tensor]:
        """The inputs and the targets, one row a sample."""
        loads = self.data.load_mw[self.data.train]
        dispatch = self.lesson.as_taught(self.data.dispatch[self.data.train], loads)
        return as_tensor(self.scaled_loads(loads)), as_tensor(self.scaled_dispatch(dispatch))

    def batches(self, epoch: int, network: Network) -> np.ndarray:
        """One row for each batch of this epoch, which lists its samples' rows in `tensors`."""
        return self._in_batches(self.rng.permutation(self.data.train.stop))

    def _in_batches(self, samples: np.ndarray) -> np.ndarray:
        size = min(self.recipe.batch_size, len(samples))
        return samples[: len(samples) // size * size].reshape(-1, size).astype(np.int32)

    def prune(self, adam: Adam, sparsity: float) -> None:
        prune_by_size(adam.layers(adam.theta)[0], adam.layers(adam.mask)[0], sparsity)

    def test_error(self, network: Network) -> float:
        """The mean squared error on the test samples, which picks the best epoch."""
        rows = self.data.test
        outputs = network.forward(self.scaled_loads(self.data.load_mw[rows]))
        errors = outputs - self.scaled_dispatch(self.data.dispatch[rows])
        emphasis = self.lesson.emphasis
        return float(np.mean((errors if emphasis is None else errors @ emphasis) ** 2))
