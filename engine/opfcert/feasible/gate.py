"""The certificate that goes with a network of the recipe `feasible`."""

from collections.abc import Mapping

from opfcert.certificates.making import certify_network
from opfcert.certificates.record import Certificate
from opfcert.networks.errors import reference_cost_if_any
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.models import proofs_on
from opfcert.verify.settings import Settings

# The work for each metric. ν_line needs that of all its lines' proofs together, and for ν_opt a
# bracket will do.
WORK = {"gen": 1800.0, "line": 1800.0, "opt": 600.0}


def gated_metrics(grid: Grid, domain: Domain) -> tuple[str, ...]:
    """The model's limits, and the extra cost if it is defined. The distance does not matter."""
    metrics = proofs_on(grid.model).default_metrics
    priced = "opt" in metrics and reference_cost_if_any(grid, domain)
    left_out = {"dist"} if priced else {"dist", "opt"}
    return tuple(metric for metric in metrics if metric not in left_out)


def certify_feasible(
    grid: Grid,
    network: Network,
    domain: Domain,
    engine: Engine,
    work_limits: Mapping[str, float] = WORK,
) -> Certificate:
    """A gate at 0 on the true limits, from nothing, and the extra cost if the grid has one."""
    metrics = gated_metrics(grid, domain)
    require = {metric: 0.0 for metric in metrics if metric != "opt"}
    work_limits = {metric: work_limits.get(metric, work_limits["line"]) for metric in metrics}
    settings = Settings(metrics, work_limits=work_limits, require=require)
    return certify_network(grid, network, domain, settings, engine)
