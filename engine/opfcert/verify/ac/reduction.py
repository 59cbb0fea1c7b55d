"""How far a domain has to shrink until something holds on it."""

from collections.abc import Callable

from opfcert.errors import InputError
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.search.progress import log

DELTA_STEP = 0.005
DELTA_STEPS = 200


def least_delta(grid: Grid, domain: Domain, holds: Callable[[Domain], bool]) -> float | None:
    """Find by bisection the least δ at which the domain `holds`.

    It returns only a δ that it has tried, and None if none has held.
    """
    failed = 0
    small = DELTA_STEPS
    found = None
    while small - failed > 1:
        middle = (failed + small) // 2
        delta = round(middle * DELTA_STEP, 6)
        try:
            reduced = domain.reduced(grid, delta)
        except InputError:  # nothing is left of it
            small = middle
            continue
        log.info("trying δ = %g", delta)
        if holds(reduced):
            small = middle
            found = delta
        else:
            failed = middle
    return found
