"""A domain that holds a table of past loads, and little else.

Loads rise and fall together, so their history fills only a sliver of the box of each bus's least
and largest load. The domain also keeps each principal component within its own past range.
"""

from typing import NamedTuple

import numpy as np

PADDING_MW = 1e-4  # of each face, so that a flat history still leaves a solver some room
FOLDS = 5
RUNS = 50  # of consecutive rows. Neighbours in time are alike, so they are held out together.


class Enclosure(NamedTuple):
    """The loads between `lower` and `upper` with matrix·p_d ≤ limit."""

    matrix: np.ndarray
    limit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def holds(self, load_mw: np.ndarray) -> np.ndarray:
        boxed = (self.lower <= load_mw) & (load_mw <= self.upper)
        return np.asarray(boxed.all(axis=1) & (load_mw @ self.matrix.T <= self.limit).all(axis=1))


def _ranges(values: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    room = margin * np.ptp(values, axis=0)
    return values.min(axis=0) - room, values.max(axis=0) + room


def enclosure(load_mw: np.ndarray, margin: float = 0.0) -> Enclosure:
    """`margin` moves both ends of each range out, by that share of the range.

    The components are those of the standardised loads, or else the small loads would not count.
    """
    lower, upper = _ranges(load_mw, margin)
    lower = np.where(load_mw.min(axis=0) >= 0, np.maximum(lower, 0.0), lower)
    varying = np.ptp(load_mw, axis=0) > 0
    ways = np.zeros((0, len(varying)))
    if varying.sum() > 1:
        moving = load_mw[:, varying]
        components = np.linalg.eigh(np.corrcoef(moving.T))[1].T[::-1] / moving.std(axis=0)
        ways = np.zeros((len(components), len(varying)))
        ways[:, varying] = components / np.abs(components).max(axis=1, keepdims=True)
    least, most = _ranges(load_mw @ ways.T, margin)
    return Enclosure(np.vstack([ways, -ways]), np.append(most, -least) + PADDING_MW, lower, upper)


def held_out_share(load_mw: np.ndarray, margin: float = 0.0) -> float:
    """Hold out each fifth of the rows in turn, and count those in the enclosure of the others."""
    fold = np.arange(len(load_mw)) * min(RUNS, len(load_mw)) // len(load_mw) % FOLDS
    inside = [enclosure(load_mw[fold != k], margin).holds(load_mw[fold == k]) for k in range(FOLDS)]
    return float(np.concatenate(inside).mean())


def history_text(rows: int, name: str, margin: float, share: float) -> str:
    widened = f", with a margin of {100 * margin:g} %" if margin else ""
    return (
        f"around the {rows} loads in {name}{widened} "
        f"(such a domain holds {np.floor(1000 * share) / 10:g} % of held-out rows)"
    )
