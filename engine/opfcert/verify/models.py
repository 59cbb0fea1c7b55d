"""What depends on the model of the grid: its metrics, and what their proofs share."""

from opfcert.errors import InputError
from opfcert.networks.network import Network
from opfcert.networks.predictor import bind
from opfcert.networks.rounding import Rounding
from opfcert.networks.setpoints import bind_ac
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.cache import ProofCache
from opfcert.verify.metrics import METRICS
from opfcert.verify.question import Question
from opfcert.verify.settings import PAPER_METRICS


def default_metrics(model: str) -> tuple[str, ...]:
    return tuple(AC_METRICS) if model == "ac" else PAPER_METRICS


def metric_named(name: str, model: str) -> type[Question]:
    if name in (known := AC_METRICS if model == "ac" else METRICS):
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
    """With `in_float32`, its gates count the rounding of a model that computes in that type."""
    if grid.circuit is None:
        cache = ProofCache(bind(network, grid), domain, engine or Engine())
    else:
        cache = AcCache.of(bind_ac(network, grid), domain, engine or Engine())
    if in_float32 and network.float32 is not None:
        cache.count(Rounding.of(network, cache.predictor, cache.domain))
    return cache
