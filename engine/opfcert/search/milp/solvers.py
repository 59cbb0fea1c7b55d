"""MILP solvers behind one function: Gurobi, HiGHS, and CBC through PuLP."""

import functools
import logging
import math
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from opfcert.errors import InputError, SolverError
from opfcert.extras import not_installed
from opfcert.search.highs import Status, highs_model
from opfcert.search.milp.model import Answer, Effort, Milp
from opfcert.tolerances import CBC_PRINTING, MILP_FEASIBILITY, MILP_INTEGRALITY

log = logging.getLogger("opfcert")

PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "cbc": "PuLP"}

_this_thread = threading.local()


def _highs(milp: Milp, effort: Effort) -> Answer:
    n, m = len(milp.cost), milp.binaries
    model = highs_model(
        -milp.cost, milp.matrix, (milp.lo[:n], milp.hi[:n]), (milp.lo[n:], milp.hi[n:])
    )
    options: dict[str, Any] = {"time_limit": effort.seconds}
    if m:
        integer = np.full(m, highspy.HighsVarType.kInteger)
        model.changeColsIntegrality(m, np.arange(n - m, n, dtype=np.int32), integer)
        options |= {
            "objective_bound": -effort.cutoff,
            "mip_rel_gap": 0.0,
            "mip_abs_gap": effort.gap,
            "mip_max_nodes": effort.nodes,
            "mip_feasibility_tolerance": MILP_INTEGRALITY,
        }
    for name, value in options.items():
        if model.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverError(f"HiGHS refused the option {name} = {value}")
    model.cbMipInterrupt.subscribe(lambda event: event.interrupt(effort.halted()))
    model.run()
    status = model.getModelStatus()
    info = model.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    point = np.array(model.getSolution().col_value) if found else None
    if status in (Status.kInfeasible, Status.kObjectiveBound):
        return Answer(effort.cutoff, point, True)
    if status not in (Status.kOptimal, Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt):
        raise SolverError(f"HiGHS ended with: {model.modelStatusToString(status)}")
    finished = status == Status.kOptimal
    bound = -info.mip_dual_bound if m else -info.objective_function_value if finished else math.inf
    return Answer(max(bound, effort.cutoff), point, finished, max(info.mip_node_count, 0))


class _NoLicence(InputError):
    """Gurobi is missing, or its licence does not take the model."""


def gurobi_environment() -> Any:
    """A started environment, or the reason why there is none. Threads must not share one."""
    if not hasattr(_this_thread, "gurobi"):
        _this_thread.gurobi = _start_gurobi()
    return _this_thread.gurobi


def _start_gurobi() -> Any:
    try:
        import gurobipy
    except ImportError:
        return not_installed("gurobipy")
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError as error:
        return f"Gurobi has no valid licence ({error})"


def _optimise(model: Any, halted: Callable[[], bool]) -> None:
    """A plain `optimize` would take Ctrl-C for itself, and say so on standard output."""
    from gurobipy import GRB

    model.optimizeAsync()
    try:
        pause = 1e-4
        while model.Status == GRB.INPROGRESS and not halted():
            pause = min(1.2 * pause, 0.02)
            time.sleep(pause)
    finally:
        if model.Status == GRB.INPROGRESS:
            model.terminate()
        model.sync()


def _gurobi(milp: Milp, effort: Effort) -> Answer:
    environment = gurobi_environment()
    if isinstance(environment, str):
        raise _NoLicence(environment)
    import gurobipy
    from gurobipy import GRB

    n, m = len(milp.cost), milp.binaries
    with gurobipy.Model(env=environment) as model:
        kinds = np.array([GRB.CONTINUOUS] * (n - m) + [GRB.BINARY] * m)
        v = model.addMVar(n, lb=milp.lo[:n], ub=milp.hi[:n], obj=milp.cost, vtype=kinds)
        for sense, side in ((">", milp.lo[n:]), ("<", milp.hi[n:])):
            finite = np.isfinite(side)
            if finite.any():
                model.addMConstr(sparse.csr_matrix(milp.matrix[finite]), v, sense, side[finite])
        model.ModelSense = GRB.MAXIMIZE
        parameters = {
            "Cutoff": effort.cutoff if m else -math.inf,
            "MIPGap": 0.0,
            "MIPGapAbs": effort.gap,
            "NodeLimit": effort.nodes,
            "TimeLimit": effort.seconds,
            "Threads": effort.threads,
            "FeasibilityTol": MILP_FEASIBILITY,
            "IntFeasTol": MILP_INTEGRALITY,
        }
        for name, value in parameters.items():
            if math.isfinite(value):
                model.setParam(name, value)
        try:
            _optimise(model, effort.halted)
        except gurobipy.GurobiError as error:
            if error.errno in (GRB.Error.SIZE_LIMIT_EXCEEDED, GRB.Error.NO_LICENSE):
                raise _NoLicence("Gurobi's licence does not take a model of this size") from error
            raise SolverError(f"Gurobi failed: {error}") from error
        status = model.Status
        point = np.array(v.X) if model.SolCount else None
        if status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD, GRB.CUTOFF):  # all variables are bounded
            return Answer(effort.cutoff, point, True)
        if status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.NODE_LIMIT, GRB.INTERRUPTED):
            raise SolverError(f"Gurobi ended with status {status}")
        finished = status == GRB.OPTIMAL
        bound = model.ObjBound if m else model.ObjVal if finished else math.inf
        return Answer(max(bound, effort.cutoff), point, finished, int(model.NodeCount))


