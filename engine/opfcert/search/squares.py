"""Programs whose objective has squares of affine forms, of either sign."""

from dataclasses import replace

import numpy as np

from opfcert.clock import Clock
from opfcert.search.lp.dives import Dives
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import FREE, Affine, Program, Squares, Step
from opfcert.tolerances import ROUNDING
from opfcert.tuning import WITNESSES


def with_squares(program: Program, forms: Affine, weights: np.ndarray, ends: np.ndarray) -> Program:
    """Add weights × forms² to the objective. The forms must lie between the two rows of `ends`.

    Each square is a straight line above it, its chord or a tangent, plus a term that is at most 0.
    The lines go into the cost. So a step that knows nothing of `squares` still proves a bound.
    """
    squares = Squares(forms, weights, np.where(weights > 0, ends, np.clip(0.0, *ends)))
    return replace(_with_lines(program, squares), squares=squares)


def _with_lines(program: Program, squares: Squares) -> Program:
    forms, weights, roots = squares
    n = len(program.cost)
    slopes = weights * roots.sum(axis=0)
    offset = -weights @ roots.prod(axis=0)
    sizes = np.abs(forms.slopes) @ np.abs([program.lo[:n], program.hi[:n]]).max(axis=0)
    rounding = (
        ROUNDING * np.abs(weights) @ (sizes + np.abs([forms.offsets, *roots]).sum(axis=0)) ** 2
    )
    return replace(
        program,
        cost=program.cost + slopes @ forms.slopes,
        constant=float(program.constant + slopes @ forms.offsets + offset + rounding),
    )


def straightened(program: Program, phases: np.ndarray, clock: Clock) -> Program:
    """The program with lines that lie closer to the squares.

    It holds only for the node with these phases.
    """
    assert program.squares is not None
    forms, weights, roots = program.squares
    n = len(program.cost)
    held = program.pairs.places(n)[phases != FREE, phases[phases != FREE]]
    hi = program.hi.copy()
    hi[held] = program.lo[held]
    lp = UnitLP.of(program.matrix, program.lo, hi)
    every = np.vstack([-np.eye(n), np.eye(n)])
    less, most = np.split(lp.bound_each(every, np.full(2 * n, -np.inf), clock), 2)
    low, high = np.clip([-less, most], program.lo[:n], program.hi[:n])
    radius = np.abs(high - low) / 2 + ROUNDING * (np.abs(low) + np.abs(high))
    middle = forms.slopes @ (low + high) / 2 + forms.offsets
    reach = np.abs(forms.slopes) @ radius
    ends = np.clip(
        [middle - reach, middle + reach], *np.where(weights > 0, roots, [[-np.inf], [np.inf]])
    )
    return with_squares(_with_lines(program, Squares(forms, -weights, roots)), forms, weights, ends)


def values_at(program: Program, points: np.ndarray) -> np.ndarray:
    assert program.squares is not None
    (slopes, offsets), weights, roots = program.squares
    forms = points @ slopes.T + offsets
    return (
        program.constant
        + points @ program.cost
        + ((forms - roots[0]) * (forms - roots[1])) @ weights
    )


def _tangent(program: Program, point: np.ndarray) -> Program:
    """The linear program with the slope that the objective has at this point."""
    assert program.squares is not None
    (slopes, offsets), weights, roots = program.squares
    rises = weights * (2 * (slopes @ point + offsets) - roots.sum(axis=0))
    return replace(program, cost=program.cost + rises @ slopes, squares=None)


def polished(program: Program, rough: np.ndarray, clock: Clock) -> Step:
    """A good point near some rough ones, by the method of Frank and Wolfe. It covers no node."""
    dives = Dives(program)
    work = 0.0
    shares = np.linspace(0, 1, 9)[:, None]

    def best(points: np.ndarray) -> tuple[float, np.ndarray]:
        points, outside = dives.settled(points)
        values = values_at(program, points)
        at = np.lexsort((values, -outside))[-1]
        return -np.inf if outside[at] else values[at], points[at]

    value, point = best(rough)
    for _ in range(WITNESSES.tangent_steps):
        step = Dives(_tangent(program, point)).polish(point[None], 1, clock)
        work += step.work
        if step.point is None:
            break
        before = value
        value, point = best(point + shares * (step.point - point))
        if not value > before:
            break
    return Step(-np.inf, [], float(values_at(program, point)), point, work)
