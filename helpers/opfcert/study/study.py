"""The study of one profile: which results it needs, and how to get them, from disk or by work."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, cast

from tqdm import tqdm

from opfcert.certificates.record import Certificate
from opfcert.errors import InputError, JobError
from opfcert.networks.network import Network
from opfcert.study.jobs import Job, Proof, Results, Training
from opfcert.study.plans import ABLATIONS
from opfcert.study.profiles import Profile, named_profile
from opfcert.study.shipped import shipped
from opfcert.study.store import Store
from opfcert.study.workers import Workers, dask_workers, local_workers

PARTS = ("networks", "guarantees", "reduction", "robust", "feasible", "ac")
PUBLISHED = "results/paper"


def default_folder(profile: str) -> Path:
    """results/PROFILE, here or, from inside notebooks/, beside that folder."""
    return Path("../results" if Path.cwd().name == "notebooks" else "results") / profile


class Need(NamedTuple):
    """Some networks, and the variants of the certificates that each gets."""

    case: str
    recipe: str
    seeds: tuple[int, ...]
    variants: tuple[str, ...] = ("proven",)
    delta: float = 0.0
    model: str = "dc"


@dataclass(frozen=True)
class Run:
    """One network with the certificates that were asked for, by variant and δ."""

    training: Training
    network: Network
    certificates: dict[tuple[str, float], Certificate]

    def certificates_for(self, model: str) -> dict[tuple[str, float], Certificate]:
        return {key: found for key, found in self.certificates.items() if found.model == model}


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

    @property
    def lacks_ac_labels(self) -> bool:
        """Whether it would have to train AC networks without the extra `ac`, and so has none."""
        return not self.profile.published and find_spec("casadi") is None

    def _needs(self, part: str) -> Iterator[Need]:
        p = self.profile
        if part in ("networks", "guarantees"):
            variants = ("proven", "shortcut") if part == "guarantees" else ()
            yield from (Need(case, "paper", p.seeds, variants) for case in p.cases)
        elif part == "reduction":
            for case in p.reduced_cases:
                yield Need(case, "paper", p.seeds, ("proven", "reduced"))
        elif part == "robust":
            for case in p.robust_cases:
                yield Need(case, "paper", p.seeds)
                for recipe in ("wide", "robust"):
                    yield Need(case, recipe, p.robust_seeds)
            for case in p.ablation_cases:
                yield from (Need(case, recipe, p.robust_seeds) for recipe in ABLATIONS)
        elif part == "feasible":
            for case in p.feasible_cases:
                seeds, delta = p.feasible_runs(case)
                yield Need(case, "feasible", seeds, ("gate",), delta)
        elif part == "ac":
            yield from self._needs_on_the_ac_grid()
        else:
            raise InputError(f"unknown part {part!r}; choose from {', '.join(PARTS)}")

    def _needs_on_the_ac_grid(self) -> Iterator[Need]:
        p = self.profile
        for case in () if self.lacks_ac_labels else p.ac_cases:
            seeds, delta = p.feasible_runs(case, "ac")
            yield Need(case, "paper", seeds[:1], ("proven",), delta, "ac")
            yield Need(case, "feasible", seeds, ("gate",), delta, "ac")
        for case in p.dc_on_ac_cases:
            yield Need(case, "paper", p.seeds[:1], ("ac",))
            if case in p.robust_cases:
                yield Need(case, "robust", p.robust_seeds[:1], ("ac",))
            seeds, delta = p.feasible_runs(case)
            yield Need(case, "feasible", seeds[:1], ("ac",), delta)

    def _plan(self, parts: Iterable[str]) -> dict[Training, list[str]]:
        plan: dict[Training, list[str]] = {}
        for need in (need for part in parts for need in self._needs(part)):
            recipe = self.profile.recipe(need.recipe, need.model)
            for seed in need.seeds:
                training = Training(need.case, need.recipe, recipe, seed, need.delta, need.model)
                known = plan.setdefault(training, [])
                known += [variant for variant in need.variants if variant not in known]
        return plan

    def _proofs(self, training: Training, network: Network, variants: list[str]) -> list[Proof]:
        return [
            Proof(
                training,
                network,
                variant,
                self.profile.work_limits(training.case, variant, training.model_of(variant)),
                self.profile.deltas if variant == "reduced" else (training.delta,),
            )
            for variant in variants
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
        plan = self._plan(parts)
        published = self.profile.published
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

        for training in sorted(plan, key=lambda t: -t.grid.n_bus):  # long first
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
