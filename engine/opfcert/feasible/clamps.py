"""Lines that a clamp can hold: those that carry one generator's output and nothing else."""

import numpy as np

from opfcert.power.dc.limits import Limits

NOTHING = 1e-9  # MW of flow for each MW, which is only the rounding of a PTDF


def ceilings_mw(limits: Limits, reserves_mw: np.ndarray) -> np.ndarray:
    """The most that each generator may make if such lines keep their reserves, or else infinity."""
    grid = limits.grid
    lines = slice(2 * grid.n_gen, None)
    on_slack = limits.G[lines, grid.slack]  # it takes up the balance, by (12)
    G = limits.G[lines] - on_slack[:, None]
    H = limits.H[lines] - on_slack[:, None]
    room = (limits.h - reserves_mw)[lines] - on_slack * grid.shunt_mw.sum()
    alone = ((np.abs(G) > NOTHING).sum(axis=1) == 1) & (np.abs(H) <= NOTHING).all(axis=1)
    holds = alone[:, None] & (G > NOTHING)
    each = np.divide(room[:, None], G, out=np.full(G.shape, np.inf), where=holds)
    return np.asarray(each.min(axis=0, initial=np.inf))
