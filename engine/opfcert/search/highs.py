"""The one place that hands a model to HiGHS."""

import highspy
import numpy as np
from scipy import sparse

from opfcert.errors import SolverError
from opfcert.tolerances import SMALLEST_ENTRY

Status = highspy.HighsModelStatus
Bounds = tuple[np.ndarray, np.ndarray]


def highs_model(
    cost: np.ndarray, matrix: np.ndarray | sparse.sparray, columns: Bounds, rows: Bounds
) -> highspy.Highs:
    """min cost·v with v between `columns` and matrix·v between `rows`."""
    by_column = sparse.csc_array(matrix)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = by_column.shape
    lp.col_cost_ = cost
    lp.col_lower_, lp.col_upper_ = columns
    lp.row_lower_, lp.row_upper_ = rows
    lp.a_matrix_.start_ = by_column.indptr
    lp.a_matrix_.index_ = by_column.indices
    lp.a_matrix_.value_ = by_column.data
    model = highspy.Highs()
    model.silent()
    # `threads` keeps its default: HiGHS fails when two instances in a process differ in it.
    model.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    if model.passModel(lp) == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model: a coefficient is too large or not a number")
    return model


def solve_lp(model: highspy.Highs) -> Status:
    """Run to optimal, infeasible or unbounded. Anything else is tried once more, then an error."""
    settled = (Status.kOptimal, Status.kInfeasible, Status.kUnbounded)
    model.run()
    if model.getModelStatus() not in settled:
        model.clearSolver()
        model.setOptionValue("solver", "ipm")
        model.run()
    status = model.getModelStatus()
    if status not in settled:
        raise SolverError(f"HiGHS ended an LP with: {model.modelStatusToString(status)}")
    return status


def minimiser(model: highspy.Highs, cost: np.ndarray) -> np.ndarray | None:
    """The best point under a new objective, or None if there is none."""
    model.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    return np.array(model.getSolution().col_value) if solve_lp(model) == Status.kOptimal else None
