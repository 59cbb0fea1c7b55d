"""The recipe `feasible`: train, prove, widen the reserves of the limits that fail, and repeat."""

import logging
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.certificates.making import prove
from opfcert.clock import Clock
from opfcert.feasible import float32
from opfcert.feasible.gate import gated_metrics
from opfcert.feasible.proofs import Breach, breaches
from opfcert.feasible.reserves import widened
from opfcert.feasible.unservable import require_servable, unservable_load
from opfcert.learning.recipes import FeasibleRecipe
from opfcert.learning.tuning import ROUNDS
from opfcert.networks.network import Network
from opfcert.networks.predictor import bind
from opfcert.power.dc.regions import binding_limits
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.cache import ProofCache
from opfcert.verify.settings import Settings
from opfcert.verify.warmup import warm_up

log = logging.getLogger("opfcert")


class Round(NamedTuple):
    network: Network
    breaches: list[Breach]  # of the limits, drawn in by `reach_mw`
    reach_mw: np.ndarray
    brackets: dict[str, list[float]]  # of each metric, on the true limits

    @property
    def worst(self) -> tuple[float, float]:
        """The largest violation at a witness, and the largest that is not ruled out."""
        lower, upper = np.max([(0.0, 0.0), *((b.lower, b.upper) for b in self.breaches)], axis=0)
        return float(lower), float(upper)


def _examined(
    network: Network, grid: Grid, domain: Domain, engine: Engine, summits: list[np.ndarray]
) -> Round:
    """Short proofs of the whole metrics come first, because they find the worst loads."""
    real = bind(network, grid)
    engine = replace(engine, too_wide=False)  # an earlier network casts no doubt on this one
    cache = ProofCache(real, domain, engine, worst_loads=[*summits])
    metrics = gated_metrics(grid, domain)
    settings = Settings(
        metrics, gap=ROUNDS.record_gap, work_limits=dict.fromkeys(metrics, ROUNDS.record_work)
    )
    proven = prove(cache, network, real, settings).guarantees
    reach = float32.reach_mw(network, grid, domain, cache.bounds)
    strict = replace(real, grid=float32.drawn_in(grid, reach))
    cache = ProofCache(strict, domain, engine, cache.bounds, worst_loads=cache.worst_loads)
    found = breaches(cache, hunted=bool(summits))
    brackets = {name: [g.lower, g.upper if g.sound else math.inf] for name, g in proven.items()}
    if not found:
        brackets |= {"gen": [0.0, 0.0], "line": [0.0, 0.0]}
    return Round(network, found, reach, brackets)


def _rates(recipe: FeasibleRecipe, rounds_done: int) -> np.ndarray:
    first = recipe.learning_rate * max(
        ROUNDS.first_rate * ROUNDS.rate_factor ** (rounds_done - 1), ROUNDS.min_rate
    )
    return np.geomspace(
        first, ROUNDS.rate_left * first, math.ceil(ROUNDS.epoch_share * recipe.epochs)
    )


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
    require_servable(grid, unservable_load(binding_limits(grid, domain, Clock()), domain))
    # These import TensorFlow, which is slow.
    from opfcert.feasible.trainer import FeasibleTrainer
    from opfcert.learning.training import Run

    run = Run(FeasibleTrainer, grid, domain, recipe, seed)
    trainer, network = run.trainer, run.fit(progress)
    warm_up()
    rounds: list[Round] = []
    records: list[dict[str, Any]] = []
    while True:
        with threadpool_limits(1):
            summits = trainer.survey(predictor := bind(network, grid))
            rounds.append(last := _examined(network, grid, domain, engine, summits))
        record = {  # these keys are stored, and so keep their names
            "float32_margin_mw": float(last.reach_mw.max()),
            "largest_margin_mw": float(trainer.reserves_mw.max()),
            "seconds": time.perf_counter() - start,
        }
        records.append(last.brackets | record)
        log.info("round %d: %d limit(s) are not proven", len(rounds), len(last.breaches))
        witnesses = [breach.load_mw for breach in last.breaches if breach.broken]
        for load_mw in witnesses:
            require_servable(grid, load_mw)
        if not last.breaches or len(rounds) == recipe.rounds:
            break
        failure = predictor, last.breaches, last.reach_mw
        trainer.go_on_with(widened(trainer.limits, trainer.reserves_mw, *failure), witnesses)
        network = run.go_on(_rates(recipe, len(rounds)))
    best = min(range(len(rounds)), key=lambda k: rounds[k].worst)
    remaining = [
        {"name": b.name, "lower": b.lower, "upper": b.upper} for b in rounds[best].breaches
    ]
    outcome = {"rounds": records, "kept_round": best + 1, "remaining": remaining}
    return run.described(rounds[best].network, seconds=time.perf_counter() - start, **outcome)
