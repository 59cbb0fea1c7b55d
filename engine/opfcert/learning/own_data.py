"""A user's own loads among the samples, and their own dispatches in the place of the optimum."""

from dataclasses import dataclass, replace

import numpy as np

from opfcert.power.dc.samples import Dataset

OWN_SHARE = 0.5  # of the training samples
ROUNDING_MW = 1e-2  # a dispatch that is this near the optimum was meant to be it
DISTANCES_AT_ONCE = 10_000_000


def mixed(ours: Dataset, theirs: Dataset, departures: np.ndarray) -> Dataset:
    """Their rows are half of the training samples, and all of the test samples."""
    trained = np.resize(np.arange(theirs.train.stop), int(OWN_SHARE * ours.train.stop))
    kept = slice(ours.train.stop - len(trained))
    tested = theirs.test
    labels = theirs.dispatch[tested] + departures[tested]
    return replace(
        ours,
        load_mw=np.vstack([ours.load_mw[kept], theirs.load_mw[trained], theirs.load_mw[tested]]),
        dispatch=np.vstack([ours.dispatch[kept], theirs.dispatch[trained], labels]),
        infeasible=ours.infeasible + theirs.infeasible,
        n_train=ours.train.stop,
    )


@dataclass(frozen=True, eq=False)
class Departures:
    """How far the user's dispatch lies from the optimum, at each of their loads.

    Any other load takes that of the nearest one. Or else the samples would pull against their rows.
    """

    load_mw: np.ndarray
    by_mw: np.ndarray

    def at(self, load_mw: np.ndarray) -> np.ndarray:
        if np.abs(self.by_mw).max() < ROUNDING_MW:
            return np.zeros((len(load_mw), self.by_mw.shape[1]))
        centre = self.load_mw.mean(axis=0)
        theirs = self.load_mw - centre
        halves = np.square(theirs).sum(axis=1) / 2
        blocks = np.array_split(
            load_mw - centre, 1 + len(load_mw) * len(theirs) // DISTANCES_AT_ONCE
        )
        return self.by_mw[np.concatenate([(halves - b @ theirs.T).argmin(axis=1) for b in blocks])]
