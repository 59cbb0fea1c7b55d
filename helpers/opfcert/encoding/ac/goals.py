"""One side of a limit on one cell, as goals for the search.

Its first bound is of first order: the affine part, and the worst remainders of the box. Its program
is of second order. That is exact at the load of the expansion and too high far from it. So where
the program's best load is too high, the cell is cut in two, and one half is expanded around that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.cells import Cell
from opfcert.encoding.ac.second_order import Quadratic, second_order
from opfcert.power import intervals
from opfcert.power.ac.expansion import Forms
from opfcert.power.ac.limits import Sides
from opfcert.power.intervals import Products
from opfcert.search.problem import Goal
from opfcert.search.program import Affine, Program
from opfcert.search.squares import values_at, with_squares
from opfcert.tolerances import FREE_GAP
from opfcert.tuning import AC


class Part(NamedTuple):
    """Some sides' sizes. Of a line, the flow along that of the expansion, or the flow across it."""

    forms: Forms
    affine: np.ndarray  # the range of their affine part


def _forms(cell: Cell, sides: Sides) -> list[Forms]:
    if not sides.is_norm.any():
        return [cell.model.forms(sides.rows)]
    values = cell.model.expansion.at.values
    turn = np.arctan2(sides.across @ values, sides.rows @ values)[:, None]
    along = sides.rows * np.cos(turn) + sides.across * np.sin(turn)
    across = sides.across * np.cos(turn) - sides.rows * np.sin(turn)
    return [cell.model.forms(rows.tocsr()) for rows in (along, across)]


def _first_order(cell: Cell, sides: Sides, parts: list[Part]) -> np.ndarray:
    ranges = [intervals.plus(affine, forms.rest(cell.box)) for forms, affine in parts]
    size = np.hypot(*map(intervals.size, ranges)) if sides.is_norm.any() else ranges[0][1]
    direct = cell.model.of_setpoints(sides.rows, cell.ranges)
    return np.minimum(intervals.outward(size[None])[1], direct) - sides.limit


def first_order(cell: Cell, sides: Sides, ranges: Callable[[Forms], np.ndarray]) -> np.ndarray:
    """A bound on each side of one metric. `ranges` bounds the affine parts of forms."""
    return _first_order(cell, sides, [Part(forms, ranges(forms)) for forms in _forms(cell, sides)])


@dataclass(frozen=True, eq=False)
class _SideOnCell:
    cell: Cell
    side: Sides
    parts: list[Part]

    def _of_a_line(self) -> Quadratic:
        """For any c > 0, √(x² + y²) ≤ (x² + y² + c²) / 2c, and that is exact where the root is c.
        With x = x₀ + Δx, both Δx and y join the local forms."""
        cell, ((along, along_affine), (across, across_affine)) = self.cell, self.parts
        x0 = abs(float(along.slopes[0] @ cell.model.inputs + along.offsets[0]))
        c, change = max(x0, float(self.side.limit[0])), along._replace(offsets=along.offsets - x0)
        more = change.joined(across)
        affine = np.hstack([intervals.plus(along_affine, -x0), across_affine])
        ranges = np.hstack([cell.ranges, intervals.plus(affine, more.rest(cell.box))])
        new = cell.ranges.shape[1] + np.arange(2)
        form = Forms(*(part * x0 / c for part in change))
        return second_order(
            form._replace(offsets=form.offsets + (x0**2 + c**2) / (2 * c)),
            cell.model.local.joined(more),
            cell.model.remainders(cell.ranges),
            np.hstack([cell.affine, affine]),
            ranges,
            Products(new, new, new, intervals.outward(np.full((1, 2), 0.5 / c))),
        )

    @cached_property
    def _quadratic(self) -> Quadratic:
        if self.side.is_norm.any():
            return self._of_a_line()
        model, affine, ranges = self.cell.model, self.cell.affine, self.cell.ranges
        return second_order(
            self.parts[0].forms, model.local, model.remainders(ranges), affine, ranges
        )

    @cached_property
    def program(self) -> Program:
        region, (slopes, offset) = self.cell.region, self._quadratic.linear
        forms, weights, ends = self._quadratic.squares()
        linear = region.maximising(Affine(slopes, offset - self.side.limit))
        return with_squares(linear, region.on_variables(forms), weights, ends)

    def _halves(self, way: Affine, load: np.ndarray, clock: Clock) -> Iterator[Goal]:
        """The cut lies midway between the load of the expansion, where `way` is 0, and this one."""
        cell, region = self.cell, self.cell.region
        if (ends := region.ranges(way, clock)) is None:
            return
        (low,), (high,) = ends
        (value,) = way.slopes @ cell.model.predictor.inputs(load) + way.offsets
        room = AC.least_half * (high - low)
        middle = np.clip(value / 2, low + room, high - room)
        for first, last, moved in ((low, middle, value < middle), (middle, high, value >= middle)):
            expanded = cell.around(load) if moved else cell
            if (half := expanded.within(region.cut(way, first, last), clock)) is not None:
                yield from goals_on(half, self.side, clock)

    def sharper(self, program: Program, point: np.ndarray, excess: float) -> Goal | None:
        known, rounding = self.cell.region.known, self._quadratic.rounding
        least_gap = FREE_GAP * max(abs(float(values_at(program, point))), 1.0)
        if 0 < excess <= 2 * rounding and least_gap < 2 * rounding:  # no cut takes that away
            return None
        load = known.domain.pull_inside(known.load_at(program, point))
        way = self._quadratic.way_to_cut(self.cell.model.predictor.inputs(load), excess)
        return way and Goal(np.inf, lambda: program, parts=partial(self._halves, way, load))


def goals_on(cell: Cell, side: Sides, clock: Clock) -> Iterator[Goal]:
    """One goal, or none if the cell is empty."""
    forms, region = _forms(cell, side), cell.region
    parts = [Part(one, ends) for one in forms if (ends := region.ranges(one, clock)) is not None]
    if len(parts) < len(forms):
        return
    (bound,), rest = _first_order(cell, side, parts), forms[0].rest(cell.box)
    if not side.is_norm.any() and np.ptp(rest) < AC.negligible_rest:  # such as a set-point itself
        form = Affine(forms[0].slopes, forms[0].offsets + rest[1] - side.limit)
        yield Goal(bound, partial(region.maximising, form))
    else:
        own = _SideOnCell(cell, side, parts)
        yield Goal(bound, lambda: own.program, sharpen=own.sharper)
