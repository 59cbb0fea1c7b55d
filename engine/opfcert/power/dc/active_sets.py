"""The DC-OPF with curved costs as a function of the load: active sets, and the steps between them.

The variables are the generators' segments. An *active set* names the limits that are held tight.
With those, the KKT conditions are linear, so the dispatch and the multipliers are affine in the
load. The set is optimal where no multiplier is negative and no other limit is broken. These
conditions are its *walls*, one for each limit.

Ties are decided as if a tiny multiple ε of an arbitrary second cost were added. So each affine
function has a coefficient for ε, which counts only where two walls coincide.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfcert.errors import SolverError
from opfcert.power.dc.limits import Limits, Rows
from opfcert.power.grid import Grid
from opfcert.tolerances import (
    COINCIDENT_MW,
    OPTIMAL_MW,
    PIVOT_TOLERANCE,
    PRICE_NOISE,
    ROUNDING,
    TOLERANCE_MW,
)

BLOCK = 2_000_000  # entries of the table of walls by loads
NEARLY_DEPENDENT = 1e-6  # only chooses a step of a walk, whose end is checked by its walls


class Walls(NamedTuple):
    """Each limit's room, or if it is tight its multiplier: on_sides·sides + constant + ε·tie.

    The sides are the right-hand sides of the lines' rows, and then the demand.
    """

    on_sides: np.ndarray
    constant: np.ndarray
    tie: np.ndarray


class Problem:
    """Rows 0 to n - 1 are the lower limits of the n movable segments. Then follow their upper
    limits, and the lines."""

    def __init__(self, limits: Limits):
        self.limits = limits
        self.segments = limits.segments
        grid = limits.grid
        owner, least, most, linear, quadratic = self.segments
        self.movable = grid.gen_range[owner] > 0
        self.least, self.most = least[self.movable], most[self.movable]
        self.n = self.movable.sum()
        # A multiplier that is off by some price moves a dispatch by that price over the curvature.
        dearest = (np.abs(linear) + 2 * quadratic * np.abs([least, most]).max(axis=0)).max()
        flattest = 2 * quadratic[self.movable & (quadratic > 0)].min(initial=np.inf)
        tolerance = (
            max(min(grid.costs.tie_price, flattest * OPTIMAL_MW), PRICE_NOISE * dearest)
            or TOLERANCE_MW
        )
        self.blur_mw = max(tolerance / flattest - OPTIMAL_MW, 0.0)
        # Multipliers are prices times this unit, so that one tolerance serves all walls.
        self.unit = unit = TOLERANCE_MW / tolerance
        self.curvature = 2 * unit * quadratic[self.movable]
        self.costs = np.array(
            [unit * linear[self.movable], np.random.default_rng(0).random(self.n)]
        )
        lines = slice(2 * grid.n_gen, None)
        coupling = np.vstack([limits.G[lines], np.ones(grid.n_gen)])[:, owner]
        self.coupling = coupling[:, self.movable]  # the lines, and last the balance
        self.on_loads = np.vstack([limits.H[lines], np.ones(grid.n_load)])
        self.idle_sides = np.append(limits.h[lines], grid.shunt_mw.sum())
        self.idle_sides -= coupling[:, ~self.movable] @ least[~self.movable]

    def sides(self, load_mw: np.ndarray) -> np.ndarray:
        return self.idle_sides + load_mw @ self.on_loads.T

    def with_fixed(self, outputs: np.ndarray, fixed: np.ndarray | float) -> np.ndarray:
        """Extend values of the movable segments, along the last axis, to all segments."""
        every = np.zeros((*outputs.shape[:-1], len(self.movable))) + fixed
        every[..., self.movable] = outputs
        return every

    def _outputs_at(self, price: float) -> np.ndarray:
        """What each segment makes at this price, where no line is full. At a tie, its least."""
        spare = price - self.costs[0]
        unlimited = np.where(spare > COINCIDENT_MW, np.inf, -np.inf)
        np.divide(spare, self.curvature, out=unlimited, where=self.curvature > 0)
        return np.clip(unlimited, self.least, self.most)

    def first(self, demand_mw: float) -> tuple[Rows, np.ndarray]:
        """An active set, and sides at which it is optimal: free lines, and a demand near this one.

        The price is that at which one segment begins to run.
        """
        at_least, at_most = self.costs[0] + self.curvature * np.array([self.least, self.most])
        prices = np.sort(at_least)
        too_dear = bisect_right(prices, demand_mw, key=lambda price: self._outputs_at(price).sum())
        price = prices[max(too_dear - 1, 0)]
        is_low = at_least >= price - COINCIDENT_MW
        tied = is_low & (at_least <= price + COINCIDENT_MW)
        beginning = np.where(tied, self.costs[1], np.inf).argmin()
        wins_tie = self.costs[1] < self.costs[1, beginning]
        is_high = ~is_low & (at_most < price + np.where(wins_tie, COINCIDENT_MW, -COINCIDENT_MW))
        outputs = np.select([is_low, is_high], [self.least, self.most], self._outputs_at(price))
        is_low[beginning] = False
        rows = tuple(np.flatnonzero(np.append(is_low, is_high)).tolist())
        return rows, self.coupling @ outputs + np.append(_room(len(self.coupling) - 1), 0.0)


def _room(lines: int) -> np.ndarray:
    """Arbitrary room for each line at the start of a walk, so that no two fill at once."""
    return 1 + np.random.default_rng(0).random(lines)


def _minimum_on(
    rows: np.ndarray, sides: np.ndarray, curvature: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The x with rows·x = sides that has the least Σ curvature x² / 2 + costs·x, and the rows'
    multipliers. Each column of `sides` and `costs` is one problem.

    This is the null-space method. One solve of the whole KKT system would square the condition of
    the rows, and tight lines are often nearly dependent.
    """
    basis, triangle = np.linalg.qr(rows.T, mode="complete")
    across, along = np.split(basis, [len(rows)], axis=1)
    triangle = triangle[: len(rows)]
    x = across @ np.linalg.solve(triangle.T, sides)
    curved = curvature[:, None] * along
    x -= along @ np.linalg.solve(along.T @ curved, along.T @ costs + curved.T @ x)
    return x, -np.linalg.solve(triangle, across.T @ (curvature[:, None] * x + costs))


