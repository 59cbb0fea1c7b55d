"""Newton's method for the AC power flow, for many loads at once. Each row is one load's.

A power flow can have many solutions. Ours is the one that is reached from the idle grid, as all
loads and the dispatch grow together from nothing. The MW that shunts draw at 1 p.u. count among the
loads. The held voltages stay as they are meanwhile.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from opfcert.power.ac.equations import Equations
from opfcert.tolerances import NEWTON_STEP, SETTLED_STEP

MAX_STEPS = 30
LONGEST_STEP = 10.0  # in radians, or in the logarithm of |V|; after a longer one it gives up
# On the way from the idle grid, a stride counts only if Newton's method shows that it stays with
# the same solution. By Kantorovich's theorem the second step is then at most a quarter of the
# first, and each further one at most half of the one before (Deuflhard, 2004).
LONGEST_FIRST_STEP = 0.5
FIRST_CONTRACTION = 0.25
CONTRACTION = 0.5
ROUGH_STEP = 1e-3  # at which the steps end, except in the last stride
SHORTEST_STRIDE = 1e-5  # as a share of the loads
BUSES_AT_ONCE = 20_000


class Solution(NamedTuple):
    """The voltages and values of the power flow, a row for each load.

    A row with no solution is all NaN. Angles are not wrapped around.
    """

    magnitude: np.ndarray
    angle: np.ndarray
    values: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return ~np.isnan(self.magnitude[..., 0])

    def at(self, rows: np.ndarray | int | None) -> "Solution":
        return Solution(*(part[rows] for part in self))


def flow_terms(
    equations: Equations, magnitude: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two terms of what flows into each end; see `Ends`."""
    near, far, own, mutual = equations.ends
    turn = np.exp(1j * (angle[..., near] - angle[..., far]))
    return own * magnitude[..., near] ** 2, mutual * magnitude[..., near] * magnitude[
        ..., far
    ] * turn


def state_at(
    equations: Equations, magnitude: np.ndarray, angle: np.ndarray, given: np.ndarray
) -> Solution:
    flows = np.add(*flow_terms(equations, magnitude, angle))
    values = np.hstack([flows.real, flows.imag, magnitude**2, magnitude, angle, given])
    return Solution(magnitude, angle, values)


def _derivatives(equations: Equations, state: Solution) -> sparse.csr_array:
    """The derivatives of the values by each log |V|, and then by each angle but the reference's.

    A block a load.
    """
    (near, far, *_) = equations.ends
    places = equations.places
    n = equations.grid.n_bus
    own, mutual = flow_terms(equations, state.magnitude, state.angle)
    slopes = np.hstack([2 * own + mutual, mutual, 1j * mutual, -1j * mutual])
    of_buses = 2 * state.magnitude**2, state.magnitude, np.ones(state.angle.shape)
    data = np.hstack([slopes.real, slopes.imag, *of_buses])
    of_lines = [*[places.end_mw] * 4, *[places.end_mvar] * 4]
    rows = np.concatenate([*of_lines, places.squared, places.magnitude, places.angle])
    buses = np.arange(n)
    columns = np.concatenate([*[near, far, n + near, n + far] * 2, buses, buses, n + buses])
    fixed = n + equations.reference
    kept = columns != fixed
    columns = columns - (columns > fixed)
    count, size = state.values.shape
    block = np.arange(count)[:, None]
    where = (rows[kept] + size * block).ravel(), (columns[kept] + (2 * n - 1) * block).ravel()
    return sparse.csr_array((data[:, kept].ravel(), where), (count * size, count * (2 * n - 1)))


def _factors(equations: Equations, derivatives: sparse.csr_array, count: int) -> SuperLU:
    each = sparse.kron(sparse.eye_array(count), equations.rows, "csr")
    return splu((each @ derivatives).tocsc(), panel_size=1)  # a grid has no dense blocks


def _steps(equations: Equations, state: Solution, shares: np.ndarray) -> np.ndarray:
    count = len(state.values)
    misses = state.values @ equations.rows.T
    shunt_mw = np.delete(equations.grid.shunt_mw, equations.reference)
    misses[:, : len(shunt_mw)] -= np.outer(1 - shares, shunt_mw)
    try:
        factors = _factors(equations, _derivatives(equations, state), count)
    except RuntimeError:  # some block is singular
        if count == 1:
            return np.full(misses.shape, np.inf)
        each = np.arange(count)[:, None]
        return np.vstack([_steps(equations, state.at(row), shares[row]) for row in each])
    return -factors.solve(misses.ravel()).reshape(misses.shape)


class _Voltages(NamedTuple):
    magnitude: np.ndarray
    angle: np.ndarray


