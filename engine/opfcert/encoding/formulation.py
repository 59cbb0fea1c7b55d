"""One network on one domain as goals for the search.

The ranges of the neurons, of the sigmoids' inputs and of the shortfall decide how tight a program
is. Where many ReLUs are unstable, a goal gives way to those of parts with narrower ranges: first
slices of the common factor of a noise domain, and then each with lifted bounds on those ends.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.bounds import LP
from opfcert.encoding.enclosure import Enclosure, Knots
from opfcert.encoding.known import KnownBounds
from opfcert.encoding.lifted_ends import lifted_output_ends, lifted_shortfall
from opfcert.encoding.objective import Bound, Objective
from opfcert.power.domain import Domain
from opfcert.search.problem import Goal
from opfcert.search.program import Budget, Node, Program, Target

WHOLE, SLICE, FINEST = range(3)


@dataclass(eq=False)
class NetworkFormulation(KnownBounds):
    stage: int = WHOLE
    share_of_domain: float = 1.0
    _parts: list["NetworkFormulation"] | None = None

    def _enclosure(self, objective: Objective, knots: Knots | None) -> Enclosure:
        return Enclosure(self.ends, self._usual_loads, objective, knots or {})

    def program(self, objective: Objective, knots: Knots | None = None) -> Program:
        """With a sigmoid or curved costs, it overestimates the objective between the knots."""
        if self.predictor.tail is None and not objective.on_cost:
            return self.encoding.program(objective)
        return self._enclosure(objective, knots).program(self.encoding)

    def knots_at(self, objective: Objective, load_mw: np.ndarray) -> Knots:
        return self._enclosure(objective, None).exact_at(load_mw)

    def goal(
        self, bound: float, objective: Callable[[], Objective], knots: Knots | None = None
    ) -> Goal:
        """Its program is built from the neuron bounds that we have when the search asks for it.

        Without a sigmoid, only a goal that comes with `knots` can be sharpened.
        """

        def sharpen(program: Program, point: np.ndarray, excess: float) -> Goal | None:
            more = self._enclosure(objective(), knots).closer(self.load_at(program, point), excess)
            return None if more is None else self.goal(bound, objective, more)

        curved = self.predictor.tail is not None or knots is not None
        return Goal(
            float(bound),
            lambda: self.program(objective(), knots),
            sharpen=sharpen if curved else None,
            parts=partial(self._in_parts, objective, knots) if self._has_parts else None,
        )

    def plain_goal(self, bound: float, objective: Callable[[], Objective]) -> Goal:
        """For an objective that is affine on the whole domain. Such goals share their work."""
        return replace(self.goal(bound, objective), handle=objective)

    def rough_goal(
        self,
        bound: float,
        objective: Callable[[], Objective],
        finer: Callable[[Bound], Iterator[Goal]],
    ) -> Goal:
        """A goal that only overestimates. `finer` gets what its search has proven; see `Goal`.
        That must hold on the whole domain, so it has no parts."""
        goal = replace(self.plain_goal(bound, objective), parts=None)
        return replace(goal, refine=lambda value: finer(Bound(objective(), value)))

    @property
    def patience(self) -> float:
        """A part is never tightened again, and the whole need not be once it has parts."""
        return math.inf if self._has_parts else super().patience

    @property
    def _is_sliced(self) -> bool:
        return self.stage == WHOLE and self.domain.noise is not None

    @property
    def _has_parts(self) -> bool:
        hard = self.engine.built_in and self.bounds.unstable > self.thresholds.pairs_before_parts
        return hard and (self._is_sliced or (self.stage < FINEST and bool(self.predictor.tail)))

    def _part(self, domain: Domain, stage: int, share: float) -> "NetworkFormulation":
        """All that we know holds there too."""
        return NetworkFormulation(
            self.predictor,
            domain,
            self.engine,
            self.bounds,
            hulls=self.hulls.copy(),
            _output_ends=self.output_ends,
            stage=stage,
            share_of_domain=share,
        )

    def _slices(self, clock: Clock) -> list["NetworkFormulation"]:
        domains = self.domain.slices(self.thresholds.slices, self._usual_loads)
        parts = [self._part(domain, SLICE, 1 / len(domains)) for domain in domains]
        for part in parts:
            part.bounds = replace(part.bounds, effort=0)
            part.tighten(clock, LP)
        return parts

    def _with_lifted_ends(self, clock: Clock) -> "NetworkFormulation":
        part, loads = self._part(self.domain, FINEST, self.share_of_domain), self._usual_loads
        # A slice is so thin that the rows of its noise matter little, and they are many.
        encoding = self.encoding if self.domain.noise is None else self.encoding.in_box()
        with clock.part(self.thresholds.share_of_lifted_ends * self.share_of_domain**0.5) as share:
            part._output_ends = lifted_output_ends(encoding, self.ends, loads, self.engine, share)
            if self.predictor.repair is not None:
                part._shortfall = lifted_shortfall(encoding, part.ends, loads, self.engine, share)
                part._ends = None
        return part

    def _first_bound(self, objective: Objective, knots: Knots | None, clock: Clock) -> float:
        """It may spare the making of further parts."""
        if objective.polytope is None and not objective.on_cost:
            return float(self.cheap_bound(objective)[0])
        if not self._has_parts or clock.expired:
            return math.inf
        program, anything = self.program(objective, knots), Target(-math.inf, 0.0)
        return self.engine.bound(program, Node(math.inf), anything, Budget(1), clock)

    def _in_parts(
        self, objective: Callable[[], Objective], knots: Knots | None, clock: Clock
    ) -> Iterator[Goal]:
        parts = self._parts
        if parts is None:
            parts = self._slices(clock) if self._is_sliced else [self._with_lifted_ends(clock)]
            self._parts = None if clock.expired else parts  # the next metric has time for better
        for part in parts:
            yield part.goal(part._first_bound(objective(), knots, clock), objective, knots)
