"""Train a network on DC-OPF solutions (Section II-B), pruning it on the way (Section III-A)."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from tqdm import trange

from opfcert.errors import InputError
from opfcert.learning.adam import Adam
from opfcert.learning.metrics import evaluate
from opfcert.learning.network import Network
from opfcert.learning.recipes import Recipe
from opfcert.learning.robust import RobustTrainer
from opfcert.learning.trainer import Trainer
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.samples import draw_dataset

PATIENCE = 0.2  # stop after this share of the epochs without a better test error


def _fit(trainer: Trainer, progress: bool) -> tuple[Network, dict[str, Any]]:
    recipe, grid, rng = trainer.recipe, trainer.grid, trainer.rng
    adam = Adam([grid.n_load, *recipe.hidden, grid.n_gen - 1], rng, trainer.loss, trainer.l1)
    history: dict[str, list[float]] = {"train": [], "test": [], "sparsity": []}
    network = best = trainer.network(adam)
    best_error, best_epoch = np.inf, recipe.epochs
    for epoch in trange(recipe.epochs, desc=grid.name, unit="epoch", disable=not progress):
        if (sparsity := recipe.sparsity_at(epoch)) > recipe.sparsity_at(epoch - 1):
            trainer.prune(adam, sparsity)
        batches = trainer.batches(epoch, network)
        loss = adam.epoch(trainer.tensors, batches, recipe.rate_at(epoch))
        if not np.isfinite(adam.theta).all():
            raise InputError(f"training diverged in epoch {epoch + 1}; lower the learning rate")
        network = trainer.network(adam)
        error = trainer.test_error(network)
        for name, value in zip(history, (loss, error, network.sparsity), strict=True):
            history[name].append(float(f"{value:.5g}"))
        # A denser network may well be better, but it is not the network that was asked for.
        if sparsity == recipe.sparsity and (error < best_error or not trainer.stops_early):
            best, best_error, best_epoch = network, error, epoch
        if epoch - best_epoch > PATIENCE * recipe.epochs:
            break
    return best, {"history": history, "best_epoch": best_epoch}


def train_network(
    grid: Grid, domain: Domain, recipe: Recipe, seed: int, progress: bool = False
) -> Network:
    """The same arguments give the same weights on the same machine.

    All seeds share one dataset, as in the paper. The record's errors are those on `domain`, also
    when a margin widens the domain of training.
    """
    if grid.n_gen < 2:
        raise InputError(f"{grid.name} has one generator, so (12) leaves nothing to learn")
    if seed < 0:
        raise InputError("the seed must be 0 or more")
    wide = domain.widened(grid, recipe.margin)
    start = time.perf_counter()
    data = draw_dataset(grid, wide, recipe.samples)
    kind = RobustTrainer if recipe.robust else Trainer
    trainer = kind(
        grid.bounded(wide.lower, wide.upper), wide, data, recipe, np.random.default_rng(seed)
    )
    network, record = _fit(trainer, progress)
    record |= {"seconds": time.perf_counter() - start, "infeasible_samples": data.infeasible}
    if recipe.margin:
        data = draw_dataset(grid, domain, recipe.samples)
    record |= evaluate(network, grid, domain, data)
    record |= {"case": grid.name, "grid": grid.fingerprint, "domain": domain.description}
    slack = grid.gen_rows[grid.slack] if grid.slack_stated else None
    return replace(network, record=record | {"recipe": asdict(recipe), "seed": seed}, slack=slack)
