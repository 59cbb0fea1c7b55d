"""One bounded step of work on a program, by the built-in search or by a MILP solver."""

import math
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.search import milp, simplex
from opfcert.search.branching import dive
from opfcert.search.cuts import Relaxation, with_cuts
from opfcert.search.program import FREE, Node, Program, Step, Target

SOLVERS = ("auto", "search", "highs", "gurobi", "cbc")
MAX_TABLEAU = 6_000_000  # entries; a larger program goes to a solver that uses its sparsity


@dataclass(eq=False)
class Engine:
    solver: str = "auto"
    threads: int = 1
    used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")

    @property
    def built_in(self) -> bool:
        return self.solver in ("auto", "search")

    def dives(self, program: Program) -> bool:
        """Whether the built-in search takes this program. KKT conditions are for MILP solvers."""
        fits = self.solver == "search" or program.matrix.size <= MAX_TABLEAU
        return self.built_in and fits and bool(program.pairs.is_relu.all())

    def explore(
        self, program: Program, node: Node, target: Target, budget: int, clock: Clock
    ) -> Step:
        """Search through at most `budget` nodes below `node`. One node means the LP relaxation."""
        if not self.dives(program):
            return self._by_milp(program, node, target, budget, clock)
        self.used.add("search")
        unit, pairs = simplex.UnitLP.of(program.matrix, program.lo, program.hi), program.pairs
        shift = float(program.constant + program.cost @ unit.origin)
        bound, target = node.bound - shift, Target(float(target.floor - shift), float(target.gap))

        phases = np.full(len(pairs.row), FREE, np.int8) if node.phases is None else node.phases
        held = pairs.places(len(program.cost))[phases != FREE, phases[phases != FREE]]
        unit.hi[held] = unit.lo[held]
        roof_of = np.full(len(unit.matrix), -1)
        roof_of[pairs.triangle] = np.arange(len(pairs.row))
        lp = Relaxation(unit.matrix, program.cost * unit.width, unit.lo, unit.hi, roof_of)
        if budget > 1:
            lp, found = with_cuts(lp, pairs, target.cutoff, clock.halt)
            if (bound := min(bound, found)) <= target.cutoff:
                return Step(bound + shift, [])

        end = dive(lp, pairs, Node(float(bound), phases), target, budget, clock.halt)
        point = unit.origin + unit.width * end.point if end.value > -math.inf else None
        still_open = [
            Node(float(bound + shift), phases.copy())
            for bound, phases in zip(end.open_bounds, end.open_phases, strict=True)
        ]
        return Step(end.closed + shift, still_open, end.value + shift, point)

    def _by_milp(
        self, program: Program, node: Node, target: Target, budget: int, clock: Clock
    ) -> Step:
        if clock.expired:
            return Step(-math.inf, [Node(node.bound)])
        relaxed = budget == 1 and len(program.pairs.row) > 0
        cutoff = target.cutoff - program.constant
        effort = milp.Effort(cutoff, target.gap, budget, clock.left, self.threads)
        solver = "auto" if self.built_in else self.solver
        answer, name = milp.solve_milp(milp.Milp.of(program, relaxed), effort, solver)
        self.used.add(name)
        bound = min(node.bound, answer.bound + program.constant)
        point = None if relaxed or answer.point is None else answer.point[: len(program.cost)]
        value = -math.inf if point is None else float(program.cost @ point + program.constant)
        if bound <= target.cutoff or (answer.finished and not relaxed):
            return Step(bound, [], value, point)
        return Step(-math.inf, [Node(bound)], value, point)

    def describe(self) -> dict[str, Any]:
        """The solver that did the proof, with any other that helped under `with`."""
        search = {
            "name": "search",
            "version": f"opfcert {version('opfcert')}",
            "tolerances": {"feasibility": simplex.FEASIBILITY, "rounding": simplex.ROUNDING},
        }
        names = sorted(self.used, key=lambda name: (name == "search", name))
        names = names or ["search" if self.built_in else self.solver]
        first, *others = (search if name == "search" else milp.describe(name) for name in names)
        return {**first, "with": others}