@dataclass(frozen=True, eq=False)
class ActiveSet:
    problem: Problem
    rows: Rows  # sorted

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that hold a segment, the free segments, and the tight lines with the balance."""
        n = self.problem.n
        rows = np.array(self.rows, dtype=int)
        held = rows[rows < 2 * n]
        last = len(self.problem.coupling) - 1
        return (
            held,
            np.setdiff1d(np.arange(n), held % n),
            np.append(rows[len(held) :] - 2 * n, last),
        )

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and the tight rows' multipliers. The columns are the coefficients of the
        tight sides, of 1 and of ε."""
        problem = self.problem
        held, free, tight = self._parts
        n = problem.n
        coupling = problem.coupling[tight]
        outputs = np.zeros((n, len(tight) + 2))
        outputs[held % n, -2] = np.append(problem.least, problem.most)[held]
        costs = np.pad(problem.costs.T, ((0, 0), (len(tight), 0)))
        sides = np.eye(len(tight), len(tight) + 2) - coupling @ outputs
        try:
            outputs[free], prices = _minimum_on(
                coupling[:, free], sides, problem.curvature[free], costs[free]
            )
        except np.linalg.LinAlgError as error:
            raise SolverError("an active set of the DC-OPF is numerically singular") from error
        # A free segment with a straight cost fixes its own price. Taking those out first leaves a
        # twin of such a segment with a multiplier of exactly 0, and not with the prices' rounding.
        straight = free[problem.curvature[free] == 0]
        shares = np.linalg.lstsq(coupling[:, straight], coupling, rcond=None)[0]
        rest = coupling - coupling[:, straight] @ shares
        rest[:, np.abs(rest).max(axis=0) < ROUNDING] = 0.0
        gradient = problem.curvature[:, None] * outputs + costs - shares.T @ costs[straight]
        gradient += rest.T @ prices
        of_held = np.where(held < n, 1.0, -1.0)[:, None] * gradient[held % n]
        return outputs, np.vstack([of_held, prices[:-1]])

    @cached_property
    def walls(self) -> Walls:
        problem = self.problem
        outputs, multipliers = self._solution
        tight = self._parts[2]
        walls = np.vstack([outputs, -outputs, -problem.coupling[:-1] @ outputs])
        walls[: 2 * problem.n, -2] += np.append(-problem.least, problem.most)
        on_sides = np.eye(len(walls), len(problem.coupling), -2 * problem.n)
        walls[list(self.rows)] = multipliers
        on_sides[list(self.rows)] = 0.0
        on_sides[:, tight] += walls[:, :-2]
        return Walls(on_sides, walls[:, -2], walls[:, -1])

    def outputs(self, sides: np.ndarray) -> np.ndarray:
        """The outputs of all segments, for each row of sides."""
        outputs = self._solution[0]
        problem = self.problem
        movable = sides[..., self._parts[2]] @ outputs[:, :-2].T + outputs[:, -2]
        return problem.with_fixed(movable, problem.segments.least_mw)

    def segment_policy(self) -> tuple[np.ndarray, np.ndarray]:
        """(F, f) with the segments' outputs = F p_d + f."""
        problem = self.problem
        slope = self._solution[0][:, :-2] @ problem.on_loads[self._parts[2]]
        return problem.with_fixed(slope.T, 0.0).T, self.outputs(problem.idle_sides)

    def policy(self) -> tuple[np.ndarray, np.ndarray]:
        """(F, f) with dispatch = F p_d + f."""
        slope, offset = self.segment_policy()
        segments = self.problem.segments
        return segments.dispatch(slope.T).T, segments.dispatch(offset)

    def exchange_rates(
        self, entering: int, tolerance: float = PIVOT_TOLERANCE
    ) -> np.ndarray | None:
        """How fast each tight row's multiplier falls as that of `entering` grows from 0.

        None if the row can be held beside them, because it is no combination of them.
        """
        problem = self.problem
        held, free, tight = self._parts
        n = problem.n
        coupling = problem.coupling[tight]
        if entering < 2 * n:
            row = np.eye(1, n, entering % n)[0] * (1.0 if entering >= n else -1.0)
        else:
            row = problem.coupling[entering - 2 * n]
        shares = np.linalg.lstsq(coupling[:, free].T, row[free], rcond=None)[0]
        rest = row - shares @ coupling
        if np.abs(rest[free]).max() > tolerance * max(np.abs(shares).max(), 1.0):
            return None
        rates = np.append(np.where(held < n, -1.0, 1.0) * rest[held % n], shares[:-1])
        return np.where(rates > PIVOT_TOLERANCE * np.abs(rates).max(initial=1.0), rates, 0.0)

    def toggled(self, *rows: int) -> Rows:
        return tuple(sorted(set(self.rows) ^ set(map(int, rows))))


