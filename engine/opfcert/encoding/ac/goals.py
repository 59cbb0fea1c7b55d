"""One side of a limit on one cell, as goals for the search.

Its first bound is of first order: the affine part, and the worst remainders of the box. Its program
is of second order. That is exact at the load of the expansion and too high far from it. So where
the program's best load is too high, the cell is cut in two, and one half is expanded around that.
The halves also get closer factors, which would be too dear for the many goals that close at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.cells import Cell
from opfcert.encoding.ac.second_order import Inputs, Quadratic, second_order
from opfcert.power import intervals
from opfcert.power.ac.expansion import Forms
from opfcert.power.ac.limits import Sides
from opfcert.power.intervals import Products
from opfcert.search.problem import Goal
from opfcert.search.program import Affine, Program
from opfcert.search.squares import values_at, with_squares
from opfcert.tolerances import FREE_GAP, ROUNDING
from opfcert.tuning import AC


class Part(NamedTuple):
    """Some sides' sizes. A line has two parts: the flow along that of the expansion, and the flow
    across it. If its limit is a current, that limit in MVA is a third."""

    forms: Forms
    affine: np.ndarray  # the range of their affine part


def _forms(cell: Cell, sides: Sides) -> list[Forms]:
    if not sides.is_norm.any():
        return [cell.model.forms(sides.rows)]
    values = cell.model.expansion.at.values
    turn = np.arctan2(sides.across @ values, sides.rows @ values)[:, None]
    along = sides.rows * np.cos(turn) + sides.across * np.sin(turn)
    across = sides.across * np.cos(turn) - sides.rows * np.sin(turn)
    limits = [sides.voltage * sides.limit[:, None]] if sides.is_current.any() else []
    return [cell.model.forms(rows.tocsr()) for rows in (along, across, *limits)]


def _ways(sides: Sides, parts: list[Part]) -> list[list[Part]]:
    """A line may carry its flow the other way too. Each way covers the flows along it."""
    if not sides.is_norm.any():
        return [parts]
    ((slopes, offsets, on_remainders, error), affine), *others = parts
    return [parts, [Part(Forms(-slopes, -offsets, -on_remainders, error), -affine[::-1]), *others]]


def _ranges(cell: Cell, part: Part) -> np.ndarray:
    return intervals.plus(part.affine, part.forms.rest(cell.box))


def _least_limits(cell: Cell, sides: Sides, parts: list[Part]) -> np.ndarray:
    if not sides.is_current.any():
        return sides.limit
    return np.maximum(
        _ranges(cell, parts[2])[0], cell.lowest_voltage * sides.limit * (1 - ROUNDING)
    )


def _first_order(cell: Cell, sides: Sides, parts: list[Part]) -> np.ndarray:
    size = _ranges(cell, parts[0])[1]
    if sides.is_norm.any():
        size = np.hypot(size, intervals.size(_ranges(cell, parts[1]))) * (size >= 0)
    direct = cell.model.of_setpoints(sides.rows, cell.ranges)
    most = np.minimum(intervals.outward(size[None])[1], direct)
    return most - _least_limits(cell, sides, parts)


def first_order(cell: Cell, sides: Sides, ranges: Callable[[Forms], np.ndarray]) -> np.ndarray:
    """A bound on each side of one metric. `ranges` bounds the affine parts of forms."""
    parts = [Part(forms, ranges(forms)) for forms in _forms(cell, sides)]
    return np.max([_first_order(cell, sides, way) for way in _ways(sides, parts)], axis=0)


@dataclass(frozen=True, eq=False)
class _SideOnCell:
    cell: Cell
    side: Sides
    parts: list[Part]
    inputs: Inputs | None

    def _of_a_line(self) -> Quadratic:
        """For x ≥ 0, the flow √(x² + y²) is x + y² / (flow + x). So y joins the local forms.
        Only flows above the rating count, and those make the divisor large."""
        cell = self.cell
        (along, across, *current) = self.parts
        (rating,) = _least_limits(cell, self.side, self.parts)
        x, y = _ranges(cell, along), _ranges(cell, across)
        least_x = max(x[0, 0], np.sqrt(max(rating**2 * (1 - ROUNDING) - np.max(y**2), 0.0)))
        most = np.hypot(intervals.size(x), intervals.size(y))[0] + rating
        factor = intervals.outward(1 / np.array([[rating + least_x], [2 * most]]))
        new = np.array([cell.ranges.shape[1]])
        return second_order(
            along.forms.minus(current[0].forms) if current else along.forms,
            cell.model.local.joined(across.forms),
            cell.model.remainders(cell.ranges),
            np.hstack([cell.affine, across.affine]),
            np.hstack([cell.ranges, y]),
            Products(new, new, new, factor),
            self.inputs,
        )

    @cached_property
    def _quadratic(self) -> Quadratic:
        if self.side.is_norm.any():
            return self._of_a_line()
        model = self.cell.model
        affine = self.cell.affine
        ranges = self.cell.ranges
        remainders = model.remainders(ranges)
        return second_order(
            self.parts[0].forms, model.local, remainders, affine, ranges, inputs=self.inputs
        )

    @cached_property
    def program(self) -> Program:
        region = self.cell.region
        slopes, offset = self._quadratic.linear
        forms, weights, ends = self._quadratic.squares()
        limit = np.where(self.side.is_current, 0.0, self.side.limit)  # that one is in the forms
        linear = region.maximising(Affine(slopes, offset - limit))
        return with_squares(linear, region.on_variables(forms), weights, ends)

    def _halves(self, way: Affine, load: np.ndarray, clock: Clock) -> Iterator[Goal]:
        """The cut lies midway between the load of the expansion, where `way` is 0, and this one."""
        cell = self.cell
        region = self.cell.region
        ends = region.ranges(way, clock)
        if ends is None:
            return
        (low,), (high,) = ends
        (value,) = way.slopes @ cell.model.predictor.inputs(load) + way.offsets
        room = AC.least_half * (high - low)
        middle = np.clip(value / 2, low + room, high - room)
        for first, last, moved in ((low, middle, value < middle), (middle, high, value >= middle)):
            expanded = cell.around(load) if moved else cell
            half = expanded.within(region.cut(way, first, last), clock)
            if half is not None:
                yield from goals_on(half, self.side, clock, closely=True)

    def sharper(self, program: Program, point: np.ndarray, excess: float) -> Goal | None:
        known = self.cell.region.known
        rounding = self._quadratic.rounding
        value = float(values_at(program, point))
        predictor = self.cell.model.predictor
        load = known.domain.pull_inside(known.load_at(program, point))
        if excess > 0 and max(excess, FREE_GAP * max(abs(value), 1.0)) <= 2 * rounding:
            (true,) = self.side.excess(predictor.power_flow(load).values)
            if value - true <= 2 * rounding:  # no cut takes that away
                return None
        way = self._quadratic.way_to_cut(predictor.inputs(load), excess)
        return way and Goal(np.inf, lambda: program, parts=partial(self._halves, way, load))


def _goal(cell: Cell, side: Sides, parts: list[Part], inputs: Inputs | None) -> Goal:
    (bound,) = _first_order(cell, side, parts)
    form = parts[0].forms
    rest = form.rest(cell.box)
    if not side.is_norm.any() and np.ptp(rest) < AC.negligible_rest:  # such as a set-point itself
        linear = Affine(form.slopes, form.offsets + rest[1] - side.limit)
        return Goal(bound, partial(cell.region.maximising, linear))
    own = _SideOnCell(cell, side, parts, inputs)
    return Goal(bound, lambda: own.program, sharpen=own.sharper)


def goals_on(cell: Cell, side: Sides, clock: Clock, closely: bool = False) -> Iterator[Goal]:
    """Wherever the side is broken, one of these is at least its excess. An empty cell has none."""
    forms = _forms(cell, side)
    region = cell.region
    parts = [Part(one, ends) for one in forms if (ends := region.ranges(one, clock)) is not None]
    inputs = Inputs(cell.model.sizes, partial(region.ranges, clock=clock)) if closely else None
    if len(parts) == len(forms):
        for way in _ways(side, parts):
            yield _goal(cell, side, way, inputs)
