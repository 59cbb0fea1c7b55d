"""The recipe `feasible`: train, prove, widen the reserves of the limits that fail, and repeat."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.feasible.ac_lesson import FeasibleAc
from opfcert.feasible.dc_lesson import FeasibleDc
from opfcert.feasible.lesson import Round
from opfcert.feasible.reserves import widened
from opfcert.learning.recipes import FeasibleRecipe
from opfcert.learning.tuning import ROUNDS
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC, Physics
from opfcert.search.engine import Engine
from opfcert.verify.warmup import warm_up

log = logging.getLogger("opfcert")
LESSONS: dict[Physics, type[FeasibleDc | FeasibleAc]] = {DC: FeasibleDc, AC: FeasibleAc}


def _rates(recipe: FeasibleRecipe, rounds_done: int) -> np.ndarray:
    first = recipe.learning_rate * max(
        ROUNDS.first_rate * ROUNDS.rate_factor ** (rounds_done - 1), ROUNDS.min_rate
    )
    return np.geomspace(
        first, ROUNDS.rate_left * first, math.ceil(ROUNDS.epoch_share * recipe.epochs)
    )


def keeping_lower_limits(grid: Grid) -> Grid:
    """The grid on which the recipe trains. The paper's conventions set each PMIN to 0, and a
    network that breaks no limit must keep the real one. So a short name whose case has one, as
    case9 does, is taken as written."""
    written = grid.in_version("as written")
    return written if grid.versions and written.gen_min.any() else grid


def train_feasible(
    grid: Grid,
    domain: Domain,
    recipe: FeasibleRecipe,
    seed: int,
    engine: Engine,
    progress: bool = False,
) -> Network:
    """The first network that is proven to break no limit, or else the one that breaks them least.

    Its record holds each round under `rounds`, and under `remaining` the limits that may break.
    """
    grid.require_costs()
    start = time.perf_counter()
    kind = LESSONS[grid.physics]
    kind.require_servable(grid, domain)
    # These import TensorFlow, which is slow.
    from opfcert.feasible.trainer import FeasibleTrainer
    from opfcert.learning.training import Run

    def make(wide: Domain, rng: np.random.Generator) -> FeasibleTrainer:
        return FeasibleTrainer(kind(grid, wide, recipe.samples, engine.threads), recipe, rng)

    run = Run(make, grid, domain, recipe, seed)
    trainer = run.trainer
    lesson = run.trainer.lesson
    network = run.fit(progress)
    warm_up()
    rounds: list[Round] = []
    records: list[dict[str, Any]] = []
    while True:
        fresh = replace(engine, too_wide=False)  # an earlier network casts no doubt on this one
        with threadpool_limits(1):
            last = lesson.examined(network, grid, domain, fresh, trainer.rng)
            rounds.append(last)
        record = {  # these keys are stored, and so keep their names
            "float32_margin_mw": float(last.reach_mw.max()),
            "largest_margin_mw": float(lesson.reserves_mw.max()),
            "seconds": time.perf_counter() - start,
        }
        records.append(last.brackets | record)
        log.info("round %d: %d limit(s) are not proven", len(rounds), len(last.breaches))
        witnesses = [breach.load_mw for breach in last.breaches if breach.broken]
        unservable = lesson.unservable(grid, witnesses)
        if not last.breaches or len(rounds) == recipe.rounds or unservable is not None:
            break
        trainer.go_on_with(widened(lesson, last), witnesses)
        network = run.go_on(_rates(recipe, len(rounds)))
    best = min(range(len(rounds)), key=lambda k: rounds[k].worst)
    remaining = [
        {
            "name": b.name,
            "lower": b.lower,
            "upper": b.upper,
            "metric": b.metric,
            "load_mw": b.load_mw.tolist(),
        }
        for b in sorted(rounds[best].breaches, key=lambda b: -b.weight * b.lower)
    ]
    outcome = {"rounds": records, "kept_round": best + 1, "remaining": remaining}
    if remaining:
        outcome |= lesson.advice(rounds[best], grid, domain, engine, unservable)
    return run.described(rounds[best].network, seconds=time.perf_counter() - start, **outcome)
