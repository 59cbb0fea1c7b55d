"""The few loads that drive a worst case: each is put back in turn, and the metric is replayed."""

from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.tolerances import GATE
from opfcert.verify.question import Question

SHOWN = 3
SMALL_STEP = 0.01  # of the way back. It ranks the loads that each end the violation alone.


def usual_loads(question: Question, load_mw: np.ndarray) -> np.ndarray:
    """The centre of the domain. With load noise, it is that at the witness's own common factor."""
    domain = question.cache.domain
    noise = domain.noise
    if noise is None:
        return domain.centre
    return np.where(noise.bound, noise.common_factor(load_mw) * noise.base, domain.centre)


def value_with(question: Question, load_mw: np.ndarray, load: int, mw: float) -> float:
    """The metric, if one load has this value."""
    moved = np.where(np.arange(len(load_mw)) == load, mw, load_mw)
    return float(question.at_samples(moved[None], None)[0])


def drivers_of(
    question: Question, load_mw: np.ndarray, clock: Clock
) -> list[dict[str, Any]] | None:
    """Those that take most off the metric. None if that is 0, or needs an optimum."""
    if question.needs_optimum or clock.expired:
        return None
    usual = usual_loads(question, load_mw)
    count = question.grid.n_load
    ways = np.eye(count, len(load_mw)) * (usual - load_mw)
    worst, *after = question.at_samples(load_mw + np.vstack([0 * load_mw, ways]), None)
    if not worst > GATE:
        return None
    nearby = question.at_samples(load_mw + SMALL_STEP * ways, None)
    return [
        {
            "bus": question.grid.load_bus_numbers[k],
            "usual_mw": float(usual[k]),
            "witness_mw": float(load_mw[k]),
            "left": float(after[k]),
        }
        for k in np.lexsort((nearby, after))[:SHOWN]
        if after[k] < worst - GATE
    ]
