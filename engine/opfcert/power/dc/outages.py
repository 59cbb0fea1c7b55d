"""What the loss of one line does to the flows on the others, while the dispatch stays as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from opfcert.chunks import IN_CACHE, in_chunks
from opfcert.errors import InputError
from opfcert.power.grid import Grid
from opfcert.tolerances import MAY_SPLIT, NO_OTHER_WAY

MAX_PAIRS = 50_000_000


def _splits(grid: Grid, line: int) -> bool:
    kept = np.arange(grid.n_line) != line
    ends = grid.line_from[kept], grid.line_to[kept]
    links = sparse.coo_array((np.ones(kept.sum()), ends), shape=(grid.n_bus, grid.n_bus))
    return bool(connected_components(links, directed=False)[0] > 1)


def _ratings(grid: Grid, column: str) -> np.ndarray:
    if column == "a":
        return grid.rating
    ratings = grid.later_ratings.get(column, np.zeros(grid.n_line))
    negative = np.flatnonzero(~(ratings >= 0)).tolist()
    if negative:
        line = negative[0]
        raise InputError(
            f"the {grid.line_name(line)} has a RATE_{column.upper()} of {ratings[line]}"
        )
    if not ratings.any():
        raise InputError(
            f"{grid.name} gives no line a RATE_{column.upper()}; use --outage-rating a"
        )
    return np.where(ratings == 0, np.inf, ratings)


@dataclass(frozen=True, eq=False)
class Outages:
    """The lines that may be lost, and where their flows then go.

    Without the line lost[j], line k carries its own flow plus factors[k, j] times that one's.

    Those are the line outage distribution factors. A lost line's own is -1.
    """

    grid: Grid
    lost: np.ndarray
    factors: np.ndarray
    rating: np.ndarray  # after an outage
    splitting: np.ndarray  # the lines that are left out, since their loss splits the grid

    @classmethod
    def of(cls, grid: Grid, rows: Sequence[int] | None = None, rating: str = "a") -> "Outages":
        unknown = sorted(set(rows or ()) - set(grid.listing.line_rows))
        if unknown:
            row = unknown[0]
            raise InputError(
                f"row {row} of the branch table of {grid.name} does not exist, or its line is "
                "left out; rows count from 1"
            )
        lines = np.flatnonzero(
            np.isin(grid.listing.line_rows, grid.listing.line_rows if rows is None else rows)
        )
        if len(lines) * grid.n_line > MAX_PAIRS:
            raise InputError(
                f"{grid.name} has too many lines for all outages at once; "
                f"name at most {MAX_PAIRS // grid.n_line} with --outages"
            )
        # A lost line acts as if it stayed, and carried just a transfer between its own two ends.
        moved = grid.matrices.flows_of(sparse.csc_array(grid.matrices.incidence[lines].T))
        elsewhere = 1 - moved[lines, np.arange(len(lines))]
        splits = np.abs(elsewhere) < MAY_SPLIT
        splits[splits] = [_splits(grid, line) for line in lines[splits].tolist()]
        if rows is not None and splits.any():
            line = lines[splits][0]
            raise InputError(
                f"the loss of the {grid.line_name(line)} (row {grid.listing.line_rows[line]}) "
                "splits the grid; leave it out of --outages"
            )
        singular = lines[~splits & (np.abs(elsewhere) < NO_OTHER_WAY)]
        if len(singular):
            line = singular[0]
            raise InputError(f"without the {grid.line_name(line)}, the reactances cancel")
        if splits.all():
            raise InputError(
                f"the loss of any line splits {grid.name}, so there is no outage to ask for"
            )
        lost = lines[~splits]
        factors = moved[:, ~splits] / elsewhere[~splits]
        factors[lost, np.arange(len(lost))] = -1.0
        return cls(grid, lost, factors, _ratings(grid, rating), lines[splits])

    def flows(self, intact: np.ndarray, lines: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each of these lines' flow after each outage."""
        return intact[lines, None] + self.factors[lines] * intact[self.lost]

    def worst(self, lines: np.ndarray, intact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each way and each of these lines, the highest excess and the outage that gives it."""
        outage = np.zeros((2, len(lines)), int)
        for chunk in in_chunks(len(lines), len(self.lost), IN_CACHE):
            flows = self.flows(intact, lines[chunk])
            outage[:, chunk] = flows.argmax(axis=1), flows.argmin(axis=1)
        forward, backward = intact[lines] + self.factors[lines, outage] * intact[self.lost[outage]]
        return np.array([forward, -backward]) - self.rating[lines], outage

    def excess(self, lines: np.ndarray, most: np.ndarray) -> np.ndarray:
        """A bound for each way, each of these lines, and each outage.

        `most` bounds each line's intact flow, forward and backward.
        """
        forward, backward = most[:, self.lost]
        factors = self.factors[lines]
        excess = np.empty((2, *factors.shape))
        np.maximum(factors * forward, factors * -backward, out=excess[0])
        np.maximum(factors * backward, factors * -forward, out=excess[1])
        excess += (most[:, lines] - self.rating[lines])[..., None]
        return excess

    def grid_without(self, line: int) -> Grid:
        """The grid after an outage, for a picture.

        The line stays in the list, and carries nothing.
        """
        susceptance = self.grid.susceptance * (np.arange(self.grid.n_line) != line)
        return replace(self.grid, susceptance=susceptance, rating=self.rating)
