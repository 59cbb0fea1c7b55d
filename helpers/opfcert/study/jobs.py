"""The study's units of work. Each carries its inputs and returns its results, to run anywhere."""

import gc
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Protocol

from threadpoolctl import threadpool_limits

from opfcert.certificates.making import certify_network, prove
from opfcert.certificates.record import Certificate
from opfcert.digest import digest
from opfcert.feasible.gate import certify_feasible
from opfcert.feasible.job import FeasibleJob, keeping_lower_limits
from opfcert.learning.recipes import FeasibleRecipe, Recipe
from opfcert.machine import environment
from opfcert.networks.network import Network
from opfcert.networks.predictor import bind
from opfcert.networks.tie import tied_as_in_training, tied_grid
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.study.plans import PLANS
from opfcert.verify.cache import ProofCache
from opfcert.verify.settings import Settings

# Part of every proof's key. Raise it when the code changes its results, and they are made again.
PROOF_VERSION = 2


class Result(NamedTuple):
    key: str  # a digest of all that decides the content
    content: Network | Certificate


Results = dict[str, Result]  # by file


class Job(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def keys(self) -> dict[str, str]:
        """Each file that the job makes, with a digest of all that decides its content."""

    def run(self) -> Results: ...


@dataclass(frozen=True)
class Training:
    case: str
    recipe_name: str
    recipe: Recipe
    seed: int
    delta: float = 0.0
    model: str = "dc"

    @property
    def grid(self) -> Grid:
        grid = PLANS[self.model].grid(self.case)
        return keeping_lower_limits(grid) if isinstance(self.recipe, FeasibleRecipe) else grid

    @property
    def domain(self) -> Domain:
        return Domain.scaled(self.grid, delta=self.delta)

    @property
    def name(self) -> str:
        return f"{PLANS[self.model].prefix}{self.case}-{self.recipe_name}-{self.seed}"

    def model_of(self, variant: str) -> str:
        """The model of this variant's certificate. The variant "ac" is for a DC network."""
        return variant if variant in PLANS else self.model

    @property
    def keys(self) -> dict[str, str]:
        inputs = self.grid.fingerprint, self.domain.fingerprint, asdict(self.recipe), self.seed
        return {f"networks/{self.name}.npz": digest(PLANS[self.model].training_version, *inputs)}

    def run(self) -> Results:
        # These import TensorFlow, which is slow.
        from opfcert.feasible.rounds import train_feasible
        from opfcert.learning.training import train_network

        grid = self.grid
        ((file, key),) = self.keys.items()
        with threadpool_limits(1):
            if isinstance(self.recipe, FeasibleRecipe):
                network = train_feasible(
                    FeasibleJob(grid, self.domain, self.recipe, self.seed), Engine()
                )
            else:
                network = train_network(grid, self.domain, self.recipe, self.seed)
        gc.collect()  # TensorFlow's copies of the data hang in a cycle, and the process lives on
        record = {**network.record, "environment": environment()}
        return {file: Result(key, replace(network, record=record))}


def subjects(training: Training, network: Network, variant: str) -> tuple[Grid, Network]:
    """What a certificate of this variant is about."""
    model = training.model_of(variant)
    if model == training.model:
        return training.grid, network
    grid = PLANS[model].grid(training.case)
    network = tied_as_in_training(replace(network, voltage_outputs="none"), grid)
    return tied_grid(network, grid), network


@dataclass(frozen=True)
class Proof:
    """One network's certificate: `variant` is "proven", "shortcut", "gate" or "reduced".

    The variant "ac" puts a DC network on the AC grid.
    """

    training: Training
    network: Network
    variant: str
    work_limits: dict[str, float]
    deltas: tuple[float, ...] = (0.0,)

    @property
    def name(self) -> str:
        return f"{self.training.name}-{self.variant}"

    @property
    def keys(self) -> dict[str, str]:
        grid = subjects(self.training, self.network, self.variant)[0]
        inputs = grid.fingerprint, self.network.fingerprint, self.variant, self.work_limits
        return {
            f"certificates/{self.name}{f'-{delta:g}' if delta else ''}.json": digest(
                PROOF_VERSION, *inputs, Domain.scaled(grid, delta=delta).fingerprint
            )
            for delta in self.deltas
        }

    def _certificates(self) -> Iterator[Certificate]:
        """On one thread and from nothing, so that every run takes the same steps."""
        grid, network = subjects(self.training, self.network, self.variant)
        domain = Domain.scaled(grid, delta=self.training.delta)
        if self.variant == "gate":
            yield certify_feasible(grid, network, domain, Engine(), self.work_limits)
            return
        settings = Settings(
            tuple(self.work_limits),
            work_limits=self.work_limits,
            gap=PLANS[grid.model].gap,
            fix_sampled_relus=self.variant == "shortcut",
        )
        if self.variant != "reduced":
            yield certify_network(grid, network, domain, settings, Engine())
            return
        cache = ProofCache(bind(network, grid), domain)
        for delta in self.deltas:
            cache = cache.narrowed(Domain.scaled(grid, delta=delta))
            yield prove(cache, network, cache.predictor, settings)

    def run(self) -> Results:
        results = {}
        for (file, key), found in zip(self.keys.items(), self._certificates(), strict=True):
            statistics = {**found.statistics, "environment": environment()}
            results[file] = Result(key, replace(found, statistics=statistics))
        return results
