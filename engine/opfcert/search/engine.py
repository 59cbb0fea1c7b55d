"""One bounded step of work on a program, by the built-in search or by a MILP solver."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.search.hull import Hull
from opfcert.search.lifted import step as lifted
from opfcert.search.lifted.enclosing import enclose
from opfcert.search.lifted.node_proof import NodeProof
from opfcert.search.lifted.sizes import Size, node_size
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.simplex import FEASIBILITY
from opfcert.search.milp import solvers
from opfcert.search.milp.model import Effort, Scaled
from opfcert.search.program import Affine, Budget, Node, Program, Step, Target
from opfcert.search.threads import matrix_threads
from opfcert.tolerances import MILP_ALLOWANCE, ROUNDING
from opfcert.tuning import DEFAULTS, Thresholds
from opfcert.version import VERSION

BUILT_IN = ("auto", "search", "lp", "lifted")
SOLVERS = (*BUILT_IN, "highs", "gurobi", "cbc")
T = TypeVar("T")


@dataclass(eq=False)
class Engine:
    solver: str = "auto"
    threads: int = 1
    kkt_by_milp: bool = False  # under "auto", pairs that are no ReLUs go to a MILP solver
    used: set[str] = field(default_factory=set)
    too_wide: bool = False  # whether a MILP solver has been given a model that it may get wrong
    thresholds: Thresholds = DEFAULTS

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")

    @property
    def built_in(self) -> bool:
        return self.solver in BUILT_IN

    def _reserved(self, program: Program) -> bool:
        return self.solver == "auto" and self.kkt_by_milp and not program.pairs.is_relu.all()

    def dives(self, program: Program) -> bool:
        """Whether the built-in search takes this program."""
        if self.solver != "auto":
            return self.built_in
        return program.matrix.size <= self.thresholds.tableau_entries and not self._reserved(
            program
        )

    def lifts(self, program: Program) -> bool:
        """Whether the lifted bound may be used on this program."""
        fits = node_size(program, self.thresholds).forms <= self.thresholds.lifted_forms
        allowed = self.built_in and self.solver != "lp" and not self._reserved(program)
        return fits and allowed and (len(program.pairs.row) > 0 or program.squares is not None)

    def dives_in(self, program: Program) -> Dives:
        return Dives(program, self.thresholds)

    def proof_of(self, program: Program, node: Node) -> NodeProof:
        return NodeProof(program, node, self.thresholds)

    def explore(
        self, program: Program, node: Node, target: Target, budget: Budget, clock: Clock
    ) -> Step:
        """Search below a node with LP bounds."""
        if self.dives(program):
            self.used.add("search")
            step = self.dives_in(program).explore(node, target, budget, clock)
        else:
            scaled = Scaled.of(program, relaxed=budget.nodes == 1)
            self.too_wide |= scaled.too_wide(max(abs(target.cutoff), 1.0))
            step = self._by_milp(scaled, node, target, budget.nodes, clock)
        clock.spend(step.work)
        return step

    def bound(
        self, program: Program, node: Node, target: Target, budget: Budget, clock: Clock
    ) -> float:
        """A bound that other programs will rest on. Later steps may magnify its error, so that of
        a MILP solver gets an allowance, and a model that is too wide is not solved at all."""
        if self.dives(program):
            return self.explore(program, node, target, budget, clock).bound
        scaled = Scaled.of(program, relaxed=budget.nodes == 1)
        if scaled.too_wide(math.inf):
            return node.bound
        allowance = MILP_ALLOWANCE * scaled.unit * float(np.abs(scaled.milp.cost).sum())
        lower = target._replace(floor=target.floor - 2 * allowance)
        step = self._by_milp(scaled, Node(math.inf), lower, budget.nodes, clock)
        clock.spend(step.work)
        return min(node.bound, step.bound + allowance)

    def explore_lifted(self, program: Program, node: Node, target: Target, clock: Clock) -> Step:
        """Close a node by the lifted bound, or split it in two."""
        self.used |= {"search", "lifted"}
        proof = self.proof_of(program, node)
        step = lifted.explore(program, node, target, clock, self.thresholds, proof)
        clock.spend(step.work)
        return step

    def lifted_bound(self, program: Program, node: Node, target: Target, clock: Clock) -> float:
        """The same as `bound`, by one lifted step. Where there can be none, it dives."""
        if self.lifts(program):
            return min(node.bound, self.explore_lifted(program, node, target, clock).bound)
        return self.bound(program, node, target, Budget(self.thresholds.dive_nodes), clock)

    def for_each(self, work: Callable[[T], None], items: Iterable[T], clock: Clock) -> None:
        """While there is time. A MILP solver has its own threads, and else the items share ours."""

        def in_time(item: T) -> None:
            if not clock.expired:
                work(item)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                list((pool.map if self.built_in else map)(in_time, items))
            except BaseException:
                clock.stop()
                raise

    def encloses(self, size: Size, clock: Clock) -> bool:
        """Whether a hull of this size fits in memory, and is likely to be ready in time."""
        work = self.thresholds.share_of_hull * size.work
        in_time = work <= min(clock.left, clock.work_limit - clock.work)
        return in_time and size.forms <= self.thresholds.lifted_forms

    def enclose(self, program: Program, forms: Affine, aims: Affine, clock: Clock) -> Hull | None:
        """Nothing else runs meanwhile, so the matrix products get all threads."""
        if not self.lifts(program) or Size.of(program).forms > self.thresholds.lifted_forms:
            return None
        self.used |= {"search", "lifted"}
        with matrix_threads(self.threads):
            return enclose(program, forms, aims, clock)

    def _by_milp(
        self, scaled: Scaled, node: Node, target: Target, nodes: int, clock: Clock
    ) -> Step:
        if clock.expired:
            return Step(-math.inf, [Node(node.bound)])
        milp = scaled.milp
        offset = scaled.offset
        unit = scaled.unit
        relaxed = not milp.binaries and len(milp.cost) > len(scaled.lp.width)
        cutoff = (target.cutoff - offset) / unit
        effort = Effort(
            cutoff, target.gap / unit, nodes, clock.left, self.threads, lambda: clock.expired
        )
        answer, name = solvers.solve_milp(milp, effort, "auto" if self.built_in else self.solver)
        self.used.add(name)
        bound = target.cutoff if answer.bound <= cutoff else offset + unit * answer.bound
        bound = min(node.bound, bound)
        value = -math.inf
        point = None
        if answer.point is not None and not relaxed:
            value = offset + unit * milp.cost @ answer.point
            point = scaled.point(answer.point)
        # Solvers do not count work alike, so this is a rough price from the size and the nodes.
        work = (1e-3 + 1e-7 * scaled.lp.matrix.size) * (1 if relaxed else 30 + answer.nodes)
        if bound <= target.cutoff or (answer.finished and not relaxed):
            return Step(bound, [], float(value), point, work)
        return Step(-math.inf, [Node(bound)], float(value), point, work)

    def describe(self) -> dict[str, Any]:
        """The solver that did the proof, with any other that helped under `with`."""
        search = {
            "name": "search",
            "version": f"opfcert {VERSION}",
            "tolerances": {"feasibility": FEASIBILITY, "rounding": ROUNDING},
            "lifted": "lifted" in self.used,
        }
        names = sorted(self.used - {"lifted"}, key=lambda name: (name == "search", name))
        names = names or ["search" if self.built_in else self.solver]
        first, *others = (search if name == "search" else solvers.describe(name) for name in names)
        return {**first, "with": others}
