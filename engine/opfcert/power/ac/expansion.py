"""The branch flow model (Baran and Wu, 1989; Farivar and Low, 2013), around some voltages V₀.

Let U = V / V₀ at each bus, and let f and t be the buses of a line. The **local forms** are

    w = |U|² - 1   and the angle φ of U         at each bus,
    1 + d + j s = U_t conj(U_f),   e = d - w_f   on each line.

Up to a constant factor, e + j s is the line's change of flow, less what w_f explains. Every value
of the power flow is linear in those forms and in three kinds of **remainders**:

    w_t - w_f = 2 e + loss      loss = (s² + e²) / (1 + w_f), the branch flow model's current
    φ_t - φ_f = s + turn        turn = atan(s / (1 + d)) - s
    |U| = 1 + w / 2 - sag       sag = w² / (2 (1 + |U|)²)

So one linear solve makes each value an exact linear form in the given values and the remainders.
Conversely, if the remainders that go into that solve are those of the forms that come out, the
result solves the power flow. V₀ itself need not be a solution for any load.

The solve is not trusted. Adding any multiples of the equations to a value leaves it as it is, and
what they fail to cancel goes into the form's `error`, with all rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu, spsolve

from opfcert.chunks import in_chunks
from opfcert.power import intervals
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.newton import Solution, flow_terms, state_at
from opfcert.power.intervals import Products
from opfcert.tolerances import LARGEST_FORM, LEAST_SHARE, ROUNDING


class Forms(NamedTuple):
    """Row k lies within error[k] of slopes[k]·inputs + offsets[k] + on_remainders[k]·remainders."""

    slopes: np.ndarray
    offsets: np.ndarray
    on_remainders: np.ndarray
    error: np.ndarray

    def only(self, rows: np.ndarray | slice) -> "Forms":
        return Forms(*(part[rows] for part in self))

    def joined(self, *more: "Forms") -> "Forms":
        return Forms(*map(np.concatenate, zip(self, *more, strict=True)))

    def minus(self, other: "Forms") -> "Forms":
        return Forms(
            self.slopes - other.slopes,
            self.offsets - other.offsets,
            self.on_remainders - other.on_remainders,
            self.error + other.error,
        )

    def rest(self, remainders: np.ndarray) -> np.ndarray:
        """The range of all that is not affine in the inputs."""
        moved = intervals.mapped(self.on_remainders, remainders)
        return intervals.plus(moved, intervals.OUTWARD * self.error)


class Layout(NamedTuple):
    """Where each kind stands among the local forms."""

    w: np.ndarray
    angle: np.ndarray
    s: np.ndarray
    e: np.ndarray
    d: np.ndarray


class Slopes(NamedTuple):
    """The derivative of remainder[k] by the local form[k] lies in ends[:, k]. All others are 0."""

    remainder: np.ndarray
    form: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True, eq=False)
class Expansion:
    """Its forms hold while no given value is larger than `largest`, and `admits` the local forms.

    Its columns are w, φ, 1, the given values, and the remainders loss, turn and sag.
    """

    equations: Equations
    at: Solution
    largest: np.ndarray

    @cached_property
    def layout(self) -> Layout:
        grid = self.equations.grid
        stops = np.cumsum([grid.n_bus] * 2 + [grid.n_line] * 3)
        return Layout(*np.split(np.arange(stops[-1]), stops[:-1]))

    @cached_property
    def _kinds(self) -> list[np.ndarray]:
        """Where loss, turn and sag stand among the remainders."""
        n, m = self.equations.grid.n_bus, self.equations.grid.n_line
        return np.split(np.arange(2 * m + n), [m, 2 * m])

    @cached_property
    def _columns(self) -> list[sparse.csr_array]:
        n, m = self.equations.grid.n_bus, self.equations.grid.n_line
        stops = np.cumsum([0, n, n, 1, len(self.largest), m, m, n])
        every = sparse.eye_array(stops[-1], format="csr")
        return [every[stops[k] : stops[k + 1]] for k in range(len(stops) - 1)]

    @cached_property
    def _local(self) -> list[sparse.csr_array]:
        w, angle, _, _, loss, turn, _ = self._columns
        grid = self.equations.grid
        e = (-grid.matrices.incidence @ w - loss) / 2
        return [w, angle, -grid.matrices.incidence @ angle - turn, e, e + w[grid.line_from]]

    @cached_property
    def _values(self) -> tuple[sparse.csr_array, np.ndarray]:
        """A row for each, and the most that the terms which went into it add up to."""
        equations = self.equations
        magnitude = self.at.magnitude
        scaled = sparse.diags_array
        w, angle, one, given, _, _, sag = self._columns
        _, _, s, _, d = self._local
        own, mutual = flow_terms(equations, magnitude, self.at.angle)
        ones = one[np.zeros(len(magnitude), int)]
        near = equations.ends.near
        turned = sparse.vstack([d - 1j * s, d + 1j * s], "csr") + ones[near]
        flows = scaled(own) @ (ones + w)[near] + scaled(mutual) @ turned
        voltages = scaled(magnitude**2) @ (ones + w), scaled(magnitude) @ (ones + w / 2 - sag)
        angles = scaled(self.at.angle) @ ones + angle
        # `own` is itself a sum, of which the tap's ratio times `mutual` bounds one term.
        tap = np.tile(equations.circuit.tap, 2)
        spread = (tap + 1 / tap) * magnitude[near] / magnitude[equations.ends.far]
        sizes = [*[np.abs(own) + (1 + spread) * np.abs(mutual)] * 2, magnitude**2, magnitude]
        sizes.append(1 + np.abs(self.at.angle))
        rows = sparse.vstack([flows.real, flows.imag, *voltages, angles, given], "csr")
        return rows, np.append(LARGEST_FORM * np.concatenate(sizes), self.largest)

    @cached_property
    def _system(self) -> tuple[sparse.csr_array, np.ndarray]:
        rows, sizes = self._values
        reference = self._columns[1][[self.equations.reference]]
        system = sparse.vstack([self.equations.rows @ rows, reference], "csr")
        return system, np.append(abs(self.equations.rows) @ sizes, LARGEST_FORM)

    def _factors(self) -> SuperLU | None:
        """None if the system is singular. The forms' errors then say so.

        They are not kept, because SciPy never frees factors that another thread has made.
        """
        try:
            return splu(self._system[0][:, : 2 * self.equations.grid.n_bus].T.tocsc())
        except RuntimeError:
            return None

    def _solved(self, rows: sparse.csr_array, sizes: np.ndarray, factors: SuperLU | None) -> Forms:
        system, system_sizes = self._system
        known = 2 * self.equations.grid.n_bus
        shares = np.zeros((rows.shape[0], known))
        if factors is not None:
            shares = factors.solve(rows[:, :known].toarray().T).T
        left = rows.toarray() - shares @ system
        unknown, one, given, remainders = np.split(
            left, known + np.array([0, 1, 1 + len(self.largest)]), 1
        )
        error = LARGEST_FORM * np.abs(unknown).sum(axis=1)
        return Forms(
            given, one[:, 0], remainders, error + ROUNDING * (sizes + np.abs(shares) @ system_sizes)
        )

    def forms(self, rows: sparse.csr_array) -> Forms:
        """The linear forms of rows·values."""
        values, sizes = self._values
        return self._solved(rows @ values, abs(rows) @ sizes, self._factors())

    def local_forms(self) -> Iterator[Forms]:
        """In chunks, because on a large grid they take seconds and gigabytes."""
        rows = sparse.vstack(self._local, "csr")
        factors = self._factors()
        for chunk in in_chunks(*rows.shape):
            some = rows[chunk]
            yield self._solved(some, np.full(some.shape[0], LARGEST_FORM), factors)

    def centred(self, middles: np.ndarray, weights: np.ndarray) -> "Expansion":
        """Around the voltages at which the local forms come nearest to these, by least squares."""
        n = self.equations.grid.n_bus
        free = np.delete(np.arange(2 * n), n + self.equations.reference)
        rows = sparse.vstack(self._local, "csc")[:, free]
        weighted = rows.T @ sparse.diags_array(weights)
        shift = np.zeros(2 * n)
        shift[free] = spsolve((weighted @ rows).tocsc(), weighted @ middles)
        magnitude = self.at.magnitude * np.sqrt(np.maximum(1 + shift[:n], LEAST_SHARE))
        given = self.at.values[-len(self.largest) :]
        at = state_at(self.equations, magnitude, self.at.angle + shift[n:], given)
        return replace(self, at=at)

    def admits(self, ranges: np.ndarray) -> bool:
        """Whether the formulas hold for local forms in these ranges.

        The error of w and φ is at least LARGEST_FORM times what the solve has left of them. So if
        it is less than that, the linear system has exactly one solution, which is in the ranges.
        """
        lowest = ranges[0, np.append(self.layout.w, self.layout.d)].min()
        small = intervals.size(ranges).max() < LARGEST_FORM
        return bool(
            small
            and 1 + lowest > LEAST_SHARE
            and intervals.size(self.remainders(ranges).ranges(ranges)).max() < LARGEST_FORM
        )

    def remainders(self, ranges: np.ndarray) -> Products:
        """The remainders, as products of local forms that lie in these ranges."""
        w, _, s, e, d = self.layout
        grid = self.equations.grid
        loss, turn, sag = self._kinds
        by_w, by_d = (intervals.outward(1 / (1 + ranges[:, k])) for k in (w[grid.line_from], d))
        # atan(x) - x lies between 0 and -x³ / 3.
        cubic = intervals.times(ranges[:, s], np.array([0 * by_d[1], -(by_d[1] ** 3) / 3]))
        return Products.joined(
            Products(loss, s, s, by_w),
            Products(loss, e, e, by_w),
            Products(turn, s, d, -by_d[::-1]),
            Products(turn, s, s, cubic),
            Products(sag, w, w, intervals.outward(0.5 / (1 + np.sqrt(1 + ranges[:, w])) ** 2)),
        )

    def remainder_slopes(self, ranges: np.ndarray) -> Slopes:
        """Their derivatives by the local forms, anywhere in these ranges."""
        w, _, s, e, d = self.layout
        grid = self.equations.grid
        start = w[grid.line_from]
        loss, turn, sag = self._kinds
        by_w, by_d = (intervals.outward(1 / (1 + ranges[:, k])) for k in (start, d))
        s_by_w, e_by_w = (intervals.times(ranges[:, k], by_w) for k in (s, e))
        current = intervals.plus(intervals.squared(s_by_w), intervals.squared(e_by_w))
        # With x = s / (1 + d), the angle atan(x) has the slopes k and -k x.
        x = intervals.times(ranges[:, s], by_d)
        k = intervals.times(by_d, intervals.outward(1 / (1 + intervals.squared(x))))
        by_root = intervals.outward(0.5 / np.sqrt(1 + ranges[:, w]))
        entries = [
            (loss, s, 2 * s_by_w),
            (loss, e, 2 * e_by_w),
            (loss, start, -current[::-1]),
            (turn, s, intervals.plus(k, -1.0)),
            (turn, d, -intervals.times(k, x)[::-1]),
            (sag, w, intervals.plus(-by_root[::-1], 0.5)),
        ]
        return Slopes(*(np.concatenate(part, axis=-1) for part in zip(*entries, strict=True)))

    def ranges_from(self, other: "Expansion", ranges: np.ndarray) -> np.ndarray | None:
        """The ranges of our local forms, over all voltages at which those of the other lie in
        `ranges`."""
        grid = self.equations.grid
        scaled = sparse.diags_array
        size = other.at.magnitude / self.at.magnitude
        turn = other.at.angle - self.at.angle
        across = turn[grid.line_to] - turn[grid.line_from]
        if np.abs(across).max(initial=0.0) > 1:  # an angle might then wrap around
            return None
        every = sparse.eye_array(ranges.shape[1], format="csr")
        w, angle, s, e, d = (every[places] for places in self.layout)
        k = size[grid.line_to] * size[grid.line_from] * np.exp(1j * across)
        start = grid.line_from
        real = scaled(k.real)
        imag = scaled(k.imag)
        rows = [
            scaled(size**2) @ w,
            angle,
            real @ s + imag @ d,
            real @ e - imag @ s + scaled(k.real - size[start] ** 2) @ w[start],
            real @ d - imag @ s,
        ]
        offsets = np.concatenate([size**2 - 1, turn, k.imag, k.real - size[start] ** 2, k.real - 1])
        rounding = intervals.OUTWARD * ROUNDING * LARGEST_FORM * size.max() ** 2
        return intervals.mapped(sparse.vstack(rows, "csr"), ranges) + offsets + rounding
