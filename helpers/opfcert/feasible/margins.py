"""How far each limit's margin grows after a proof has failed."""

import numpy as np

from opfcert.feasible.labels import dispatch_within
from opfcert.feasible.proofs import Breach
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.limits import Limits
from opfcert.verify.guarantee import GATE

GROWTH = 1.2  # a margin grows by this many times the violation of its limit
FIRST = 0.5  # a first margin is this share of that, since samples may mend the rest
LEAST = 0.15  # the least share of itself that it grows by, since the next errors will differ
IN_DOUBT = 0.3  # the least share if a proof ran out of work
KEPT = 0.7  # it grows only if the witness's own label keeps this share of it


def widened(
    limits: Limits,
    margins_mw: np.ndarray,
    predictor: Predictor,
    found: list[Breach],
    reach_mw: np.ndarray,
) -> np.ndarray:
    """One margin for each row of `limits`. `reach_mw` is what float32 can add at each place.

    A line that has no row fails only where another row does. The clamps need no margin.
    """
    grid = limits.grid
    gens, lines = np.split(np.arange(len(reach_mw)), [grid.n_gen])
    place = np.concatenate([gens, gens, lines, lines])[limits.number]
    reach = reach_mw[place]
    excess, least = np.zeros(len(place)), LEAST * margins_mw
    if witnesses := [breach.load_mw for breach in found if breach.broken]:
        loads = np.array(witnesses)
        over = reach - limits.room(predictor.dispatch(loads), loads)
        possible = limits.room(dispatch_within(limits, margins_mw, loads), loads)
        excess = np.where(possible >= KEPT * margins_mw - GATE, over, 0.0).max(axis=0)
    for breach in found:
        if breach.stubborn:  # the margin must also cover what the proof overestimates
            rows = np.flatnonzero(place == breach.place)
            excess[rows], least[rows] = breach.upper, IN_DOUBT * margins_mw[rows]
    wanted = GROWTH * excess
    # One bad corner needs samples and not room. So a margin at most doubles, if not small.
    typical = np.median(margins_mw[margins_mw > 0]) if margins_mw.any() else 0.0
    most = np.where(margins_mw > 0, np.maximum(margins_mw, typical), FIRST * wanted)
    growth = (wanted > 0) * np.clip(wanted, least, most + 2 * reach)
    room = np.append((gens == grid.slack) * grid.gen_range / 2, np.full(len(lines), np.inf))
    return np.minimum(margins_mw + growth, room[place])
