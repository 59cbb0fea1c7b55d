"""The recipe `feasible`: train, prove, widen the margins of the limits that fail, and repeat."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.clock import Clock
from opfcert.feasible import float32
from opfcert.feasible.proofs import Breach, breaches
from opfcert.feasible.unservable import require_servable, unservable_load
from opfcert.learning.network import Network
from opfcert.learning.predictor import Predictor, bind
from opfcert.learning.recipes import FeasibleRecipe
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.limits import Limits
from opfcert.power.regions import binding_limits
from opfcert.search.engine import Engine
from opfcert.verify.cache import ProofCache
from opfcert.verify.certificate import GATE
from opfcert.verify.prove import prove
from opfcert.verify.settings import Settings
from opfcert.verify.warmup import warm_up

GROWTH = 1.3  # a margin grows by this many times the violation of its limit
IN_DOUBT = 0.3  # or by this share of itself, if the proof ran out of work
FIRST_TAIL, LAST_TAIL, SHORTER = 0.25, 0.12, 0.8  # the share of the epochs that a round repeats
COST = Settings(("opt",), gap=0.02, work_limits={"opt": 3.0})  # for the record of each round

log = logging.getLogger("opfcert")


def _growth(
    found: list[Breach], predictor: Predictor, limits: Limits, margins_mw: np.ndarray, pad: float
) -> np.ndarray:
    """For each row of the limits. A line that has no row fails only where another row does."""
    grid, growth = limits.grid, np.zeros(len(margins_mw))
    for breach in found:
        if breach.lower > GATE:
            excess = pad - limits.room(predictor.dispatch(breach.load_mw), breach.load_mw)
            hidden = min(breach.upper / breach.lower, 1.5)  # what the witness may fall short by
            growth = np.maximum(growth, GROWTH * hidden * excess)
        else:
            first, step = (
                (0, grid.n_gen) if breach.metric == "gen" else (2 * grid.n_gen, grid.n_line)
            )
            rows = np.isin(limits.number, first + breach.element + np.array([0, step]))
            growth = np.maximum(growth, rows * np.minimum(IN_DOUBT * margins_mw, breach.upper))
    growth[: 2 * grid.n_gen] *= np.tile(np.arange(grid.n_gen) == grid.slack, 2)
    return growth


def _examined(
    network: Network, grid: Grid, domain: Domain, engine: Engine, priced: bool
) -> tuple[list[Breach], dict[str, Any]]:
    """Prove the limits, drawn in by what float32 can add. Returns the record of the round too."""
    real = bind(network, grid)
    cache = ProofCache(real, domain, engine)
    cache.tighten(Clock())
    pad = float32.margin_mw(network, grid, domain, cache.bounds)
    strict = replace(real, grid=float32.drawn_in(grid, pad))
    found = breaches(strictly := ProofCache(strict, domain, engine, cache.bounds))
    record: dict[str, Any] = {"float32_margin_mw": pad}
    for metric in ("gen", "line"):
        ends = [(0.0, 0.0), *((b.lower - pad, b.upper - pad) for b in found if b.metric == metric)]
        record[metric] = np.max(ends, axis=0).tolist()
    if priced:
        cost = prove(ProofCache(real, domain, engine, strictly.bounds), network, real, COST)["opt"]
        record["opt"] = [cost.lower, cost.upper]
    return found, record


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
    priced = "opt" in run.described(network).record["test_mean"]  # it needs a reference cost
    rounds: list[dict[str, Any]] = []
    tried: list[tuple[Network, list[Breach]]] = []
    while True:
        with threadpool_limits(1):
            found, record = _examined(network, grid, domain, engine, priced)
        record |= {"largest_margin_mw": float(trainer.margins_mw.max())}
        rounds.append(record | {"seconds": time.perf_counter() - start})
        tried.append((network, found))
        log.info("round %d: %d limit(s) are not proven", len(rounds), len(found))
        for breach in found:
            require_servable(grid, breach.load_mw)
        if not found or len(rounds) == recipe.rounds:
            break
        limits, pad = trainer.true_limits, record["float32_margin_mw"]
        growth = _growth(found, bind(network, grid), limits, trainer.margins_mw, pad)
        trainer.go_on_with(trainer.margins_mw + growth, [b.load_mw for b in found if b.lower > 0])
        network = run.repeat_end(max(FIRST_TAIL * SHORTER ** (len(rounds) - 1), LAST_TAIL))
    best = int(np.argmin([max((b.upper for b in found), default=0.0) for _, found in tried]))
    network, found = tried[best]
    remaining = [{"name": b.name, "lower": b.lower, "upper": b.upper} for b in found]
    record = {"rounds": rounds, "kept_round": best + 1, "remaining": remaining}
    return run.described(network, seconds=time.perf_counter() - start, **record)
