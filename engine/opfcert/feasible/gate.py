"""The certificate that goes with a network of the recipe `feasible`."""

from collections.abc import Mapping

from opfcert.certificates.making import certify_network
from opfcert.certificates.record import Certificate
from opfcert.networks.errors import reference_cost_if_any
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.models import default_metrics
from opfcert.verify.settings import Settings

# ν_line needs the work of all its lines' proofs together. For ν_opt a bracket will do.
WORK = {"gen": 1800.0, "line": 1800.0, "opt": 600.0}


def gated_metrics(grid: Grid, domain: Domain) -> tuple[str, ...]:
    if grid.circuit is not None:
        return default_metrics(grid.model)
    return ("gen", "line", "opt") if reference_cost_if_any(grid, domain) else ("gen", "line")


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
    if grid.circuit is not None:
        work_limits = dict.fromkeys(metrics, work_limits["line"])
    settings = Settings(metrics, work_limits=work_limits, require=require)
    return certify_network(grid, network, domain, settings, engine)
