"""Train, prove, widen the reserves of the limits that fail, and repeat.

The recipe `feasible` and `harden` both run this loop. They differ only in their trainer.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from opfcert.feasible.ac_trainer import AcTrainer
from opfcert.feasible.checkpoints import Checkpoint
from opfcert.feasible.job import FeasibleJob
from opfcert.feasible.lesson import Round
from opfcert.feasible.proofs import Breach
from opfcert.feasible.reserves import widened
from opfcert.feasible.stalls import Score, reason_to_stop
from opfcert.feasible.trainer import FeasibleTrainer
from opfcert.feasible.words import round_in_words
from opfcert.learning.recipes import FeasibleRecipe
from opfcert.learning.training import Run
from opfcert.learning.tuning import ROUNDS
from opfcert.networks.network import Network
from opfcert.power.physics import AC, DC, Physics
from opfcert.search.engine import Engine
from opfcert.verify.warmup import warm_up

log = logging.getLogger("opfcert.rounds")

TRAINERS: dict[Physics, Callable[..., FeasibleTrainer]] = {DC: FeasibleTrainer, AC: AcTrainer}


def _rates(recipe: FeasibleRecipe, rounds_done: int) -> np.ndarray:
    first = recipe.learning_rate * max(
        ROUNDS.first_rate * ROUNDS.rate_factor ** (rounds_done - 1), ROUNDS.min_rate
    )
    return np.geomspace(
        first, ROUNDS.rate_left * first, math.ceil(ROUNDS.epoch_share * recipe.epochs)
    )


class Rounds:
    """It saves itself after each training and after each proof."""

    def __init__(self, job: FeasibleJob, run: Run[Any], engine: Engine, folder: Path | None):
        self.job = job
        self.run: Run[FeasibleTrainer] = run
        self.lesson = run.trainer.lesson
        self.engine = engine
        self.checkpoint = Checkpoint(folder, job.digest)
        self.records: list[dict[str, Any]] = []
        self.scores: list[Score] = []
        self.last: Round | None = None  # None while the newest network awaits its proofs
        self.best: Round | None = None
        self._best_state: Any = None

    @property
    def _network(self) -> Network:
        return self.run.trainer.network(self.run.adam)

    def _training_state(self) -> Any:
        return self.run.adam.state(), self.run.trainer.state()

    def _save(self) -> None:
        state = {
            "seconds": time.perf_counter() - self.run.start,
            "history": self.run.history,
            "best_epoch": self.run.best_epoch,
            "records": self.records,
            "scores": self.scores,
            "best": (self._best_state, self.best and self.best[1:]),
            "last": (self._training_state(), self.last and self.last[1:]),
        }
        self.checkpoint.save(state)

    def _restored(self, state: Any, proofs: Any) -> Round | None:
        """Put the training into this state, and return the round that it has had, if any."""
        if state is not None:
            self.run.adam.restore(state[0])
            self.run.trainer.restore(state[1])
        if proofs is None:
            return None
        breaches, reach_mw, brackets = proofs
        return Round(self._network, [Breach(*breach) for breach in breaches], reach_mw, brackets)

    def _resume(self, state: Any) -> None:
        self.run.start -= state["seconds"]
        self.run.history = state["history"]
        self.run.best_epoch = state["best_epoch"]
        self.records = state["records"]
        self.scores = [Score(*score) for score in state["scores"]]
        self._best_state = state["best"][0]
        self.best = self._restored(*state["best"])
        self.last = self._restored(*state["last"])
        log.info("going on from the checkpoint, after %d round(s)", len(self.records))

    def _prove(self) -> Round:
        job = self.job
        # An earlier network casts no doubt on this one.
        fresh = replace(self.engine, too_wide=False)
        rng = self.run.trainer.rng
        with threadpool_limits(1):
            self.last = last = self.lesson.examined(self._network, job.grid, job.domain, fresh, rng)
        record = {  # these keys are stored, and so keep their names
            "float32_margin_mw": float(last.reach_mw.max()),
            "largest_margin_mw": float(self.lesson.reserves_mw.max()),
            "seconds": time.perf_counter() - self.run.start,
        }
        self.records.append(last.brackets | record)
        lower, upper = last.worst
        self.scores.append(Score(lower, upper, len(last.obstacles)))
        if self.best is None or last.worst < self.best.worst:
            self.best = last
            self._best_state = self._training_state()
        self._save()
        log.info(round_in_words(len(self.records), record["seconds"], last, job.grid.model))
        return last

    def _stuck(self, last: Round, reserves_mw: np.ndarray) -> str | None:
        """The worst limit's name, if these new reserves give it no more room."""
        worst = last.ranked[0]
        growth = (reserves_mw - self.lesson.reserves_mw)[self.lesson.places == worst.place]
        return worst.name if len(growth) and growth.max() <= 0 else None

    def _by_turns(self, progress: bool) -> tuple[str | None, np.ndarray | None]:
        """Why it has stopped short of the gate, if it has; and any load that cannot be served."""
        job = self.job
        while True:
            last = self.last or self._prove()
            if not last.breaches:
                return None, None
            witnesses = [breach.load_mw for breach in last.breaches if breach.broken]
            if job.keeps_every_limit:
                unservable = self.lesson.unservable(job.grid, witnesses)
                if unservable is not None:
                    return "some load seems to have no set-points within the limits", unservable
            reserves_mw = widened(self.lesson, last)
            reason = reason_to_stop(self.scores, self._stuck(last, reserves_mw))
            if reason is not None:
                return reason, None
            if len(self.records) >= job.recipe.rounds:
                return f"its {len(self.records)} round(s) are used up", None
            self.run.trainer.go_on_with(reserves_mw, witnesses)
            self.run.go_on(_rates(job.recipe, len(self.records)), progress)
            self.last = None
            self._save()

    def finish(self, progress: bool = False) -> Network:
        """The first network whose gate is proven, or else the one that comes nearest.

        Its record holds each round under `rounds`, and under `remaining` the limits that may break.
        """
        job = self.job
        saved = self.checkpoint.load()
        if saved is None:
            log.info("training for %d epochs", job.recipe.epochs)
            self.run.fit(progress)
            self._save()
        else:
            self._resume(saved)
        warm_up()
        stopped, unservable = self._by_turns(progress)
        best = self.best
        assert best is not None
        outcome: dict[str, Any] = {
            "rounds": self.records,
            "kept_round": 1 + [score[:2] for score in self.scores].index(best.worst),
            "remaining": [breach.described() for breach in best.ranked],
        }
        if stopped is not None:
            outcome["stopped"] = stopped
            outcome |= self.lesson.advice(best, job.grid, job.domain, self.engine, unservable)
        if self.checkpoint.folder is not None:
            outcome["checkpoint"] = self.checkpoint.name
        self._restored(self._best_state, None)  # so that the trainer stands at the kept network
        return self.run.described(best.network, **outcome)


def train_feasible(
    job: FeasibleJob, engine: Engine, progress: bool = False, checkpoints: Path | None = None
) -> Network:
    """The recipe `feasible`. It goes on from its checkpoint, if that folder has one."""

    def make(rng: np.random.Generator) -> FeasibleTrainer:
        return TRAINERS[job.grid.physics](job.lesson(engine.threads), job.recipe, rng)

    run = Run(make, job.grid, job.domain, job.recipe, job.seed)
    return Rounds(job, run, engine, checkpoints).finish(progress)
