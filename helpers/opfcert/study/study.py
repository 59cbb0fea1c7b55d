"""The study of one profile: which results it needs, and how to get them, from disk or by work."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from tqdm import tqdm

from opfcert.certificates.record import Certificate
from opfcert.errors import InputError, JobError
from opfcert.networks.network import Network
from opfcert.study.jobs import Job, Proof, Results, Training
from opfcert.study.profiles import ABLATIONS, Profile, named_profile
from opfcert.study.shipped import shipped
from opfcert.study.store import Store
from opfcert.study.workers import Workers, dask_workers, local_workers

PARTS = ("networks", "guarantees", "reduction", "robust", "feasible")
PUBLISHED = "results/paper"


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
            for case in p.robust_cases:
                yield case, "paper", p.seeds, ("proven",)
                for recipe in ("wide", "robust"):
                    yield case, recipe, p.robust_seeds, ("proven",)
            for case in p.ablation_cases:
                yield from ((case, recipe, p.robust_seeds, ("proven",)) for recipe in ABLATIONS)
        elif part == "feasible":
            for case in p.feasible_cases:
                yield case, "feasible", p.feasible_runs(case)[0], ("gate",)
        else:
            raise InputError(f"unknown part {part!r}; choose from {', '.join(PARTS)}")

    def _plan(self, parts: Iterable[str]) -> dict[Training, list[str]]:
        plan: dict[Training, list[str]] = {}
        for case, recipe, seeds, variants in (need for part in parts for need in self._needs(part)):
            delta = self.profile.feasible_runs(case)[1] if recipe == "feasible" else 0.0
            for seed in seeds:
                training = Training(case, recipe, self.profile.recipe(recipe), seed, delta)
                known = plan.setdefault(training, [])
                known += [variant for variant in variants if variant not in known]
        return plan

    def _proofs(self, training: Training, network: Network, variants: list[str]) -> list[Proof]:
        profile, case = self.profile, training.case
        deltas = {"reduced": profile.deltas, "gate": (training.delta,)}
        return [
            Proof(training, network, v, profile.work_limits(case, v), deltas.get(v, (0.0,)))
            for v in variants
        ]

    def _workers(self) -> AbstractContextManager[Workers]:
        if self.scheduler:
            return dask_workers(self.scheduler)
        return local_workers(self.jobs)

    def work(self, queue: deque[Job], store: Store) -> Iterator[tuple[Job, Results]]:
        """Run the jobs and store their results. The caller may add to the queue in between."""
        if not queue:
            return
        failures = []
        bar = tqdm(total=len(queue), unit="job", leave=False, mininterval=1, disable=None)
        with self._workers() as workers, bar:
            for job, outcome in workers.run(queue):
                waiting = len(queue)
                if isinstance(outcome, BaseException):
                    failures.append(f"{job.name} ({type(outcome).__name__}: {outcome})")
                elif {file: result.key for file, result in outcome.items()} != job.keys:
                    failures.append(f"{job.name} (its worker computed something else)")
                else:
                    store.save(outcome)
                    yield job, outcome
                bar.total += len(queue) - waiting
                bar.set_postfix_str(job.name, refresh=False)
                bar.update()
        if failures:
            raise JobError(
                f"all other results are stored, but these jobs failed: {'; '.join(failures)}"
            )

    def runs(self, *parts: str, fresh: bool = False) -> list[Run]:
        """The results of these parts of the study. What is not stored is computed and stored."""
        plan, published = self._plan(parts), self.profile.published
        store = Store(shipped(PUBLISHED)) if published else self.store
        runs: dict[Training, Run] = {}
        queue: deque[Job] = deque()

        def want(job: Training | Proof) -> None:
            # A published proof holds whatever work went into it. The audit ties it to its inputs.
            if not fresh and (stored := store.load(job.keys, published and isinstance(job, Proof))):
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
            elif isinstance(job, Proof):
                for delta, result in zip(job.deltas, contents, strict=True):
                    runs[job.training].certificates[job.variant, delta] = cast(Certificate, result)

        for training in sorted(plan, key=lambda t: -int(t.case.removeprefix("case"))):  # long first
            want(training)
        if queue and (self.read_only or published):
            raise InputError(f"{store.folder} lacks {queue[0].name}, or holds a stale one")
        for job, results in self.work(queue, store):
            take(job, results, "computed")
        return [runs[training] for training in plan]

    def network(self, case: str) -> Network:
        """The first seed's network of the paper's recipe on one grid."""
        one = replace(self.profile, cases=(case,), seeds=self.profile.seeds[:1])
        return replace(self, profile=one).runs("networks")[0].network