def _grown(equations: Equations, given: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The given values with only these shares of the loads and of the dispatch."""
    powers, held = np.split(given, [-len(equations.held)], axis=1)
    return np.hstack([shares[:, None] * powers, held])


def _flat_start(equations: Equations, given: np.ndarray) -> _Voltages:
    """A first guess for the idle grid.

    It has the angles that the phase shifters cause, and the generators' mean voltage wherever none
    is held.
    """
    grid = equations.grid
    held = given[:, -len(equations.held) :]
    magnitude = np.tile(held.mean(axis=1, keepdims=True), grid.n_bus)
    magnitude[:, equations.held] = held
    return _Voltages(magnitude, np.tile(grid.matrices.shifted_angles, (len(given), 1)))


def _iterate(
    equations: Equations,
    start: _Voltages,
    given: np.ndarray,
    shares: np.ndarray,
    last_step: np.ndarray,
    strict: bool,
) -> tuple[_Voltages, np.ndarray]:
    """Solve for these shares of the loads and the dispatch.

    It gives the voltages, and for each row whether a step has become shorter than its `last_step`.
    If it is `strict`, a row is given up as soon as its steps do not shrink as a stride's must.
    """
    grid = equations.grid
    given = _grown(equations, given, shares)
    magnitude, angle = start.magnitude.copy(), start.angle.copy()
    found = np.zeros(len(given), bool)
    allowed = np.full(len(given), LONGEST_FIRST_STEP if strict else LONGEST_STEP)
    running = np.flatnonzero((magnitude > 0).all(axis=1))
    for count in range(MAX_STEPS):
        if not len(running):
            break
        state = state_at(equations, magnitude[running], angle[running], given[running])
        steps = np.nan_to_num(_steps(equations, state, shares[running]), nan=np.inf).clip(-1e3, 1e3)
        of_magnitudes = steps[:, : grid.n_bus]
        of_angles = np.insert(steps[:, grid.n_bus :], equations.reference, 0.0, axis=1)
        across_lines = of_angles[:, grid.line_from] - of_angles[:, grid.line_to]
        lengths = np.abs(np.hstack([of_magnitudes, across_lines])).max(axis=1)
        found[running] = np.abs(steps).max(axis=1) < last_step[running]
        taken = found[running] | (lengths < allowed[running])
        magnitude[running[taken]] *= np.exp(of_magnitudes[taken])
        angle[running[taken]] += of_angles[taken]
        if strict:
            allowed[running] = (CONTRACTION if count else FIRST_CONTRACTION) * lengths
        running = running[taken & ~found[running]]
    return _Voltages(magnitude, angle), found


def _where_found(state: Solution, found: np.ndarray) -> Solution:
    return Solution(*(np.where(found[:, None], part, np.nan) for part in state))


def _solve(equations: Equations, given: np.ndarray, shortest: float) -> Solution:
    """The first stride tries to go all the way. One that fails is halved."""
    reached = np.zeros(len(given))
    rough = np.full(len(given), ROUGH_STEP)
    (magnitude, angle), started = _iterate(
        equations, _flat_start(equations, given), given, reached, rough, strict=False
    )
    stride = np.where(started, 1.0, 0.0)
    while True:
        rows = np.flatnonzero((reached < 1) & (stride >= shortest))
        if not len(rows):
            break
        goal = np.minimum(reached[rows] + stride[rows], 1.0)
        new, arrived = _iterate(
            equations,
            _Voltages(magnitude[rows], angle[rows]),
            given[rows],
            goal,
            np.where(goal < 1, np.minimum(ROUGH_STEP, stride[rows]), NEWTON_STEP),
            strict=True,
        )
        stride[rows] = (goal - reached[rows]) * np.where(arrived, 2.0, 0.5)
        magnitude[rows[arrived]] = new.magnitude[arrived]
        angle[rows[arrived]] = new.angle[arrived]
        reached[rows[arrived]] = goal[arrived]
    return _where_found(state_at(equations, magnitude, angle, given), reached == 1)


def solve_from(equations: Equations, given: np.ndarray, starts: Solution) -> Solution:
    """Plain Newton steps, from one start for each load.

    They give up far sooner than `solve`, but may end at another solution than ours.
    """
    whole = np.ones(len(given))
    voltages = _Voltages(starts.magnitude, starts.angle)
    voltages, found = _iterate(equations, voltages, given, whole, SETTLED_STEP * whole, False)
    return _where_found(state_at(equations, *voltages, given), found)


def solve_near(
    equations: Equations, given: np.ndarray, near: Solution, shortest: float = SHORTEST_STRIDE
) -> Solution:
    """Solve for many loads, far more quickly than `solve`.

    All steps take the derivatives at one solution, and end sooner. Only a load at which they do not
    settle is followed from the idle grid.
    """
    if not near.found:
        return solve(equations, given, shortest)
    factors = _factors(equations, _derivatives(equations, near.at(np.newaxis)), 1)
    magnitude, angle = (np.tile(part, (len(given), 1)) for part in near[:2])
    n = equations.grid.n_bus
    lengths = np.full(len(given), np.inf)
    for _ in range(MAX_STEPS):
        running = np.flatnonzero(~(lengths < SETTLED_STEP))
        if not len(running):
            break
        values = state_at(equations, magnitude[running], angle[running], given[running]).values
        steps = np.clip(-factors.solve(equations.rows @ values.T).T, -1, 1)
        magnitude[running] *= np.exp(steps[:, :n])
        angle[running] += np.insert(steps[:, n:], equations.reference, 0.0, axis=1)
        lengths[running] = np.abs(steps).max(axis=1)
    solution = state_at(equations, magnitude, angle, given)
    left = ~(lengths < SETTLED_STEP)
    if left.any():
        for part, better in zip(solution, solve(equations, given[left], shortest), strict=True):
            part[left] = better
    return solution


def solve(equations: Equations, given: np.ndarray, shortest: float = SHORTEST_STRIDE) -> Solution:
    """Each load is followed from the idle grid, so its result does not depend on the others.

    It is given up once a stride fails that is not much longer than the `shortest`.
    """
    blocks = min(1 + len(given) * equations.grid.n_bus // BUSES_AT_ONCE, len(given))
    each = (_solve(equations, block, shortest) for block in np.array_split(given, blocks))
    return Solution(*map(np.vstack, zip(*each, strict=True)))


def slopes_on_given(equations: Equations, solution: Solution, weights: np.ndarray) -> np.ndarray:
    """The slopes of weights·values on the given values, as the solution follows those."""
    derivatives = _derivatives(equations, solution)
    count = len(weights)
    prices = _factors(equations, derivatives, count).solve(weights.ravel() @ derivatives, "T")
    return (weights - prices.reshape(count, -1) @ equations.rows)[:, equations.places.load_mw[0] :]
