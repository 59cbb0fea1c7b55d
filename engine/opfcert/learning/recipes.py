"""The settings of a training run."""

import math
from dataclasses import dataclass, replace
from typing import Any

from opfcert.errors import InputError
from opfcert.networks.network import require_neurons
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC

DEFAULT_SAMPLES = {DC: 100_000, AC: 4_000}  # an AC label takes thousands of times as long
SAMPLED_LOADS = 150_000_000  # samples times loads, at most; training keeps several such tables


def default_samples(grid: Grid) -> int:
    return min(DEFAULT_SAMPLES[grid.physics], SAMPLED_LOADS // grid.n_load)


@dataclass(frozen=True)
class Robust:
    """What the robust recipe adds to the paper's. The ablation tests each ingredient."""

    gentle_pruning: bool = True  # slowly, by effect on the outputs, and across the layers
    corners: bool = False  # samples from the corners of the domain and from each critical region
    witnesses: bool = True  # rounds that add the worst loads that gradient ascent finds
    penalty: float = 5.0  # the weight of limit violations in the loss
    absolute_loss: bool = True  # the absolute error of all generators, in place of the MSE
    l1: float = 2e-5  # a penalty on the weights, which keeps ReLUs stable


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's (Section IV). It does not print its learning rate."""

    hidden: tuple[int, ...] = (50, 50, 50)
    sparsity: float = 0.8
    samples: int = DEFAULT_SAMPLES[DC]
    epochs: int = 250
    batch_size: int = 40
    learning_rate: float = 1e-3
    margin: float = 0.0  # train on a domain that is wider by this share of each load
    robust: Robust | None = None

    def __post_init__(self) -> None:
        rules = {
            "each hidden layer needs at least one neuron": min(self.hidden, default=0) >= 1,
            "the sparsity must be at least 0 and below 1": 0 <= self.sparsity < 1,
            "training needs at least 10 samples": self.samples >= 10,
            "training needs at least one epoch": self.epochs >= 1,
            "a batch needs at least one sample": self.batch_size >= 1,
            "the learning rate must be positive": 0 < self.learning_rate < math.inf,
            "the margin must be a finite number, 0 or more": 0 <= self.margin < math.inf,
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
        require_neurons(sum(self.hidden))

    def sparsity_at(self, epoch: int) -> float:
        """Rises along a cubic, fast and then slowly.

        Pruning by size is done within five epochs. Later, many neurons have died with their large
        initial weights, the live ones are pruned instead, and the network may end up linear.
        """
        gentle = self.robust is not None and self.robust.gentle_pruning
        start, length = (
            (0.1 * self.epochs, 0.5 * self.epochs) if gentle else (0, min(5, self.epochs))
        )
        progress = min(max((epoch + 1 - start) / length, 0.0), 1.0)
        return self.sparsity * (1 - (1 - progress) ** 3)

    def rate_at(self, epoch: int) -> float:
        """Half a cosine wave, from the full rate down to a hundredth of it.

        The gradient of an absolute error does not shrink near the optimum, so there the rate must.
        """
        progress = epoch / self.epochs
        rate = self.learning_rate * (0.01 + 0.99 * math.cos(math.pi / 2 * progress) ** 2)
        if self.robust is not None and self.robust.absolute_loss:
            rate *= 0.001 ** max((progress - 0.92) / 0.08, 0.0)
        return rate


@dataclass(frozen=True)
class FeasibleRecipe(Recipe):
    """Training and proving by turns, until no limit can break."""

    rounds: int = 30  # at most

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rounds < 1:
            raise InputError("the recipe feasible needs at least one round")


def named_recipe(name: str, **changes: Any) -> Recipe:
    if name not in RECIPES:
        raise InputError(f"unknown recipe {name!r}; choose from {', '.join(RECIPES)}")
    return replace(RECIPES[name], **{k: v for k, v in changes.items() if v is not None})


_ROBUST = Recipe(epochs=120, batch_size=128, learning_rate=3e-3, robust=Robust())
RECIPES = {
    "paper": Recipe(),
    "robust": _ROBUST,
    # With clamps the corner samples do pay: without them, some seeds end far from the optimum.
    "feasible": FeasibleRecipe(**vars(replace(_ROBUST, robust=Robust(corners=True)))),
}
