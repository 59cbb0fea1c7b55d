"""What depends on the model of the grid: its metrics, and what their proofs share."""

from collections.abc import Mapping
from dataclasses import dataclass

from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.networks.rounding import Rounding
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC, PHYSICS
from opfcert.search.engine import Engine
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS
from opfcert.verify.question import Question
from opfcert.verify.settings import PAPER_METRICS


@dataclass(frozen=True)
class Proofs:
    """What can be proven on one model of the grid, and with which cache."""

    metrics: Mapping[str, type[Question]]
    default_metrics: tuple[str, ...]
    cache: type[ProofCache]
    refused_options: tuple[str, ...] = ()


ON_DC = Proofs(METRICS, PAPER_METRICS, ProofCache)
ON_AC = Proofs(
    AC_METRICS,
    tuple(AC_METRICS),
    AcCache,
    refused_options=("--fix-sampled-relus", "--method kkt", "--cache"),
)


def proofs_on(model: str) -> Proofs:
    return {DC: ON_DC, AC: ON_AC}[PHYSICS[model]]


def metric_named(name: str, model: str) -> type[Question]:
    """The metric of this model. The error for any other name says where that one belongs."""
    known = proofs_on(model).metrics
    if name in known:
        return known[name]
    if name in AC_METRICS:
        raise InputError(f"the metric {name} needs --model ac")
    if name in METRICS:
        reason = "needs a global optimum" if METRICS[name].needs_optimum else "is for the DC model"
        raise InputError(
            f"the metric {name} {reason}; with --model ac, choose from {', '.join(known)}"
        )
    raise InputError(f"unknown metric {name!r}; choose from {', '.join(known)}")


def new_cache(
    network: Network,
    grid: Grid,
    domain: Domain,
    engine: Engine | None = None,
    in_float32: bool = False,
) -> ProofCache:
    """A cache for the grid's model. With `in_float32`, gates count a float32 model's rounding."""
    cache = proofs_on(grid.model).cache.for_network(network, grid, domain, engine or Engine())
    if in_float32 and network.float32 is not None:
        cache.count(Rounding.of(network, cache.predictor, cache.domain))
    return cache
