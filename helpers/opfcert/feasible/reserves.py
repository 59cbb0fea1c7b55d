"""How far each limit's reserve grows after a proof has failed."""

import numpy as np

from opfcert.feasible.labels import dispatch_within
from opfcert.feasible.proofs import Breach
from opfcert.learning.tuning import RESERVES
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.limits import Limits
from opfcert.tolerances import GATE


def widened(
    limits: Limits,
    reserves_mw: np.ndarray,
    predictor: Predictor,
    found: list[Breach],
    reach_mw: np.ndarray,
) -> np.ndarray:
    """One reserve for each row of `limits`. `reach_mw` is what float32 can add at each place.

    A line that has no row fails only where another row does. The clamps need no reserve.
    """
    grid = limits.grid
    gens, lines = np.split(np.arange(len(reach_mw)), [grid.n_gen])
    place = np.concatenate([gens, gens, lines, lines])[limits.number]
    reach = reach_mw[place]
    excess, least = np.zeros(len(place)), RESERVES.min_growth * reserves_mw
    if witnesses := [breach.load_mw for breach in found if breach.broken]:
        loads = np.array(witnesses)
        over = reach - limits.room(predictor.dispatch(loads), loads)
        possible = limits.room(dispatch_within(limits, reserves_mw, loads), loads)
        excess = np.where(possible >= RESERVES.min_kept_share * reserves_mw - GATE, over, 0.0).max(
            axis=0
        )
    for breach in found:
        if breach.stubborn:  # the reserve must also cover what the proof overestimates
            rows = np.flatnonzero(place == breach.place)
            excess[rows], least[rows] = (
                breach.upper,
                RESERVES.min_growth_if_undecided * reserves_mw[rows],
            )
    wanted = RESERVES.growth * excess
    # One bad corner needs samples and not room. So a reserve at most doubles, if not small.
    typical = np.median(reserves_mw[reserves_mw > 0]) if reserves_mw.any() else 0.0
    most = np.where(
        reserves_mw > 0, np.maximum(reserves_mw, typical), RESERVES.first_growth * wanted
    )
    growth = (wanted > 0) * np.clip(wanted, least, most + 2 * reach)
    room = np.append((gens == grid.slack) * grid.gen_range / 2, np.full(len(lines), np.inf))
    return np.minimum(reserves_mw + growth, room[place])
