"""One bounded step of work on a program, by the built-in search or by a MILP solver."""

import math
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

from opfcert import simplex
from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.verify import solvers
from opfcert.verify.branching import FREE, dive
from opfcert.verify.cuts import Relaxation, with_cuts
from opfcert.verify.encoding import Program

SOLVERS = ("auto", "search", "highs", "gurobi", "cbc")
MAX_TABLEAU = 6_000_000  # entries; a larger program goes to a solver that uses its sparsity


@dataclass(frozen=True, eq=False)
class Step:
    """No value below the node that was explored exceeds `bound`."""

    value: float  # of the best point found
    point: np.ndarray | None
    closed: float  # a bound on the part that needs no more work
    open: list[tuple[float, np.ndarray | None]]  # the rest: bounds and phases; None is the root

    @property
    def bound(self) -> float:
        return max([self.closed, *(bound for bound, _ in self.open)])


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
        return self.built_in and fits and len(program.pairs) == program.relus

    def explore(
        self,
        program: Program,
        floor: float,
        gap: float,
        nodes: int,
        clock: Clock,
        phases: np.ndarray | None = None,
        bound: float = math.inf,
    ) -> Step:
        """Look for values above `floor`, to within `gap`. One node means the LP relaxation."""
        if not self.dives(program):
            return self._by_milp(program, floor, gap, nodes, clock, bound)
        self.used.add("search")
        unit, m = simplex.UnitLP.of(program.matrix, program.lo, program.hi), program.relus
        cost, pairs = program.cost * unit.width, np.ascontiguousarray(program.pairs)
        shift = float(program.constant + program.cost @ unit.origin)
        bound, floor, gap = float(bound - shift), float(floor - shift), float(gap)

        phases = np.full(m, FREE, np.int8) if phases is None else phases
        held = pairs[phases != FREE, phases[phases != FREE]]
        unit.hi[held] = unit.lo[held]
        owner = np.full(len(unit.matrix), -1)
        owner[m : 2 * m] = np.arange(m)
        lp = Relaxation(unit.matrix, unit.lo, unit.hi, owner)
        if nodes > 1:
            lp, found = with_cuts(lp, cost, pairs, floor + gap, clock.halt)
            if (bound := min(bound, found)) <= floor + gap:
                return Step(-math.inf, None, bound + shift, [])

        value, point, closed, stack, bounds = dive(
            lp.matrix,
            cost,
            lp.lo,
            lp.hi,
            pairs,
            lp.owner,
            phases,
            bound,
            floor,
            gap,
            nodes,
            clock.halt,
        )
        best = unit.origin + unit.width * point if value > -math.inf else None
        still_open = [(float(b + shift), row.copy()) for b, row in zip(bounds, stack, strict=True)]
        return Step(value + shift, best, closed + shift, list(still_open))

    def _by_milp(
        self, program: Program, floor: float, gap: float, nodes: int, clock: Clock, bound: float
    ) -> Step:
        if clock.expired:
            return Step(-math.inf, None, -math.inf, [(bound, None)])
        relaxed = nodes == 1 and len(program.pairs) > 0
        effort = solvers.Effort(
            floor + gap - program.constant, gap, nodes, clock.left, self.threads
        )
        solver = "auto" if self.built_in else self.solver
        answer, name = solvers.solve_milp(solvers.Milp.of(program, relaxed), effort, solver)
        self.used.add(name)
        bound = min(bound, answer.bound + program.constant)
        point = None if relaxed or answer.point is None else answer.point[: len(program.cost)]
        value = -math.inf if point is None else float(program.cost @ point + program.constant)
        if bound <= floor + gap or (answer.finished and not relaxed):
            return Step(value, point, bound, [])
        return Step(value, point, -math.inf, [(bound, None)])

    def describe(self) -> dict[str, Any]:
        """The solver that did the proof, with any other that helped under `with`."""
        search = {
            "name": "search",
            "version": f"opfcert {version('opfcert')}",
            "tolerances": {"feasibility": simplex.FEASIBILITY, "rounding": simplex.ROUNDING},
        }
        names = sorted(self.used, key=lambda name: (name == "search", name))
        names = names or ["search" if self.built_in else self.solver]
        first, *others = (search if name == "search" else solvers.describe(name) for name in names)
        return {**first, "with": others}
