"""One bounded step of work on a program, by the built-in search or by a MILP solver."""

import math
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.search import lifted, milp, simplex
from opfcert.search.dives import Dives
from opfcert.search.program import Budget, Node, Program, Step, Target

BUILT_IN = ("auto", "search", "lp", "lifted")
SOLVERS = (*BUILT_IN, "highs", "gurobi", "cbc")
MAX_TABLEAU = 6_000_000  # entries; a larger program goes to a solver that uses its sparsity


@dataclass(eq=False)
class Engine:
    solver: str = "auto"
    threads: int = 1
    kkt_by_milp: bool = False  # under "auto", pairs that are no ReLUs go to a MILP solver
    used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")

    @property
    def built_in(self) -> bool:
        return self.solver in BUILT_IN

    def dives(self, program: Program) -> bool:
        """Whether the built-in search takes this program."""
        if self.solver != "auto":
            return self.built_in
        reserved = self.kkt_by_milp and not program.pairs.is_relu.all()
        return program.matrix.size <= MAX_TABLEAU and not reserved

    def lifts(self, program: Program) -> bool:
        """Whether the lifted bound may be used on this program."""
        fits = len(program.pairs.row) > 0 and lifted.size_of(program) <= lifted.MAX_FORMS
        return fits and self.solver != "lp" and self.dives(program)

    def explore(
        self, program: Program, node: Node, target: Target, budget: Budget, clock: Clock
    ) -> Step:
        """Search below a node with LP bounds."""
        if self.dives(program):
            self.used.add("search")
            step = Dives(program).explore(node, target, budget, clock)
        else:
            step = self._by_milp(program, node, target, budget.nodes, clock)
        clock.spend(step.work)
        return step

    def explore_lifted(self, program: Program, node: Node, target: Target, clock: Clock) -> Step:
        """Close a node by the lifted bound, or split it in two."""
        self.used |= {"search", "lifted"}
        step = lifted.explore(program, node, target, clock)
        clock.spend(step.work)
        return step

    def _by_milp(
        self, program: Program, node: Node, target: Target, nodes: int, clock: Clock
    ) -> Step:
        if clock.expired:
            return Step(-math.inf, [Node(node.bound)])
        relaxed = nodes == 1 and len(program.pairs.row) > 0
        cutoff = target.cutoff - program.constant
        effort = milp.Effort(cutoff, target.gap, nodes, clock.left, self.threads)
        solver = "auto" if self.built_in else self.solver
        answer, name = milp.solve_milp(milp.Milp.of(program, relaxed), effort, solver)
        self.used.add(name)
        bound = min(node.bound, answer.bound + program.constant)
        point = None if relaxed or answer.point is None else answer.point[: len(program.cost)]
        value = -math.inf if point is None else float(program.cost @ point + program.constant)
        # Solvers do not count work alike, so this is a rough price from the size and the nodes.
        work = (1e-3 + 1e-7 * program.matrix.size) * (1 if relaxed else 30 + answer.nodes)
        if bound <= target.cutoff or (answer.finished and not relaxed):
            return Step(bound, [], value, point, work)
        return Step(-math.inf, [Node(bound)], value, point, work)

    def describe(self) -> dict[str, Any]:
        """The solver that did the proof, with any other that helped under `with`."""
        search = {
            "name": "search",
            "version": f"opfcert {version('opfcert')}",
            "tolerances": {"feasibility": simplex.FEASIBILITY, "rounding": simplex.ROUNDING},
            "lifted": "lifted" in self.used,
        }
        names = sorted(self.used - {"lifted"}, key=lambda name: (name == "search", name))
        names = names or ["search" if self.built_in else self.solver]
        first, *others = (search if name == "search" else milp.describe(name) for name in names)
        return {**first, "with": others}
