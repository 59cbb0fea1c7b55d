"""Train a network on OPF solutions (Section II-B), pruning it on the way (Section III-A)."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Generic, TypeVar

import numpy as np
from tqdm import tqdm, trange

from opfcert.errors import InputError
from opfcert.learning.ac_lesson import AcLesson
from opfcert.learning.dc_lesson import DcLesson
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.learning.trainer import Trainer
from opfcert.networks.network import Network
from opfcert.power.dc.samples import OwnData
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC, Physics

PATIENCE = 0.2  # stop after this share of the epochs without a better test error

T = TypeVar("T", bound=Trainer)

LESSONS: dict[Physics, type[DcLesson | AcLesson]] = {DC: DcLesson, AC: AcLesson}


class Run(Generic[T]):
    """One training run. The same arguments give the same weights on the same machine.

    All seeds share one dataset, as in the paper.
    """

    def __init__(
        self,
        make: Callable[[np.random.Generator], T],
        grid: Grid,
        domain: Domain,
        recipe: Recipe,
        seed: int,
    ):
        """`make` gives the trainer, on the domain that any margin has widened."""
        if seed < 0:
            raise InputError("the seed must be 0 or more")
        self.grid = grid
        self.domain = domain
        self.recipe = recipe
        self.seed = seed
        self.start = time.perf_counter()
        rng = np.random.default_rng(seed)
        self.trainer = make(rng)
        self.adam = self.trainer.adam()
        self.history: dict[str, list[float]] = {"train": [], "test": [], "sparsity": []}
        self.best_epoch = recipe.epochs

    def _epoch(self, epoch: int, rate: float) -> tuple[Network, float]:
        """The network after it, and its test error."""
        trainer = self.trainer
        adam = self.adam
        recipe = self.recipe
        before = trainer.network(adam)
        sparsity = recipe.sparsity_at(epoch)
        if sparsity > recipe.sparsity_at(epoch - 1):
            trainer.prune(adam, sparsity)
        batches = trainer.batches(epoch, before)
        loss = adam.epoch(trainer.tensors, batches, rate)
        if not np.isfinite(adam.theta).all():
            raise InputError(f"training diverged in epoch {epoch + 1}; lower the learning rate")
        network = trainer.network(adam)
        error = trainer.test_error(network)
        for name, value in zip(self.history, (loss, error, network.sparsity), strict=True):
            self.history[name].append(float(f"{value:.5g}"))
        return network, error

    def fit(self, progress: bool = False) -> Network:
        recipe = self.recipe
        best = self.trainer.network(self.adam)
        best_error = np.inf
        for epoch in trange(recipe.epochs, desc=self.grid.name, unit="epoch", disable=not progress):
            network, error = self._epoch(epoch, recipe.rate_at(epoch))
            better = error < best_error or not self.trainer.stops_early
            # A denser network may well be better, but it is not the network that was asked for.
            if better and recipe.sparsity_at(epoch) == recipe.sparsity:
                best = network
                best_error = error
                self.best_epoch = epoch
            if epoch - self.best_epoch > PATIENCE * recipe.epochs:
                break
        return best

    def go_on(self, rates: np.ndarray, progress: bool = False) -> Network:
        """After `fit`, run one more epoch for each of these learning rates."""
        for rate in tqdm(rates, self.grid.name, unit="epoch", leave=False, disable=not progress):
            self._epoch(self.recipe.epochs + len(self.history["train"]), rate)
        return self.trainer.network(self.adam)

    def described(self, network: Network, **more: Any) -> Network:
        """The network with its record.

        The errors are those on the domain, also if a margin widened it.
        """
        grid = self.grid
        domain = self.domain
        recipe = self.recipe
        data = self.trainer.data
        record: dict[str, Any] = {"history": self.history, "best_epoch": self.best_epoch}
        record |= {"seconds": time.perf_counter() - self.start}
        record |= {"infeasible_samples": data.infeasible}
        if recipe.margin:
            data = self.trainer.lesson.dataset(domain)
        record |= self.trainer.lesson.evaluate(network, domain, data)
        record |= {"case": grid.name, "grid": grid.fingerprint, "domain": domain.description}
        record |= {"recipe": asdict(recipe), "seed": self.seed, **more}
        return replace(self.trainer.tied(network, grid), record=record)


def train_network(
    grid: Grid,
    domain: Domain,
    recipe: Recipe,
    seed: int,
    progress: bool = False,
    jobs: int = 1,
    data: OwnData | None = None,
) -> Network:
    def make(rng: np.random.Generator) -> Trainer:
        wide = domain.widened(grid, recipe.margin)
        lesson = LESSONS[grid.physics](grid, wide, recipe.samples, jobs)
        lesson.mix_in(data)
        return (RobustTrainer if recipe.robust else Trainer)(lesson, recipe, rng)

    run = Run(make, grid, domain, recipe, seed)
    return run.described(run.fit(progress))
