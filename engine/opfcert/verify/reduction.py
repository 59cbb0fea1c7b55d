"""How far a domain has to shrink until something holds on it."""

from collections.abc import Callable

from opfcert.errors import InputError
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.progress import log

DELTA_STEP = 0.005


def least_delta(
    grid: Grid, domain: Domain, holds: Callable[[Domain, float], bool], step: float = DELTA_STEP
) -> float | None:
    """Find by bisection the least multiple δ of the step, below 1, at which the domain `holds`.

    It returns only a δ that it has tried, and None if none has held.
    """
    failed = 0
    small = round(1 / step)
    found = None
    while small - failed > 1:
        middle = (failed + small) // 2
        delta = round(middle * step, 6)
        try:
            reduced = domain.reduced(grid, delta)
        except InputError:  # nothing is left of it
            small = middle
            continue
        log.info("trying δ = %g", delta)
        if holds(reduced, delta):
            small = middle
            found = delta
        else:
            failed = middle
    return found
