"""Upper bounds that an earlier version may have got wrong, and that have to be proven again."""

import math

from opfcert.certificates.record import Certificate
from opfcert.networks.network import Network
from opfcert.power.grid import Grid
from opfcert.tolerances import EXACT

FEW_REGIONS = 600  # as version 0.2 had it


def _listed_regions_in_two_goes(certificate: Certificate, metric: str) -> bool:
    """The first go ended at FEW_REGIONS, or when half of the time or work that was left had gone.
    If the second completed the list, the regions started from bounds that were too low."""
    settings = certificate.settings
    claim = certificate[metric]
    regions = certificate.statistics.get("regions")
    if "work_limits" not in settings or settings.get("method") == "kkt":  # neither has a second go
        return False
    if not regions or not regions["complete"]:
        return False
    return (
        regions["listed"] >= FEW_REGIONS
        or 2 * claim.seconds >= (settings.get("time_limit") or math.inf)
        or 2 * (claim.work or 0.0) >= settings["work_limits"].get(metric, math.inf)
    )


def _nearly_flat(grid: Grid) -> bool:
    """Whether a price that is off by a tie moves some optimum visibly along its parabola."""
    curves = grid.curves
    if curves is None:
        return False
    curved = curves.quadratic > 0
    rises = 2 * curves.quadratic[curved] * grid.gen_range[curved]
    return bool((EXACT * rises <= grid.costs.tie_price).any())


def reason_to_prove_again(
    certificate: Certificate, metric: str, grid: Grid, network: Network | None = None
) -> str | None:
    claim = certificate[metric]
    in_float32 = network is not None and network.float32 is not None
    counts_float32 = claim.rounding is not None or certificate.settings.get("float64")
    if in_float32 and claim.verdict == "proven" and not counts_float32:
        return "the model computes in float32, and this gate does not count its rounding"
    # With curved costs, ν_opt may take its bound from that of ν_dist.
    on_regions = metric == "dist" or (metric == "opt" and grid.curves is not None)
    if certificate.version is not None or not on_regions or not certificate[metric].sound:
        return None
    if _listed_regions_in_two_goes(certificate, metric):
        return "version 0.2 could prove too low a bound after a long list of critical regions"
    if metric == "dist" and _nearly_flat(grid):
        return "version 0.2 could miss the optimum of a nearly flat quadratic cost"
    return None
