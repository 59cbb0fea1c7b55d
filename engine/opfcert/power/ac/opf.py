"""The AC-OPF, by IPOPT through CasADi. Its optima are local, so they are labels and prove nothing.

A limit may have a **reserve**: room that the optimum keeps under it where it can. A load near the
edge of what the grid can serve cannot have all of them, so each can be given up at a rising price.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.extras import not_installed
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import Sides, all_sides, dispatch_rows
from opfcert.power.ac.loads import usual_mvar
from opfcert.power.dc.limits import Limits
from opfcert.power.grid import Grid

LOADS_IN_A_ROW = 50  # each starts from the solution of the one before
PRICE = 0.5  # of a reserve's first MW, as a share of the dearest cost
RISE = 16.0  # what its last MW adds to that
AT_LIMIT = 1e-4  # of its range; an interior point never quite arrives
COLD = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 150, "bound_relax_factor": 0.0}


def _warm(barrier: float, push: float, steps: int) -> dict[str, Any]:
    """IPOPT's options for a warm start.

    They leave out its scalings and checks, which are slow. What fails that way gets a cold start.
    """
    options = COLD | {"warm_start_init_point": "yes", "mu_init": barrier, "max_iter": steps}
    options |= {f"warm_start_{name}_push": push for name in ("bound", "mult_bound", "slack_bound")}
    options |= {f"mumps_{name}": 0 for name in ("permuting_scaling", "scaling", "pivot_order")}
    return options | {"min_refinement_steps": 0, "fast_step_computation": "yes"}


# For a start at the load's own last solution, at that of a like load, and at flat voltages.
OPTIONS = _warm(1e-7, 1e-5, 15), _warm(1e-3, 1e-3, 40), COLD
OWN, NEAR, FLAT = range(3)
MISSES_OF_OWN = 2  # in one row of loads; the reserves have then moved too far for such starts
Start = dict[str, np.ndarray]  # the variables and the multipliers, by CasADi's names


def _own_rows(sides: Sides, reserved: np.ndarray) -> np.ndarray:
    """Plain bounds hold the generators, the voltages and the angles, unless there is a reserve."""
    return reserved | np.isin(sides.metric, ("reactive", "line"))


def _last_moved(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The values end with one for each limit that `old` marks. Now they do for `new`."""
    head, last = np.split(values, [len(values) - old.sum()])
    each = np.zeros(len(old))
    each[old] = last
    return np.append(head, each[new])


@dataclass
class Starts:
    """Each load's last solution, for the problem in which these limits have reserves."""

    reserved: np.ndarray | None = None
    by_load: dict[bytes, Start] = field(default_factory=dict)

    def fit_to(self, sides: Sides, reserved: np.ndarray) -> None:
        """A new reserve starts as kept, and with no price."""
        old = self.reserved
        self.reserved = reserved
        if old is None or (old == reserved).all():
            return
        rows = _own_rows(sides, old), _own_rows(sides, reserved)
        marks = {"x0": (old, reserved), "lam_x0": (old, reserved), "lam_g0": rows}
        for start in self.by_load.values():
            for name, values in start.items():
                start[name] = _last_moved(values, *marks[name])


def _casadi() -> Any:
    try:
        import casadi
    except ModuleNotFoundError:
        raise InputError(
            f"the AC model needs IPOPT for its labels, but {not_installed('casadi')}"
        ) from None
    return casadi


