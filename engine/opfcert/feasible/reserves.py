"""How far each limit's reserve grows after a proof has failed."""

import numpy as np

from opfcert.feasible.lesson import FeasibleLesson, Round
from opfcert.learning.tuning import RESERVES


def _growth(lesson: FeasibleLesson) -> float:
    """Once the reserves are dear, smaller steps and more rounds end at narrower ones."""
    if lesson.dear_share is None or not lesson.reserves_mw.any():
        return lesson.growth
    grid = lesson.grid
    rows = slice(RESERVES.priced_samples)
    optimal = lesson.data.dispatch[rows, : grid.n_gen]
    labels = lesson.label(lesson.data.load_mw[rows])[:, : grid.n_gen]
    extra = np.nansum(grid.costs.extra(labels, optimal))
    is_dear = extra > lesson.dear_share * np.abs(grid.costs.total(optimal)).sum()
    return lesson.growth * (RESERVES.growth_if_dear if is_dear else 1.0)


def widened(lesson: FeasibleLesson, last: Round) -> np.ndarray:
    reserves_mw = lesson.reserves_mw
    place = lesson.places
    reach = last.reach_mw[place]
    excess = np.zeros(len(place))
    least = lesson.min_growth * reserves_mw
    witnesses = [breach.load_mw for breach in last.breaches if breach.broken]
    if witnesses:
        loads = np.array(witnesses)
        over = reach - lesson.allowed_mw - lesson.room(lesson.predicted(last.network, loads), loads)
        possible = lesson.room(lesson.label(loads), loads)
        kept = possible >= RESERVES.min_kept_share * reserves_mw - lesson.label_error_mw
        excess = np.where(kept, over, 0.0).max(axis=0)
    for breach in last.breaches:
        if breach.stubborn:  # the reserve must also cover what the proof overestimates
            rows = np.flatnonzero(place == breach.place)
            excess[rows] = breach.weight * breach.upper
            least[rows] = RESERVES.min_growth_if_undecided * reserves_mw[rows]
    wanted = _growth(lesson) * excess
    # One bad corner needs samples and not room. So a reserve at most doubles, if not small.
    typical = np.median(reserves_mw[reserves_mw > 0]) if reserves_mw.any() else 0.0
    most = np.where(
        reserves_mw > 0, np.maximum(reserves_mw, typical), RESERVES.first_growth * wanted
    )
    most = np.maximum(most, lesson.sure_growth * excess)
    growth = (wanted > 0) * np.clip(wanted, least, most + 2 * reach)
    return np.minimum(np.maximum(reserves_mw + growth, lesson.least_mw), lesson.widest_mw)