def _ran(command: list[str], folder: str, halted: Callable[[], bool]) -> bool:
    """Run CBC, and say whether it reached its end.

    Ctrl-C must not reach CBC, which may call an unfinished model infeasible.
    """
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, cwd=folder, process_group=0, **quiet) as process:
        try:
            while not halted():
                with suppress(subprocess.TimeoutExpired):
                    status = process.wait(0.05)
                    if status:
                        raise subprocess.CalledProcessError(status, command)
                    return True
        finally:
            process.kill()
    return False


def _run_cbc(problem: Any, options: dict[str, object], halted: Callable[[], bool]) -> None:
    """PuLP's own call splits paths at spaces. So CBC runs inside its folder, on plain names."""
    import pulp

    cbc = pulp.COIN_CMD(path=pulp.PULP_CBC_CMD.pulp_cbc_path)
    words = [word for name, value in options.items() for word in (f"-{name}", str(value))]
    command = [
        cbc.path,
        "model.mps",
        *words,
        "-solve",
        "-printingOptions",
        "all",
        "-solution",
        "found",
    ]
    with tempfile.TemporaryDirectory() as folder:
        *names, _ = problem.writeMPS(str(Path(folder, "model.mps")), rename=1)
        try:
            if not _ran(command, folder, halted):
                return
            status, values, *_, how = cbc.readsol_MPS(str(Path(folder, "found")), problem, *names)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SolverError(f"CBC failed: {error}") from error
    problem.assignVarsVals(values)
    problem.assignStatus(status, how)


def _cbc(milp: Milp, effort: Effort) -> Answer:
    """PuLP does not pass CBC's dual bound on, so an unfinished run proves nothing."""
    import pulp

    n = len(milp.cost)
    problem = pulp.LpProblem("worst_case", pulp.LpMinimize)
    kinds = [pulp.LpContinuous] * (n - milp.binaries) + [pulp.LpInteger] * milp.binaries
    v = [problem.add_variable(f"v{j}", milp.lo[j], milp.hi[j], kinds[j]) for j in range(n)]
    problem += pulp.LpAffineExpression(zip(v, -milp.cost, strict=True))
    rows = milp.matrix.tolil()
    for columns, values, low, high in zip(
        rows.rows, rows.data, milp.lo[n:], milp.hi[n:], strict=True
    ):
        row = pulp.LpAffineExpression(zip((v[j] for j in columns), values, strict=True))
        if low > -math.inf:
            problem += row >= low
        if high < math.inf:
            problem += row <= high
    options: dict[str, object] = {"integerTolerance": MILP_INTEGRALITY, "increment": 0}
    options |= {"preprocess": "off", "allow": effort.gap, "maxNodes": effort.nodes}
    if milp.binaries and effort.cutoff > -math.inf:
        options["cutoff"] = f"{-effort.cutoff:.17g}"
    if effort.seconds < math.inf:
        options |= {"timeMode": "elapsed", "sec": effort.seconds}
    start = time.perf_counter()
    _run_cbc(problem, options, effort.halted)
    if problem.status == pulp.LpStatusInfeasible:
        # CBC also says "infeasible" when the time runs out before its first LP is solved.
        in_time = time.perf_counter() - start < effort.seconds
        return Answer(effort.cutoff if in_time else math.inf, None, in_time)
    if problem.sol_status not in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
        return Answer(math.inf, None, False, effort.nodes)
    point = np.array([variable.value() for variable in v], dtype=float)
    if problem.sol_status != pulp.LpSolutionOptimal:
        return Answer(math.inf, point, False, effort.nodes)
    printing = CBC_PRINTING * np.abs(milp.cost) @ (point != np.round(point))
    value = milp.cost @ point + printing + (effort.gap if milp.binaries else 0.0)
    return Answer(max(value, effort.cutoff), point, True)


_SOLVERS: dict[str, Callable[[Milp, Effort], Answer]] = {
    "gurobi": _gurobi,
    "highs": _highs,
    "cbc": _cbc,
}


@functools.cache
def _say_once(reason: str) -> None:
    log.warning("%s; using HiGHS instead", reason)


def solve_milp(milp: Milp, effort: Effort, solver: str = "auto") -> tuple[Answer, str]:
    """The answer, and who gave it. `auto` is Gurobi if its licence takes the model, else HiGHS."""
    name = "gurobi" if solver == "auto" else solver
    try:
        return _SOLVERS[name](milp, effort), name
    except _NoLicence as reason:
        if solver != "auto":
            raise InputError(f"{reason}; choose another solver") from reason
        _say_once(str(reason))
    return _highs(milp, effort), "highs"


def describe(solver: str) -> dict[str, Any]:
    tolerances = {"feasibility": MILP_FEASIBILITY, "integrality": MILP_INTEGRALITY}
    package = PACKAGES[solver]
    return {"name": solver, "version": f"{package} {version(package)}", "tolerances": tolerances}
