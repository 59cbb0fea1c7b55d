"""The study of one profile: which results it needs, and how to get them, from disk or by work."""

import sys
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from tqdm import tqdm

from opfcert.errors import InputError, JobError
from opfcert.learning.network import Network
from opfcert.study.jobs import Job, Proof, Results, Training
from opfcert.study.profiles import ABLATIONS, Profile, named_profile
from opfcert.study.store import Store
from opfcert.study.workers import Workers, dask_workers, local_workers
from opfcert.verify.certificate import Certificate

PARTS = ("networks", "guarantees", "reduction", "robust")


def default_folder(profile: str) -> Path:
    """results/PROFILE, here or, from inside notebooks/, beside that folder."""
    return Path("../results" if Path.cwd().name == "notebooks" else "results") / profile


@dataclass(frozen=True)
class Run:
    """One network with the certificates that were asked for, by variant and δ."""

    training: Training
    network: Network
    certificates: dict[tuple[str, float], Certificate]


@dataclass
class Study:
    profile: Profile
    store: Store
    jobs: int | None = None
    scheduler: str | None = None
    read_only: bool = False  # a missing result is then an error
    counts: Counter[str] = field(default_factory=Counter)  # of files "reused" and "computed"

    @classmethod
    def open(
        cls, profile: str = "quick", out: str | Path | None = None, **options: object
    ) -> "Study":
        folder = Path(out) if out else default_folder(profile)
        return cls(named_profile(profile), Store(folder), **options)  # type: ignore[arg-type]

    def _needs(self, part: str) -> Iterator[tuple[str, str, tuple[int, ...], tuple[str, ...]]]:
        """Case, recipe, seeds and certificate variants."""
        p = self.profile
        if part in ("networks", "guarantees"):
            variants = ("proven", "shortcut") if part == "guarantees" else ()
            yield from ((case, "paper", p.seeds, variants) for case in p.cases)
        elif part == "reduction":
            yield from ((case, "paper", p.seeds, ("proven", "reduced")) for case in p.reduced_cases)
        elif part == "robust":
            first = p.robust_seeds[:1]
            for case in p.robust_cases:
                yield case, "paper", p.seeds, ("proven",)
                yield case, "wide", first, ("proven",)
                yield case, "robust", p.robust_seeds, ("proven",)
            for case in p.ablation_cases:
                yield from ((case, recipe, first, ("proven",)) for recipe in ABLATIONS)
        else:
            raise InputError(f"unknown part {part!r}; choose from {', '.join(PARTS)}")

    def _plan(self, parts: Iterable[str]) -> dict[Training, list[str]]:
        plan: dict[Training, list[str]] = {}
        for case, recipe, seeds, variants in (need for part in parts for need in self._needs(part)):
            for seed in seeds:
                known = plan.setdefault(
                    Training(case, recipe, self.profile.recipe(recipe), seed), []
                )
                known += [variant for variant in variants if variant not in known]
        return plan

    def _proofs(self, training: Training, network: Network, variants: list[str]) -> list[Proof]:
        profile, case = self.profile, training.case
        deltas = {"reduced": profile.deltas}
        return [
            Proof(training, network, v, profile.work_limits(case, v), deltas.get(v, (0.0,)))
            for v in variants
        ]

    def _workers(self) -> AbstractContextManager[Workers]:
        if self.scheduler:
            return dask_workers(self.scheduler)
        return local_workers(self.jobs)

    def runs(self, *parts: str, fresh: bool = False) -> list[Run]:
        """The results of these parts of the study. What is not stored is computed and stored."""
        plan = self._plan(parts)
        runs: dict[Training, Run] = {}
        queue: deque[Job] = deque()

        def want(job: Job) -> None:
            if not fresh and (stored := self.store.load(job.keys)):
                take(job, stored, "reused")
            else:
                queue.append(job)

        def take(job: Job, results: Results, how: str) -> None:
            contents = [result.content for result in results.values()]
            self.counts[how] += len(job.keys)
            if isinstance(job, Training):
                (network,) = cast(list[Network], contents)
                runs[job] = Run(job, network, {})
                for proof in self._proofs(job, network, plan[job]):
                    want(proof)
            else:
                for delta, result in zip(job.deltas, contents, strict=True):
                    runs[job.training].certificates[job.variant, delta] = cast(Certificate, result)

        for training in sorted(plan, key=lambda t: -int(t.case.removeprefix("case"))):  # long first
            want(training)
        if queue and self.read_only:
            raise InputError(f"{self.store.folder} lacks {queue[0].name}, or holds a stale one")
        failures = []
        if queue:
            total = len(queue) + sum(len(plan[job]) for job in queue if isinstance(job, Training))
            bar = tqdm(total=total, unit="job", leave=False, file=sys.stderr, mininterval=1)
            with self._workers() as workers, bar:
                for job, outcome in workers.run(queue):
                    if isinstance(outcome, BaseException):
                        failures.append(f"{job.name} ({type(outcome).__name__}: {outcome})")
                    elif {file: result.key for file, result in outcome.items()} != job.keys:
                        failures.append(f"{job.name} (its worker computed something else)")
                    else:
                        self.store.save(outcome)
                        take(job, outcome, "computed")
                    bar.set_postfix_str(job.name, refresh=False)
                    bar.update()
        if failures:
            raise JobError(
                f"all other results are stored, but these jobs failed: {'; '.join(failures)}"
            )
        return [runs[training] for training in plan]

    def network(self, case: str) -> Network:
        """The first seed's network of the paper's recipe on one grid."""
        one = replace(self.profile, cases=(case,), seeds=self.profile.seeds[:1])
        return replace(self, profile=one).runs("networks")[0].network