def _first_to_reach_zero(values: np.ndarray, ties: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The column that reaches 0 first, in each row of values + ε·ties that falls at these rates."""
    falling = np.broadcast_to(rates > 0, values.shape)
    rates = np.where(falling, rates, 1.0)
    times = np.where(falling, np.maximum(values, 0.0) / rates, np.inf)
    left = (times - times.min(axis=1, keepdims=True)) * rates
    return np.where(left <= COINCIDENT_MW, ties / rates, np.inf).argmin(axis=1)


def _falling_rates(active: ActiveSet, entering: int) -> np.ndarray | None:
    """Beside rows that it nearly depends on, a row makes the multipliers so steep that a walk
    cannot tell which reaches 0 first. So it takes the place of one of them, if it can."""
    rates = active.exchange_rates(entering, NEARLY_DEPENDENT)
    return rates if rates is None or rates.any() else active.exchange_rates(entering)


def _walk(problem: Problem, start: Rows, origin: np.ndarray, ends: np.ndarray) -> dict[Rows, list]:
    """Move the sides in a straight line from `origin` to each row of `ends`, wall by wall.

    Those that cross the same wall step together. Returns which rows end in each active set. The
    feasible sides are a convex set, so a walk that cannot go on has an infeasible end.
    """
    served: dict[Rows, list[np.ndarray]] = {}
    waiting = {start: [np.arange(len(ends))]}
    progress = np.zeros((len(ends), 1))
    for _ in range(100 + 20 * (2 * problem.n + len(problem.coupling))):
        if not waiting:
            return served
        current = waiting
        waiting = {}
        for rows, groups in current.items():
            active = ActiveSet(problem, rows)
            group = np.concatenate(groups)
            walls = active.walls
            at_end = ends[group] @ walls.on_sides.T + walls.constant
            arrived = at_end.min(axis=1) >= -TOLERANCE_MW
            if arrived.any():
                served.setdefault(rows, []).append(group[arrived])
            if arrived.all():
                continue
            group = group[~arrived]
            at_end = at_end[~arrived]
            rates = walls.on_sides @ origin + walls.constant - at_end
            here = at_end + (1 - progress[group]) * rates
            # Ignore a wall that holds within the tolerance. One that is broken already is first.
            breaking = np.where(at_end < -TOLERANCE_MW, np.maximum(rates, TOLERANCE_MW), 0.0)
            crossed = _first_to_reach_zero(here, walls.tie, breaking)
            each = np.arange(len(group)), crossed
            step = (np.maximum(here[each], 0.0) / breaking[each])[:, None]
            progress[group] += step
            multipliers = (here - step * rates)[:, list(rows)]
            for wall in np.unique(crossed):
                mine = crossed == wall
                falling = None if wall in rows else _falling_rates(active, wall)
                if falling is None:
                    waiting.setdefault(active.toggled(wall), []).append(group[mine])
                elif falling.any():
                    ties = walls.tie[list(rows)]
                    leaving = _first_to_reach_zero(multipliers[mine], ties, falling)
                    for k in np.unique(leaving):
                        beyond = active.toggled(wall, rows[k])
                        waiting.setdefault(beyond, []).append(group[mine][leaving == k])
    raise SolverError("the active-set method does not settle on this grid")


def optimal_sets(problem: Problem, load_mw: np.ndarray) -> dict[Rows, np.ndarray]:
    """The loads at which each active set is optimal. Infeasible loads are left out."""
    typical = problem.sides(load_mw.mean(axis=0, keepdims=True))
    start, origin = problem.first(typical[0, -1])
    if len(load_mw) > 1 and (found := _walk(problem, start, origin, typical)):
        start = next(iter(found))
        origin = typical[0]
    served: dict[Rows, list[np.ndarray]] = {}
    size = max(1, BLOCK // (2 * problem.n + len(problem.coupling)))
    for at in range(0, len(load_mw), size):
        ends = problem.sides(load_mw[at : at + size])
        for rows, groups in _walk(problem, start, origin, ends).items():
            served.setdefault(rows, []).append(at + np.concatenate(groups))
    return {rows: np.concatenate(groups) for rows, groups in served.items()}


def optimal_set(grid: Grid, load_mw: np.ndarray) -> ActiveSet | None:
    """The active set of one load, or None if it is infeasible. All limits must be finite.

    A line joins the problem only when the dispatch overloads it, so few rows of PTDFs are formed.
    """
    numbers = np.zeros(0, int)  # of the lines' limits so far: all lower ones, then all upper ones
    problem = Problem(Limits.with_lines(grid, numbers))
    sides = problem.sides(load_mw)
    rows, origin = problem.first(sides[-1])
    while served := _walk(problem, rows, origin, sides[None]):
        (rows,) = served
        active = ActiveSet(problem, rows)
        flows = grid.flows(problem.segments.dispatch(active.outputs(sides)), load_mw)
        excess = np.append(grid.flow_min - flows, flows - grid.flow_max)
        broken = np.setdiff1d(np.flatnonzero(excess > TOLERANCE_MW), numbers)
        if not len(broken):
            return active
        numbers = np.append(numbers, broken)
        problem = Problem(Limits.with_lines(grid, 2 * grid.n_gen + numbers))
        sides = problem.sides(load_mw)
        origin = sides.copy()
        origin[-1 - len(broken) : -1] += excess[broken] + _room(len(broken))
    return None


def label(limits: Limits, load_mw: np.ndarray) -> tuple[np.ndarray, dict[Rows, np.ndarray]]:
    """The optimal dispatch of each load (NaN if none), and the loads of each active set."""
    problem = Problem(limits)
    dispatch = np.full((len(load_mw), limits.grid.n_gen), np.nan)
    served = optimal_sets(problem, load_mw)
    for rows, group in served.items():
        outputs = ActiveSet(problem, rows).outputs(problem.sides(load_mw[group]))
        dispatch[group] = problem.segments.dispatch(outputs)
    return dispatch, served
