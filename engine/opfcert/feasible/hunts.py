"""Hunts for the narrow peaks of one limit's excess, which the usual climbs step over.

A network with many inputs has such peaks where a rare set of its ReLUs is on. No sample tames them,
so the proofs find a new one in each round, and the reserves grow wide.
"""

from dataclasses import dataclass

import numpy as np

from opfcert.learning.tuning import HUNTS
from opfcert.networks.attack import CAREFUL, attack
from opfcert.networks.predictor import Predictor
from opfcert.power.dc.limits import Limits
from opfcert.power.domain import Domain


def worth_hunting(limits: Limits, reserves_mw: np.ndarray) -> bool:
    return bool(reserves_mw.max() > HUNTS.min_reserve * limits.grid.gen_range.mean())


@dataclass(frozen=True)
class Hunter:
    predictor: Predictor
    domain: Domain
    limits: Limits
    rng: np.random.Generator

    def peaks(self, row: int, count: int) -> np.ndarray:
        """The loads at the highest peaks of one row of `limits`. They repeat if there are few.

        The climbs start at corners that drive the first layer in random directions.
        """
        core = self.predictor.core
        domain = self.domain
        limits = self.limits
        spread = np.linalg.norm(core.weights[0] * domain.width[:, None], axis=0)
        way = self.rng.normal(size=(HUNTS.climbs_per_hunt, len(spread))) / np.maximum(spread, 1e-12)
        corners = np.where(way @ core.weights[0].T > 0, domain.upper, domain.lower)
        aims = np.full(HUNTS.climbs_per_hunt, row)
        climbs = domain.pull_inside(corners), limits.G[aims], -limits.H[aims]
        found, values = attack(self.predictor, domain, *climbs, gait=CAREFUL)
        found = found[np.argsort(-values)]
        phases = np.hstack(core.pre_activations(found)[:-1]) > 0
        distinct = np.sort(np.unique(phases, axis=0, return_index=True)[1])
        return found[np.resize(distinct, count)]

    def summits(self) -> np.ndarray:
        """The highest peak of each limit that no clamp holds: the slack's and the lines'."""
        grid = self.limits.grid
        rows = [grid.slack, grid.n_gen + grid.slack, *range(2 * grid.n_gen, len(self.limits.h))]
        return np.vstack([self.peaks(row, 1) for row in rows])
