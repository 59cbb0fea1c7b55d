"""One network on one domain as goals for the search.

The ranges of the neurons, of the sigmoids' inputs and of the shortfall decide how tight a program
is. Where many ReLUs are unstable, a goal gives way to those of parts with narrower ranges: first
slices of the common factor of a noise domain, and then each with lifted bounds on those ends.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.bounds import LP
from opfcert.encoding.enclosure import Enclosure, Knots
from opfcert.encoding.known import KnownBounds
from opfcert.encoding.lifted_ends import lifted_output_ends, lifted_shortfall
from opfcert.encoding.objective import Bound, Objective
from opfcert.search.engine import Engine
from opfcert.search.problem import Goal
from opfcert.search.program import Budget, Node, Program, Target

WHOLE, SLICE, FINEST = range(3)


@dataclass(eq=False)
class NetworkFormulation:
    """Builds goals from the `known` bounds. The search sees it as a `Formulation`."""

    known: KnownBounds
    stage: int = WHOLE
    share_of_domain: float = 1.0
    _parts: list["NetworkFormulation"] | None = None

    @property
    def engine(self) -> Engine:
        return self.known.engine

    @property
    def fits(self) -> bool:
        return self.known.fits

    @property
    def wide(self) -> bool:
        return self.known.wide

    @property
    def forms(self) -> int:
        return self.known.forms

    def tighten(self, clock: Clock) -> None:
        self.known.tighten(clock)

    def bound_together(
        self, handles: Sequence[Callable[[], Objective]], cutoff: float, clock: Clock
    ) -> np.ndarray:
        return self.known.bound_together(handles, cutoff, clock)

    def _enclosure(self, objective: Objective, knots: Knots | None) -> Enclosure:
        return Enclosure(self.known.ends, self.known.usual_loads, objective, knots or {})

    def program(self, objective: Objective, knots: Knots | None = None) -> Program:
        """The program that maximises this objective.

        With a sigmoid or curved costs, it overestimates the objective between the knots.
        """
        if self.known.predictor.tail is None and not objective.on_cost:
            return self.known.encoding.program(objective)
        return self._enclosure(objective, knots).program(self.known.encoding)

    def knots_at(self, objective: Objective, load_mw: np.ndarray) -> Knots:
        return self._enclosure(objective, None).exact_at(load_mw)

    def goal(
        self, bound: float, objective: Callable[[], Objective], knots: Knots | None = None
    ) -> Goal:
        """Its program is built from the neuron bounds that we have when the search asks for it.

        Without a sigmoid, only a goal that comes with `knots` can be sharpened.
        """

        def sharpen(program: Program, point: np.ndarray, excess: float) -> Goal | None:
            more = self._enclosure(objective(), knots).closer(
                self.known.load_at(program, point), excess
            )
            return None if more is None else self.goal(bound, objective, more)

        curved = self.known.predictor.tail is not None or knots is not None
        return Goal(
            float(bound),
            lambda: self.program(objective(), knots),
            sharpen=sharpen if curved else None,
            parts=partial(self._in_parts, objective, knots) if self._has_parts else None,
        )

    def plain_goal(self, bound: float, objective: Callable[[], Objective]) -> Goal:
        """A goal for an objective that is affine on the whole domain.

        Such goals share their work.
        """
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
        return math.inf if self._has_parts else self.known.patience

    @property
    def _is_sliced(self) -> bool:
        return self.stage == WHOLE and self.known.domain.noise is not None

    @property
    def _has_parts(self) -> bool:
        divisible = self._is_sliced or (self.stage < FINEST and bool(self.known.predictor.tail))
        most = self.known.thresholds.pairs_before_parts
        return divisible and self.engine.built_in and self.known.bounds.unstable > most

    def _slices(self, clock: Clock) -> list["NetworkFormulation"]:
        """A part for each slice of a noise domain, with neuron bounds of its own."""
        whole = self.known
        domains = whole.domain.slices(whole.thresholds.slices, whole.usual_loads)
        parts = []
        for domain in domains:
            known = whole.within(domain)
            known.bounds = replace(known.bounds, effort=0)
            known.tighten(clock, LP)
            parts.append(NetworkFormulation(known, SLICE, 1 / len(domains)))
        return parts

    def _with_lifted_ends(self, clock: Clock) -> "NetworkFormulation":
        """The same domain, with lifted bounds on the sigmoids' inputs and on the shortfall."""
        whole = self.known
        known = whole.within(whole.domain)
        loads = whole.usual_loads
        # A slice is so thin that the rows of its noise matter little, and they are many.
        encoding = whole.encoding if whole.domain.noise is None else whole.encoding.in_box()
        with clock.part(whole.thresholds.share_of_lifted_ends * self.share_of_domain**0.5) as share:
            ends = lifted_output_ends(encoding, whole.ends, loads, self.engine, share)
            known.take_output_ends(ends)
            if whole.predictor.repair is not None:
                shortfall = lifted_shortfall(encoding, known.ends, loads, self.engine, share)
                known.take_shortfall(shortfall)
        return NetworkFormulation(known, FINEST, self.share_of_domain)

    def _first_bound(self, objective: Objective, knots: Knots | None, clock: Clock) -> float:
        """It may spare the making of further parts."""
        if objective.polytope is None and not objective.on_cost:
            return float(self.known.cheap_bound(objective)[0])
        if not self._has_parts or clock.expired:
            return math.inf
        program = self.program(objective, knots)
        anything = Target(-math.inf, 0.0)
        return self.engine.bound(program, Node(math.inf), anything, Budget(1), clock)

    def parts(self, clock: Clock) -> list["NetworkFormulation"]:
        """The formulations of the next stage. Together they cover our domain."""
        if self._parts is not None:
            return self._parts
        parts = self._slices(clock) if self._is_sliced else [self._with_lifted_ends(clock)]
        self._parts = None if clock.expired else parts  # the next metric has time for better
        return parts

    def _in_parts(
        self, objective: Callable[[], Objective], knots: Knots | None, clock: Clock
    ) -> Iterator[Goal]:
        parts = self.parts(clock)
        for part in parts:
            yield part.goal(part._first_bound(objective(), knots, clock), objective, knots)
