"""The metrics of the AC grid. Each is the worst excess over one kind of limit."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.goals import first_order, goals_on
from opfcert.networks.ac_attack import BRIEF, attack_sides
from opfcert.networks.predictor import Predictor
from opfcert.networks.rounding import Rounding
from opfcert.power.ac import limits
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import Sides
from opfcert.power.ac.newton import Solution, slopes_on_given, solve_from
from opfcert.search.problem import Goal, no_program
from opfcert.tolerances import GATE
from opfcert.tuning import AC
from opfcert.verify.ac.cache import AcCache
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.metrics.angle import NO_ANGLE_LIMITS
from opfcert.verify.question import Allowance, Question, Witness

UNSOLVED = "no solution found"


class AcViolation(Question):
    cache: AcCache
    least = 0.0
    side_names: ClassVar[tuple[str, str]] = "upper limit", "lower limit"
    sides_of: ClassVar[Callable[[Equations], Sides]]

    @cached_property
    def sides(self) -> Sides:
        return type(self).sides_of(self.cache.predictor.equations)

    @property
    def elements(self) -> np.ndarray:
        return np.unique(self.sides.element)

    @property
    def first_samples(self) -> int:
        return min(1 + AC.first_bus_samples // self.grid.n_bus, super().first_samples)

    def _of(self, elements: np.ndarray) -> Sides:
        return self.sides.only(np.flatnonzero(np.isin(self.sides.element, elements)))

    def each_at(
        self, predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
    ) -> list[Witness]:
        solution = self.cache.power_flow(load_mw)
        if not solution.found:
            return [Witness(0.0, load_mw, UNSOLVED)] * len(elements)
        sides = self.sides
        worst = {}
        excess = sides.excess(solution.values)
        for k in np.argsort(excess):
            element = int(sides.element[k])
            second = int(sides.second[k])
            if excess[k] > 0:
                worst[element] = Witness(
                    float(excess[k]), load_mw, self.side_names[second], element, 1 - 2 * second
                )
        return [worst.get(element, Witness(0.0, load_mw)) for element in elements.tolist()]

    def _effect_of(self, error: np.ndarray) -> float:
        """About the most that these errors of the set-points add, by the tangent at the centre."""
        predictor = self.cache.predictor
        sides = self.sides
        solution = predictor.power_flow(self.cache.domain.centre[None])
        if not len(sides.limit) or not solution.found.all():
            return 0.0
        nearest = np.argsort(-sides.excess(solution.values)[0])[: AC.climbed_sides]
        at = solution.at(np.zeros(len(nearest), int))
        slopes = slopes_on_given(predictor.equations, at, sides.only(nearest).slopes(at.values))
        return float((np.abs(slopes[:, -len(error) :]) @ error).max())

    def allowance(self, rounding: Rounding, clock: Clock) -> Allowance:
        """The cells carry the rounding through the power flow. That leaves the limits on the
        set-points themselves, and each of those moves in unless it holds in any case."""
        sides = self.sides
        direct = self.cache.predictor.equations.takes_only_setpoints(sides.rows)
        on_setpoints = sides.rows[:, -len(rounding.error) :]
        ends = np.nan_to_num([rounding.low, rounding.high])
        beyond = (
            on_setpoints.maximum(0) @ ends[1] + on_setpoints.minimum(0) @ ends[0]
        ) - sides.limit
        reach = direct * (abs(on_setpoints) @ rounding.error)
        held = (reach > 0) & (beyond <= GATE)
        strict = copy.copy(self)
        strict.sides = replace(sides, limit=sides.limit - reach * ~held)
        floor = float(beyond[held].max(initial=0.0))
        return Allowance(strict, self._effect_of(rounding.error), floor=floor, size_is_proven=False)

    def without_rounding(self, clock: Clock) -> Question:
        cache = self.cache
        exact = AcCache(replace(cache.predictor, drift=0.0), cache.active, cache.engine)
        exact.prove_existence(cache.thresholds.parts, clock)
        return type(self)(exact, self.settings)

    def at_samples(self, load_mw: np.ndarray, optimal: np.ndarray | None) -> np.ndarray:
        solution = self.cache.at_samples(load_mw)
        worst = self.sides.excess(solution.values).max(axis=1, initial=0.0)
        return np.where(solution.found, worst, np.nan)

    def cheap_bounds(self, elements: np.ndarray) -> np.ndarray:
        cells = self.cache.cells
        if cells is None:
            return np.full(len(elements), np.inf)
        most = np.zeros(1 + elements.max())
        sides = self._of(elements)
        for cell in cells:
            np.maximum.at(most, sides.element, first_order(cell, sides, cell.region.cheap_ranges))
        return most[elements]

    def goals(self, elements: np.ndarray, clock: Clock) -> Iterator[Goal]:
        cells = self.cache.cells
        if cells is None:
            yield Goal(np.inf, no_program, searchable=False)
        if cells is None or not len(elements):
            return
        sides = self._of(elements)
        for cell in cells:
            for k, bound in enumerate(first_order(cell, sides, cell.region.cheap_ranges)):
                yield Goal(
                    bound, no_program, parts=partial(goals_on, cell, sides.only(np.array([k])))
                )

    def climb(self, elements: np.ndarray, starts: np.ndarray, clock: Clock) -> np.ndarray:
        """Climb toward the sides that these loads, and those of the proof of existence, come
        nearest."""
        cache = self.cache
        sides = self._of(elements)
        count = min(cache.thresholds.climbed_sides, AC.climbed_sides, len(sides.limit))
        if not count:
            return starts[0]
        starts = np.vstack([starts[: AC.starts], *cache.far_out[: AC.starts]])
        solutions = cache.power_flow(starts)
        excess = np.nan_to_num(sides.excess(solutions.values), nan=-np.inf)
        if clock.expired:  # on a large grid, those power flows alone take seconds
            return starts[excess.max(axis=1).argmax()]
        nearest = np.argsort(-excess.max(axis=0))[:count]
        best = np.argsort(-excess[:, nearest], axis=0)[: AC.climbs]
        aims = sides.only(np.tile(nearest, len(best)))
        rows = best.ravel()
        if cache.unsolved is not None:
            return self._toward_collapse(starts[rows], solutions.at(rows), aims, clock)
        loads, values = attack_sides(
            cache.predictor, cache.domain, starts[rows], aims, BRIEF, clock, cache.power_flow
        )
        return loads[values.argmax()]

    def _toward_collapse(
        self, starts: np.ndarray, solutions: Solution, aims: Sides, clock: Clock
    ) -> np.ndarray:
        """Following a load from the idle grid is dear near collapse. So these climbs take plain
        Newton steps, and only the loads where they end are followed."""
        predictor = self.cache.predictor

        def quickly(loads: np.ndarray) -> Solution:
            return solve_from(predictor.equations, predictor.given(loads), solutions)

        ends = attack_sides(predictor, self.cache.domain, starts, aims, BRIEF, clock, quickly)[0]
        values = np.vstack([solutions.values, self.cache.power_flow(ends).values])
        worst = np.nan_to_num(aims.excess(values), nan=-np.inf).max(axis=1)
        return np.vstack([starts, ends])[worst.argmax()]

    def is_feasible(self, load_mw: np.ndarray, clock: Clock) -> None:
        """It is never known, because that would take a global optimum."""

    def is_feasible_with(self, load_mw: np.ndarray, room_mw: float) -> None:
        """It is never known."""

    def notes(self, found: Guarantee) -> list[str]:
        return []

    def obstacles(self) -> list[str]:
        return ["rounding errors are as large as the gap"]


class GeneratorViolation(AcViolation):
    metric = "gen"
    symbol = "ν_g"
    unit = "MW"
    sides_of = limits.gen_sides


class ReactiveViolation(AcViolation):
    metric = "reactive"
    symbol = "ν_reactive"
    unit = "Mvar"
    sides_of = limits.reactive_sides

    def name(self, element: int) -> str:
        (bus,) = self.buses(element)
        several = (self.grid.gen_bus == bus).sum() > 1
        return f"{'generators' if several else 'generator'} at bus {self.grid.bus_number[bus]}"

    def buses(self, element: int) -> list[int]:
        return [int(self.cache.predictor.equations.held[element])]


class VoltageViolation(AcViolation):
    metric = "voltage"
    symbol = "ν_voltage"
    unit = "%"
    sides_of = limits.voltage_sides

    def name(self, element: int) -> str:
        return f"bus {self.grid.bus_number[element]}"

    def buses(self, element: int) -> list[int]:
        return [element]


class _OfLines(AcViolation):
    def name(self, element: int) -> str:
        return self.grid.line_name(element)

    def buses(self, element: int) -> list[int]:
        return [int(self.grid.line_from[element]), int(self.grid.line_to[element])]


class LineViolation(_OfLines):
    metric = "line"
    symbol = "ν_line"
    unit = "MVA"
    sides_of = limits.line_sides
    side_names = "at its start", "at its end"


class AngleViolation(_OfLines):
    metric = "angle"
    symbol = "ν_angle"
    unit = "°"
    sides_of = limits.angle_sides

    def notes(self, found: Guarantee) -> list[str]:
        return [] if len(self.elements) else [NO_ANGLE_LIMITS]


_KINDS = GeneratorViolation, ReactiveViolation, VoltageViolation, LineViolation, AngleViolation
AC_METRICS: dict[str, type[AcViolation]] = {kind.metric: kind for kind in _KINDS}
