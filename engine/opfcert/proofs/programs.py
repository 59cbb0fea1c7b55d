"""One goal of the checker as a program for the search, and the way back to the checker's facts."""

from dataclasses import dataclass

import numpy as np

from opfcert.proofs.checker import Forms, Knowledge
from opfcert.search.program import Pairs, Program
from opfcert.tuning import PROOFS


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the variables and the rows of a program stand among the checker's.

    The program's variables are the free ones, and then the z of each ReLU. Its rows are the s of
    each ReLU, their triangles, and then the `limits`, which are facts about the free variables.
    """

    known: Knowledge
    free: np.ndarray  # columns of the checker's forms
    relus: np.ndarray  # their numbers in the checker
    limits: np.ndarray

    @classmethod
    def for_goals(cls, known: Knowledge, goals: Forms, limits: np.ndarray) -> "Layout":
        """With only the ReLUs that the goals depend on, and the variables that some row has."""
        facts = known.facts
        needed: np.ndarray = _depends_on(Forms(goals.widened(facts.width))).max(axis=0)
        columns = relu_columns(known)
        inputs = _depends_on(facts[known.sides[:, 1]])
        for relu in reversed(range(len(columns))):
            if needed[columns[relu]]:
                needed |= inputs[relu]
        relus = np.flatnonzero(needed[columns])
        in_rows = np.vstack([inputs[relus], _depends_on(facts[limits])]).sum(axis=0) > 0
        in_rows[1] = True  # so that there is a variable
        in_rows[[0, *columns]] = False
        return cls(known, np.flatnonzero(in_rows), relus, limits)

    @property
    def columns(self) -> np.ndarray:
        return np.append(self.free, relu_columns(self.known)[self.relus])

    @property
    def sides(self) -> np.ndarray:
        """The facts z ≥ 0 and s ≥ 0 of each ReLU."""
        return self.known.sides[self.relus]

    @property
    def roofs(self) -> np.ndarray:
        every = [roofs for _, roofs, _ in self.known.layers]
        return np.concatenate([np.zeros(0, int), *every])[self.relus]

    @property
    def ranges(self) -> np.ndarray:
        """The most that each s can be. The triangle divides s by it, and z by its own most."""
        own = self.columns[len(self.free) :]
        rows = self.known.facts.rows
        return rows[self.sides[:, 1], own] / (-rows[self.roofs, own] - 0.5)

    def program(self, goal: Forms) -> Program:
        """Any variable that it leaves out takes its better end."""
        rows = self.known.facts.rows
        columns = self.columns
        n = len(columns)
        m = len(self.relus)
        s, triangles, limits = rows[self.sides[:, 1]], rows[self.roofs], rows[self.limits]
        slopes = goal.widened(rows.shape[1])[0]
        left_out = np.abs(np.delete(slopes, [0, *columns])).sum()
        lo = [-np.ones(n), -s[:, 0], triangles[:, 0] - 1, -limits[:, 0]]
        hi = [np.ones(n), self.ranges - s[:, 0], triangles[:, 0], np.full(len(limits), np.inf)]
        each = np.arange(m)
        return Program(
            matrix=np.vstack([s, -triangles, limits])[:, columns],
            lo=np.concatenate(lo),
            hi=np.concatenate(hi),
            cost=slopes[columns],
            constant=float(slopes[0] + left_out + goal.errors[0]),
            pairs=Pairs(len(self.free) + each, each, m + each, np.ones(m, bool)),
            inputs=np.arange(len(self.free)),
        )

    def on_facts(self, on_rows: np.ndarray, held_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some facts, and their multipliers that do as well as each row of an LP's multipliers.

        An LP also knows that s is at most its range, and that a triangle's row is at least its
        lower end. Those two follow from the triangle, and from s ≥ 0.
        """
        m = len(self.relus)
        on_s, on_triangles, on_limits = np.split(on_rows, [m, 2 * m], axis=1)
        on_range = np.where(held_s, 0.0, np.maximum(on_s, 0.0))
        multipliers = [
            on_range - on_s + np.maximum(-on_triangles, 0.0) / self.ranges,
            np.maximum(on_triangles, 0.0) + on_range * self.ranges,
            np.maximum(-on_limits, 0.0),
        ]
        facts = np.concatenate([self.sides[:, 1], self.roofs, self.limits])
        return facts, np.hstack(multipliers)


def _depends_on(forms: Forms) -> np.ndarray:
    """For each form and variable, whether its slope is more than rounding noise."""
    return np.abs(forms.rows) > PROOFS.negligible_slope * forms.sizes[:, None]


def relu_columns(known: Knowledge) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(columns for columns, _, _ in known.layers)])
