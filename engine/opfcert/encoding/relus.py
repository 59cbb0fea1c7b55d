"""The mixed-integer encoding of a ReLU network, (13)-(21).

With s = z - ẑ, the four inequalities of one ReLU read

    (18) s ≥ 0      (17) s ≤ -ẑ_min (1 - b)
    (20) z ≥ 0      (19) z ≤  ẑ_max b

so z and s are a *pair*: both have bounds, and b says which of the two is zero. The Fortuny-Amat
constraints (33)-(36) have the same form, so one `Program` serves both. Stable neurons are
substituted away, and neurons that the objective does not depend on are left out.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from opfcert.encoding.objective import Objective, Polytope, Shift
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.search.program import Affine, Pairs, Program
from opfcert.tuning import Thresholds


@dataclass(frozen=True, eq=False)
class NeuronBounds:
    """Proven ẑ_min and ẑ_max of each hidden layer, and the effort that has gone into them."""

    lower: Sequence[np.ndarray]
    upper: Sequence[np.ndarray]
    effort: int = 0
    passing: Sequence[np.ndarray] = ()  # as the network has it

    @property
    def unstable(self) -> int:
        each = zip_longest(self.lower, self.upper, self.passing, fillvalue=np.False_)
        return sum(int(((low < 0) & (high > 0) & ~passing).sum()) for low, high, passing in each)

    def first(self, depth: int) -> "NeuronBounds":
        return NeuronBounds(self.lower[:depth], self.upper[:depth], 0, self.passing[:depth])


class Encoding:
    """The first `depth` hidden layers, as affine functions of the domain's inputs, which are the
    loads unless it has noise, and of the z of unstable ReLUs."""

    def __init__(
        self, core: Network, domain: Domain, bounds: NeuronBounds, depth: int | None = None
    ):
        depth = len(core.weights) - 1 if depth is None else depth
        layers = list(zip(bounds.lower[:depth], bounds.upper[:depth], strict=True))
        self.domain = domain
        self.n_load = len(domain.lower)
        self.n_inputs = len(domain.inputs.lower)
        undecided = [
            np.flatnonzero((low < 0) & (high > 0) & (core.mirrors[k] < 0) & ~core.passing[k])
            for k, (low, high) in enumerate(layers)
        ]
        size = self.n_inputs + sum(map(len, undecided))
        slope, offset = np.zeros((len(core.biases[0]), size)), core.biases[0]
        slope[:, : self.n_inputs] = domain.on_inputs(core.weights[0].T)
        slopes = [slope[:0]]
        ends = [np.zeros((3, 0))]
        column = self.n_inputs
        for k, ((low, high), unstable) in enumerate(zip(layers, undecided, strict=True)):
            active = np.where(core.passing[k], 0.5, low >= 0)
            mirrored = np.flatnonzero(core.mirrors[k] >= 0)
            slopes.append(slope[unstable])
            ends.append(np.array([offset, low, high])[:, unstable])
            own_slope = slope[mirrored]
            own_offset = offset[mirrored]
            slope, offset = slope * active[:, None], offset * active
            slope[unstable, column + np.arange(len(unstable))] = 1.0
            partners = core.mirrors[k][mirrored]  # relu(ẑ) = ẑ + relu(-ẑ)
            slope[mirrored] = own_slope + slope[partners]
            offset[mirrored] = own_offset + offset[partners]
            column += len(unstable)
            weight = core.weights[k + 1]
            slope, offset = weight.T @ slope, offset @ weight + core.biases[k + 1]
        self.output_slope = slope
        self.output_offset = offset
        self.slope = np.vstack(slopes)
        self.offset, low, high = np.hstack(ends)
        # A bound next to zero would put a huge coefficient in the triangle.
        self.low, self.high = np.minimum(low, -1e-5 * high), np.maximum(high, -1e-5 * low)
        # Rows roof_slope·(p_d, z) ≤ roof_limit, each of which limits the ReLU `roof_of` from above.
        self.roof_slope = np.zeros((0, size))
        self.roof_limit = np.zeros(0)
        self.roof_of = np.zeros(0, dtype=int)
        self._rows = domain.inputs.rows
        self._free = np.zeros((2, 0))  # the ends of the inputs that are not the domain's

    def _on_inputs(self, slopes: np.ndarray) -> np.ndarray:
        free = np.zeros((*slopes.shape[:-1], self._free.shape[1]))
        return np.concatenate([self.domain.on_inputs(slopes), free], axis=-1)

    @property
    def total_load(self) -> np.ndarray:
        return self._on_inputs(np.ones(self.n_load))

    def in_box(self) -> "Encoding":
        """Without the domain's inequalities, so that its programs are smaller and overestimate."""
        new = copy.copy(self)
        matrix, low, high = self._rows
        new._rows = matrix[:0], low[:0], high[:0]
        return new

    def with_demand(self, output: int, constant: float) -> "Encoding":
        """A copy in which one output also has the sum of the loads, and a constant."""
        new = copy.copy(self)
        new.output_slope = self.output_slope.copy()
        new.output_offset = self.output_offset.copy()
        new.output_slope[output, : self.n_inputs] += self.total_load
        new.output_offset[output] += constant
        return new

    def less(self, shift: Shift) -> "Encoding":
        """A copy in which a shift is taken from the first outputs."""
        new = copy.copy(self)
        n_gen = len(shift.shares)
        new.output_slope = self.output_slope.copy()
        new.output_offset = self.output_offset.copy()
        new.output_slope[:n_gen, : self.n_inputs] -= np.outer(shift.shares, self.total_load)
        new.output_offset[:n_gen] += shift.shares * shift.total_mw
        return new

    def with_input(self, low: float, high: float) -> "Encoding":
        """A copy with one more input, which is no load and which nothing depends on yet."""
        new = copy.copy(self)
        at = self.n_inputs
        for name in ("slope", "output_slope", "roof_slope"):
            setattr(new, name, np.insert(getattr(self, name), at, 0.0, axis=1))
        new._free = np.append(self._free, [[low], [high]], axis=1)
        new.n_inputs += 1
        return new

    def _needed(self, cost: np.ndarray) -> np.ndarray:
        """The unstable ReLUs on which an objective depends."""
        needed = cost[self.n_inputs :] != 0
        feeds = self.slope[:, self.n_inputs :] != 0
        needed[self.roof_of] = True
        while not np.array_equal(more := needed | feeds[needed].any(axis=0), needed):
            needed = more
        return np.flatnonzero(needed)

    def whole(self) -> tuple[Program, Affine]:
        """A program with no cost, and the outputs and the loads as functions of its variables."""
        n = self.n_inputs
        every = copy.copy(self)
        every.output_slope = np.abs(self.output_slope)  # so that no variable cancels out
        every.output_slope[:, :n] = 1.0
        program = every.program(Objective(np.ones(len(self.output_offset)), np.zeros(self.n_load)))
        kept = np.append(np.arange(n), n + self._needed(every.output_slope.sum(axis=0)))
        loads = np.pad(self.domain.on_inputs(np.eye(self.n_load)), ((0, 0), (0, len(kept) - n)))
        slopes = np.vstack([self.output_slope[:, kept], loads])
        forms = Affine(slopes, np.append(self.output_offset, np.zeros(self.n_load)))
        return replace(program, cost=np.zeros(len(kept)), constant=0.0), forms

    def program(self, objective: Objective) -> Program:
        """Its variables are the inputs, the z of the ReLUs, and the objective's extra ones."""
        n = self.n_inputs
        domain = self.domain.inputs
        on_inputs = self._on_inputs
        lower, upper = np.hstack([[domain.lower, domain.upper], self._free])
        side = objective.polytope or Polytope(np.zeros((0, self.n_load)), np.zeros(0), np.zeros(0))
        on_loads, on_extras = np.split(side.matrix, [self.n_load], axis=1)
        cost = objective.on_outputs @ self.output_slope
        cost[:n] += on_inputs(objective.on_loads + np.zeros(self.n_load))
        relus = self._needed(cost)
        m = len(relus)
        extras = len(side.lo)
        cost = np.concatenate([cost[:n], cost[n + relus], objective.on_extras])
        offset = self.offset[relus]
        low = self.low[relus]
        high = self.high[relus]

        z = np.eye(m, len(cost), n)
        s = z.copy()  # z - ẑ, up to the constant `offset`
        s[:, : n + m] -= self.slope[relus][:, np.append(np.arange(n), n + relus)]
        side_rows = np.hstack([on_inputs(on_loads), np.zeros((len(on_loads), m)), on_extras])
        extra, side_row = side.pairs.T
        # Both sides of each pair: the ReLUs, and then the pairs of the objective's polytope.
        variables = np.vstack([z, np.arange(len(cost)) == n + m + extra[:, None]])
        rows = np.vstack([s, side_rows[side_row]])
        row_ends = np.append(offset, side.row_lo[side_row])
        variable_range = np.append(high, side.hi[extra])
        row_range = np.append(-low, (side.row_hi - side.row_lo)[side_row])
        triangles = variables / variable_range[:, None] + rows / row_range[:, None]
        corner = row_ends / row_range
        cuts, cut_lo, cut_hi = self._rows
        cuts = np.pad(cuts, ((0, 0), (0, len(cost) - cuts.shape[1])))
        roofs = np.pad(
            self.roof_slope[:, np.append(np.arange(n), n + relus)], ((0, 0), (0, extras))
        )
        matrix = np.vstack([s, triangles, side_rows, cuts, roofs])
        row_lo = [offset, corner, side.row_lo, cut_lo, np.full(len(roofs), -np.inf)]
        row_hi = [offset - low, 1 + corner, side.row_hi, cut_hi, self.roof_limit]
        roof_rows = np.arange(len(matrix) - len(roofs), len(matrix))

        # A load in no constraint just goes to its better end; one is kept so that v is not empty.
        used = matrix[:, :n].any(axis=0) | (np.arange(n) == 0) | (cost[:n] > 0)
        loads = np.flatnonzero(used)
        kept = np.append(loads, np.arange(n, len(cost)))
        constant = objective.constant + objective.on_outputs @ self.output_offset
        first_z = len(loads)
        first_extra = len(loads) + m
        first_s = 0
        first_triangle = m
        first_side_row = m + len(triangles)
        each = np.arange(m)
        pairs = Pairs(
            variable=np.append(first_z + each, first_extra + extra),
            row=np.append(first_s + each, first_side_row + side_row),
            triangle=first_triangle + np.arange(len(triangles)),
            is_relu=np.arange(m + len(extra)) < m,
        )
        return Program(
            matrix=matrix[:, kept],
            lo=np.concatenate([lower[loads], np.zeros(m), side.lo, *row_lo]),
            hi=np.concatenate([upper[loads], high, side.hi, *row_hi]),
            cost=cost[kept],
            constant=float(constant + cost[:n][~used] @ lower[~used]),
            pairs=pairs,
            inputs=loads[loads < len(domain.lower)],
            roofs=np.column_stack([roof_rows, np.searchsorted(relus, self.roof_of)]),
        )


def encodable(domain: Domain, bounds: NeuronBounds, thresholds: Thresholds) -> bool:
    """Whether the programs fit in memory. If not, only the cheap bounds are used."""
    entries = 2 * bounds.unstable * (bounds.unstable + len(domain.lower))
    return entries <= thresholds.network_entries
