"""The certificate that goes with a network of the recipe `feasible`."""

from opfcert.learning.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.engine import Engine
from opfcert.verify.certificate import Certificate
from opfcert.verify.prove import certify_network
from opfcert.verify.settings import Settings

WORK = 600.0  # for each metric


def certify_feasible(grid: Grid, network: Network, domain: Domain, engine: Engine) -> Certificate:
    """A gate at 0 on the true limits, from nothing, and the extra cost if the grid has one."""
    metrics = ("gen", "line", "opt") if "opt" in network.record["test_mean"] else ("gen", "line")
    limits = dict.fromkeys(metrics, WORK)
    settings = Settings(metrics, work_limits=limits, require={"gen": 0.0, "line": 0.0})
    return certify_network(grid, network, domain, settings, engine)