@dataclass(frozen=True, eq=False)
class _Problem:
    """Its variables are each |V|, each angle, each segment of a cost in p.u., and the share that is
    given up of each reserve. Its parameters are the loads and the reserves."""

    solvers: list[Any]  # one for each of OPTIONS
    bounds: dict[str, np.ndarray]
    flat: np.ndarray
    setpoints: Any

    @classmethod
    def of(cls, equations: Equations, reserved: np.ndarray) -> "_Problem":
        ca = _casadi()
        grid = equations.grid
        circuit = equations.circuit
        parts = Limits.with_lines(grid, np.zeros(0, int)).segments
        base = grid.base_mva
        sides = all_sides(equations)
        kept = np.flatnonzero(reserved)
        sizes = grid.n_bus, grid.n_bus, len(parts.owner), len(kept), len(kept), 2 * grid.n_load
        magnitude, angle, made, given_up, reserves, loads = (
            ca.SX.sym(f"x{k}", n) for k, n in enumerate(sizes)
        )

        def times(matrix: Any, vector: Any) -> Any:
            return ca.mtimes(ca.DM(sparse.csc_matrix(matrix).sorted_indices()), vector)

        near, far, own, mutual = equations.ends
        at_near, at_far = (grid.matrices.at_buses(buses).T for buses in (near, far))
        turn = times(at_near - at_far, angle)
        start = times(at_near, magnitude)
        real, imag = (start * times(at_far, magnitude) * f(turn) for f in (ca.cos, ca.sin))
        dispatch = base * times(np.eye(grid.n_gen)[:, parts.owner], made)
        setpoints = ca.vertcat(dispatch, times(grid.matrices.at_buses(equations.held).T, magnitude))
        values = ca.vertcat(
            start**2 * own.real + real * mutual.real - imag * mutual.imag,
            start**2 * own.imag + real * mutual.imag + imag * mutual.real,
            *(magnitude**2, magnitude, angle, loads, setpoints),
        )
        own_output = equations.every[equations.places.dispatch[[grid.slack]]]
        balances = sparse.vstack(
            [
                equations.rows[: -len(equations.held)],
                dispatch_rows(equations)[[grid.slack]] - own_output,
            ]
        )
        rows = np.flatnonzero(_own_rows(sides, reserved))
        room = times(1.0 * (rows[:, None] == kept), reserves * (1 - given_up))
        at_voltage = times(sides.voltage[rows], values) + (1.0 - sides.is_current[rows])
        limit = (sides.limit[rows] * at_voltage - room) / base
        size, across = (times(part[rows], values) / base for part in (sides.rows, sides.across))
        norm = sides.is_norm[rows].astype(float)
        excess = (size - limit) * (1 - norm) + (size**2 + across**2 - limit**2) * norm
        angled = np.flatnonzero(np.isfinite(grid.angle_limits).any(axis=0))
        least_angle, most_angle = grid.angle_limits[:, angled]
        rises = 2 * parts.quadratic * np.nan_to_num(parts.most_mw, posinf=base)
        dearest = float((np.abs(parts.linear) + rises).max()) or 1.0
        cost = ca.sum1(made * (parts.linear + made * parts.quadratic * base)) / dearest
        cost += ca.sum1(given_up * (PRICE + RISE * given_up**2) * reserves) / base
        problem = {
            "x": (x := ca.vertcat(magnitude, angle, made, given_up)),
            "p": ca.vertcat(loads, reserves),
            "f": ca.densify(100 * cost),
            "g": ca.densify(
                ca.vertcat(
                    times(balances, values) / base,
                    times(grid.matrices.incidence[angled], angle),
                    excess,
                )
            ),
        }
        free = np.where(np.arange(grid.n_bus) == equations.reference, 0, np.inf)
        none = np.zeros(len(kept))
        zeros = np.zeros(balances.shape[0])
        bounds = {
            "lbx": np.concatenate([circuit.voltage_min, -free, parts.least_mw / base, none]),
            "ubx": np.concatenate([circuit.voltage_max, free, parts.most_mw / base, none + 1]),
            "lbg": np.concatenate([zeros, least_angle, np.full(len(rows), -np.inf)]),
            "ubg": np.concatenate([zeros, most_angle, np.zeros(len(rows))]),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solvers = [ca.nlpsol("opf", "ipopt", problem, quiet | {"ipopt": o}) for o in OPTIONS]
        flat = np.clip(np.arange(x.numel()) < grid.n_bus, bounds["lbx"], bounds["ubx"])
        return cls(solvers, bounds, flat, ca.Function("setpoints", [x], [setpoints]))

    def solve(self, parameters: np.ndarray, kind: int, start: Start) -> Start:
        """The solution from a start of this kind. It is empty if there is no start, or it fails."""
        solver = self.solvers[kind]
        result = solver(p=parameters, **start, **self.bounds) if start else None
        if result and solver.stats()["success"]:
            return {f"{name}0": result[name].full().ravel() for name in ("x", "lam_x", "lam_g")}
        return {}


_built: dict[str, _Problem] = {}  # the latest of this process


@contextmanager
def _ctrl_c_afterwards() -> Iterator[None]:
    """CasADi would take Ctrl-C for a failure of one solve, and go on with the next."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if received:
        signal.raise_signal(signal.SIGINT)


def _solve_in_a_row(
    grid: Grid, reserves: np.ndarray, loads: np.ndarray, starts: list[Start]
) -> tuple[np.ndarray, list[Start]]:
    key = digest(grid.opf_fingerprint, reserves > 0)
    if key not in _built:
        _built.clear()
        _built[key] = _Problem.of(Equations(grid), reserves > 0)
    problem = _built[key]
    solutions = []
    found = np.full((len(loads), problem.setpoints.size1_out(0)), np.nan)
    near: Start = {}
    misses = 0
    for k, (load, own) in enumerate(zip(loads, starts, strict=True)):
        solve = partial(problem.solve, np.append(load, reserves[reserves > 0]))
        with _ctrl_c_afterwards():
            solved = solve(OWN, own) if misses < MISSES_OF_OWN else {}
            misses += bool(own) and not solved
            solved = solved or solve(NEAR, near) or solve(FLAT, {"x0": problem.flat})
        solutions.append(solved)
        if solved:
            near = solved
            found[k] = problem.setpoints(solved["x0"]).full().ravel()
    return found, solutions


def optimal_setpoints(
    equations: Equations,
    load_mw: np.ndarray,
    reserves: np.ndarray | None = None,
    jobs: int = 1,
    starts: Starts | None = None,
    load_mvar: np.ndarray | None = None,
) -> np.ndarray:
    """Solve the AC-OPF for each row of loads.

    It gives every generator's MW, and each held |V|. NaN where IPOPT fails.

    Without `load_mvar` the reactive loads are the usual ones. `reserves` has an entry for each of
    `all_sides`. The result does not depend on the number of `jobs`. `starts` is used, and brought
    up to date.
    """
    from joblib import Parallel, delayed

    _casadi()
    grid = equations.grid
    circuit = equations.circuit
    grid.require_costs()
    sides = all_sides(equations)
    reserves = np.zeros(len(sides.limit)) if reserves is None else reserves
    order = np.argsort(load_mw.sum(axis=1), kind="stable")
    load_mvar = usual_mvar(grid, load_mw) if load_mvar is None else load_mvar
    loads = np.hstack([load_mw, load_mvar])[order]
    blocks = np.array_split(loads, 2 * (1 + len(loads) // (2 * LOADS_IN_A_ROW)))
    starts = starts or Starts()
    starts.fit_to(sides, reserves > 0)
    known = [[starts.by_load.get(load.tobytes(), {}) for load in block] for block in blocks]
    each = (
        delayed(_solve_in_a_row)(grid, reserves, *pair) for pair in zip(blocks, known, strict=True)
    )
    setpoints, solutions = zip(*Parallel(jobs, backend="loky")(each), strict=True)
    starts.by_load.update(zip(map(np.ndarray.tobytes, loads), chain(*solutions), strict=True))
    found = np.vstack(setpoints)[np.argsort(order)]
    low = np.append(grid.gen_min, circuit.voltage_min[equations.held])
    high = np.append(grid.gen_max, circuit.voltage_max[equations.held])
    near = AT_LIMIT * np.nan_to_num(high - low, posinf=0.0)
    return np.where(found < low + near, low, np.where(found > high - near, high, found))
