"""The mixed-integer encoding of a ReLU network, (13)-(21).

With s = z - ẑ, the four inequalities of one ReLU read

    (18) s ≥ 0      (17) s ≤ -ẑ_min (1 - b)
    (20) z ≥ 0      (19) z ≤  ẑ_max b

so z and s are a *pair*: both have bounds, and b says which of the two is zero. The Fortuny-Amat
constraints (33)-(36) have the same form, so one `Program` serves both. Stable neurons are
substituted away, and neurons that the objective does not depend on are left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opfcert.learning.network import Network
from opfcert.power.domain import Domain
from opfcert.search.program import Pairs, Program
from opfcert.verify.objective import Objective, Polytope

MAX_ENTRIES = 15_000_000  # of a program's matrix


@dataclass(frozen=True, eq=False)
class NeuronBounds:
    """Proven ẑ_min and ẑ_max of each hidden layer, and the effort that has gone into them."""

    lower: Sequence[np.ndarray]
    upper: Sequence[np.ndarray]
    effort: int = 0

    @property
    def unstable(self) -> int:
        pairs = zip(self.lower, self.upper, strict=True)
        return sum(int(((low < 0) & (high > 0)).sum()) for low, high in pairs)


class Encoding:
    """The first `depth` hidden layers, as affine functions of (p_d, z of unstable ReLUs)."""

    def __init__(
        self, core: Network, domain: Domain, bounds: NeuronBounds, depth: int | None = None
    ):
        depth = len(core.weights) - 1 if depth is None else depth
        layers = list(zip(bounds.lower[:depth], bounds.upper[:depth], strict=True))
        self.domain, self.n_load = domain, len(domain.lower)
        size = self.n_load + sum(int(((low < 0) & (high > 0)).sum()) for low, high in layers)
        slope, offset = np.zeros((len(core.biases[0]), size)), core.biases[0]
        slope[:, : self.n_load] = core.weights[0].T
        slopes, ends, column = [slope[:0]], [np.zeros((3, 0))], self.n_load
        for k, (low, high) in enumerate(layers):
            unstable, active = np.flatnonzero((low < 0) & (high > 0)), low >= 0
            slopes.append(slope[unstable])
            ends.append(np.array([offset, low, high])[:, unstable])
            slope, offset = slope * active[:, None], offset * active
            slope[unstable, column + np.arange(len(unstable))] = 1.0
            column += len(unstable)
            weight = core.weights[k + 1]
            slope, offset = weight.T @ slope, offset @ weight + core.biases[k + 1]
        self.output_slope, self.output_offset = slope, offset
        self.slope = np.vstack(slopes)
        self.offset, low, high = np.hstack(ends)
        # A bound next to zero would put a huge coefficient in the triangle.
        self.low, self.high = np.minimum(low, -1e-5 * high), np.maximum(high, -1e-5 * low)

    def _needed(self, cost: np.ndarray) -> np.ndarray:
        """The unstable ReLUs on which an objective depends."""
        needed, feeds = cost[self.n_load :] != 0, self.slope[:, self.n_load :] != 0
        while not np.array_equal(more := needed | feeds[needed].any(axis=0), needed):
            needed = more
        return np.flatnonzero(needed)

    def program(self, objective: Objective) -> Program:
        """Its variables are the loads, the z of the ReLUs, and the objective's extra variables."""
        n, domain = self.n_load, self.domain
        side = objective.polytope or Polytope(np.zeros((0, n)), np.zeros(0), np.zeros(0))
        cost = objective.on_outputs @ self.output_slope
        cost[:n] += objective.on_loads
        relus = self._needed(cost)
        m, extras = len(relus), len(side.lo)
        cost = np.concatenate([cost[:n], cost[n + relus], objective.on_extras])
        offset, low, high = self.offset[relus], self.low[relus], self.high[relus]

        z = np.eye(m, len(cost), n)
        s = z.copy()  # z - ẑ, up to the constant `offset`
        s[:, : n + m] -= self.slope[relus][:, np.append(np.arange(n), n + relus)]
        side_rows, (extra, side_row) = np.insert(side.matrix, [n] * m, 0.0, axis=1), side.pairs.T
        # Both sides of each pair: the ReLUs, and then the pairs of the objective's polytope.
        variables = np.vstack([z, np.arange(len(cost)) == n + m + extra[:, None]])
        rows, row_ends = (
            np.vstack([s, side_rows[side_row]]),
            np.append(offset, side.row_lo[side_row]),
        )
        variable_range = np.append(high, side.hi[extra])
        row_range = np.append(-low, (side.row_hi - side.row_lo)[side_row])
        triangles = variables / variable_range[:, None] + rows / row_range[:, None]
        corner = row_ends / row_range
        cuts, cut_lo, cut_hi = domain.rows
        matrix = np.vstack([s, triangles, side_rows, np.pad(cuts, ((0, 0), (0, m + extras)))])
        row_lo = [offset, corner, side.row_lo, cut_lo]
        row_hi = [offset - low, 1 + corner, side.row_hi, cut_hi]

        # A load in no constraint just goes to its better end; one is kept so that v is not empty.
        used = matrix[:, :n].any(axis=0) | (np.arange(n) == 0) | (cost[:n] > 0)
        loads = np.flatnonzero(used)
        kept = np.append(loads, np.arange(n, len(cost)))
        constant = objective.constant + objective.on_outputs @ self.output_offset
        first_z, first_extra = len(loads), len(loads) + m
        first_s, first_triangle, first_side_row = 0, m, m + len(triangles)
        each = np.arange(m)
        pairs = Pairs(
            variable=np.append(first_z + each, first_extra + extra),
            row=np.append(first_s + each, first_side_row + side_row),
            triangle=first_triangle + np.arange(len(triangles)),
            is_relu=np.arange(m + len(extra)) < m,
        )
        return Program(
            matrix=matrix[:, kept],
            lo=np.concatenate([domain.lower[loads], np.zeros(m), side.lo, *row_lo]),
            hi=np.concatenate([domain.upper[loads], high, side.hi, *row_hi]),
            cost=cost[kept],
            constant=float(constant + cost[:n][~used] @ domain.lower[~used]),
            pairs=pairs,
            inputs=loads,
            settle=side.settle,
        )


def encodable(domain: Domain, bounds: NeuronBounds) -> bool:
    """Whether the programs fit in memory. If not, only the cheap bounds are used."""
    return 2 * bounds.unstable * (bounds.unstable + len(domain.lower)) <= MAX_ENTRIES
