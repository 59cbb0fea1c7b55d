"""What the scheduler is given: goals, and the means to turn a point into a witness."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np

from opfcert.clock import Clock
from opfcert.search.engine import Engine
from opfcert.search.program import Program


@dataclass(frozen=True, eq=False)
class Goal:
    """One of the programs whose largest maximum is sought. Its own maximum is at most `bound`.

    There can be thousands, and most are dismissed by `bound`, so `program` is built on demand.
    A goal with `refine` only overestimates what is sought. If it cannot be dismissed, `refine` is
    given a bound on this goal's own maximum, and yields the goals that take its place. The search
    caps their bounds by that one. They are many or hard, so it first finds that maximum, which
    often dismisses most of them.

    A goal with `sharpen` overestimates only a little, as straight pieces do a curve. `sharpen` is
    given a program, a point of it, and an amount by which the program is too high there at least.
    It returns a goal that is closer at that point, or None if there is none.

    A goal with `parts` is never searched itself. Those goals together cover it, and their programs
    are tighter. They are dear to make, so `parts` is called only when this goal's turn has come.

    Of a goal that is not `searchable`, its `bound` is all that can be known.

    Goals with a `handle` can be bounded all at once, by the formulation that gave it to them.
    """

    bound: float
    program: Callable[[], Program]
    refine: Callable[[float], Iterator["Goal"]] | None = None
    sharpen: Callable[[Program, np.ndarray, float], "Goal | None"] | None = None
    handle: Any = None
    parts: Callable[[Clock], Iterator["Goal"]] | None = None
    searchable: bool = True


def no_program() -> NoReturn:
    """For a goal that has `parts`, or that is not `searchable`."""
    raise AssertionError("this goal is never searched itself")


class Confirmed(Protocol):
    """A value that the caller has confirmed without the search."""

    @property
    def value(self) -> float: ...


class Formulation(Protocol):
    """Whatever builds the programs. It can make them tighter, which changes their pairs."""

    @property
    def engine(self) -> Engine: ...

    @property
    def fits(self) -> bool:
        """Whether the programs fit in memory."""

    @property
    def patience(self) -> float:
        """The work of dives after which it is worth tightening again."""

    @property
    def wide(self) -> bool:
        """Whether the programs have too many pairs for dives."""

    @property
    def forms(self) -> int:
        """About how many a lifted program has."""

    def tighten(self, clock: Clock) -> None: ...

    def bound_together(self, handles: Sequence[Any], cutoff: float, clock: Clock) -> np.ndarray:
        """A proven bound for each of these goals, at about the price of lifting one."""
