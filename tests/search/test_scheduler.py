"""The scheduler on bare programs, with no grid and no network."""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest

from opfcert.clock import Clock
from opfcert.search import progress
from opfcert.search.engine import Engine
from opfcert.search.frontier import Frontier
from opfcert.search.problem import Goal
from opfcert.search.program import Node, Step
from opfcert.search.scheduler import Aim, Search
from opfcert.search.task import Task
from opfcert.tuning import PROGRESS, Thresholds
from programs import KINDS, maximum, random_program


@dataclass
class Fixed:
    """A formulation whose tightening changes nothing, and so only restarts the search."""

    engine: Engine
    patience: float = math.inf
    fits: bool = True
    wide: bool = False
    forms: int = 20
    rounds: list = field(default_factory=list)

    def tighten(self, clock):
        self.rounds.append(clock.work)
        self.patience *= 1.5


def searched(programs, formulation, aim=None, clock=None, threads=1):
    def replay(program, point):
        return SimpleNamespace(value=program.cost @ point + program.constant)

    first = SimpleNamespace(value=-10.0)
    search = Search(formulation, replay, first, clock or Clock(), aim or Aim())
    search.run([Goal(1e3, lambda program=program: program) for program in programs], threads)
    return search


@pytest.fixture(scope="module")
def goals():
    programs = [random_program(seed, kind) for seed in (0, 1) for kind in KINDS[:3]]
    return programs, max(map(maximum, programs))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("solver", ["lp", "lifted", "auto"])
def test_the_bracket_holds_through_restarts_and_changes_of_method(goals, solver, threads):
    engine = Engine(solver, thresholds=Thresholds(dive_nodes=2, unit_factor=1e-4))  # it soon lifts
    (programs, true), formulation = goals, Fixed(engine, patience=1e-3)
    search = searched(programs, formulation, threads=threads)
    assert all(lower - 1e-7 <= true <= upper + 1e-7 for _, lower, upper in search.history)
    assert (search.witness.value, search.upper) == pytest.approx((true, true), rel=1e-4)
    assert bool(formulation.rounds) or solver != "lp"
    assert ("lifted" in formulation.engine.used) == (solver != "lp")


def test_easy_goals_and_large_programs_are_left_to_the_dives(goals):
    easy, large = Engine("auto"), Engine("lifted", thresholds=Thresholds(lifted_forms=5))
    searched(goals[0], Fixed(easy))
    searched(goals[0], Fixed(large))
    assert easy.used == large.used == {"search"}


@pytest.mark.parametrize("solver", ["lp", "lifted"])
def test_a_full_memory_only_costs_time(goals, solver):
    engine = Engine(solver, thresholds=Thresholds(open_bytes=0))
    assert searched(goals[0], Fixed(engine)).upper == pytest.approx(goals[1], rel=1e-4)


def test_a_limit_on_work_leaves_a_true_bracket(goals):
    search = searched(goals[0], Fixed(Engine()), clock=Clock(work_limit=1e-3))
    assert search.witness.value <= goals[1] + 1e-7 < search.upper - 1


@pytest.mark.parametrize("solver", ["lp", "lifted"])
def test_a_search_whose_work_was_spent_goes_on_to_the_maximum(goals, solver):
    (programs, true), clock = goals, Clock(work_limit=1e-3)
    search = searched(programs, Fixed(Engine(solver)), clock=clock)
    assert clock.expired and search.upper > true + 1
    while clock.expired:
        clock.allow(2 * clock.work_limit)
        search.go_on(1)
    assert all(lower - 1e-7 <= true <= upper + 1e-7 for _, lower, upper in search.history)
    assert (search.witness.value, search.upper) == pytest.approx((true, true), rel=1e-4)


@pytest.mark.parametrize("solver", ["lp", "lifted"])
def test_a_threshold_is_decided_either_way(goals, solver):
    programs, true = goals
    assert (
        searched(programs, Fixed(Engine(solver)), Aim(threshold=true + 1e-4)).upper <= true + 1e-4
    )
    assert (
        searched(programs, Fixed(Engine(solver)), Aim(threshold=true - 1e-4)).witness.value
        > true - 1e-4
    )


def test_progress_never_shows_an_upper_end_below_the_lower(goals, monkeypatch, caplog):
    """A violation is 0 at its witness, while every program that is left may be far below 0."""
    monkeypatch.setattr(progress, "PROGRESS", PROGRESS._replace(seconds=-1))
    programs, best = goals
    first = SimpleNamespace(value=best + 50)
    search = Search(Fixed(Engine()), lambda *_: first, first, Clock(), Aim())
    with caplog.at_level("INFO", logger="opfcert"):
        search.run([Goal(1e3, lambda: programs[0])], 1)
    ends = [record.args[1:] for record in caplog.records if "between" in record.msg]
    assert ends and all(lower <= upper for lower, upper in ends)


def test_a_dismissed_goal_still_counts_in_the_bound(goals):
    programs, true = goals
    search = Search(
        Fixed(Engine()), None, SimpleNamespace(value=true - 1), Clock(), Aim(0, true + 1)
    )
    search.run([Goal(true, lambda program=program: program) for program in programs], 1)
    assert search.upper == true


def test_a_goal_whose_bound_is_not_a_number_is_searched(goals):
    search = Search(Fixed(Engine()), None, SimpleNamespace(value=99.0), Clock(), Aim())
    search.run([Goal(math.nan, lambda: goals[0][0])], 1)
    assert search.upper >= maximum(goals[0][0])


def test_goals_that_are_bounded_together_each_get_their_own_bound(goals):
    frontier = Frontier()
    frontier.admit([Goal(9.0 - k, lambda: goals[0][0], handle=k) for k in range(4)], 0.0)
    caps = {0: 2.0, 1: math.nan, 2: 7.5, 3: 3.0}
    frontier.cap(frontier.roots_above(0.0), lambda handles: [caps[k] for k in handles])
    taken = [frontier.take() for _ in caps]
    found = [(entry.task.goal.handle, entry.node.bound) for entry in taken]
    assert found == [(1, 8.0), (2, 7.0), (3, 3.0), (0, 2.0)]


def test_a_step_that_is_closed_keeps_its_bound():
    assert Step(1.0, [Node(3.0), Node(2.0)]).as_closed().closed == 3


def test_a_step_that_ends_after_its_task_was_replaced_changes_no_bound(goals):
    """Another thread can replace a task while one of its nodes is busy."""
    frontier = Frontier()
    frontier.admit([goal := Goal(9.0, lambda: goals[0][0])], 0.0)
    frontier.finish(frontier.take(), Step(1.0, [Node(8.0), Node(7.0)]))
    busy = frontier.take()
    frontier.replace({busy.task: Task(goal)})
    frontier.finish(busy, Step(2.0, []))
    frontier.retire(busy.task)
    assert (frontier.upper, frontier.waiting) == (8, 8)
