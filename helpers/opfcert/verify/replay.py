"""Each metric at one load, by a plain forward pass and a fresh DC-OPF, without the search."""

from dataclasses import dataclass

import numpy as np

from opfcert.learning.metrics import gen_excess, line_excess, percent_per_mw
from opfcert.learning.predictor import Predictor
from opfcert.power.dcopf import optimal_range, solve_dcopf
from opfcert.power.grid import Grid


@dataclass(frozen=True, eq=False)
class Witness:
    """A load, the metric there, and the generator or line at which it is worst, if any."""

    value: float
    load_mw: np.ndarray
    detail: str = "none"  # such as "upper limit"
    generator: int | None = None
    line: int | None = None
    sign: int = 1  # -1 if the prediction or the flow is too low, not too high

    def describe(self, grid: Grid) -> str:
        if self.generator is not None:
            return f"{grid.gen_name(self.generator)}, {self.detail}"
        return self.detail if self.line is None else f"{grid.line_name(self.line)}, {self.detail}"


def elements_of(grid: Grid, metric: str) -> np.ndarray:
    """The generators or lines that count in a metric."""
    if metric in ("dist", "opt"):
        return np.flatnonzero(grid.gen_range > 0)
    return np.flatnonzero(np.isfinite(grid.rating if metric == "line" else grid.gen_max))


def violation_at(
    predictor: Predictor, metric: str, elements: np.ndarray, load_mw: np.ndarray
) -> Witness:
    """(22) or (23), over these generators or lines."""
    grid, predicted, lines = predictor.grid, predictor.dispatch(load_mw), metric == "line"
    excess = line_excess(grid, predicted, load_mw) if lines else gen_excess(grid, predicted)
    if excess[elements].max(initial=0.0) <= 0:
        return Witness(0.0, load_mw)
    k = int(elements[excess[elements].argmax()])
    if lines:
        way = "forward" if grid.flows(predicted, load_mw)[k] > 0 else "backward"
        return Witness(float(excess[k]), load_mw, way, line=k, sign=1 if way == "forward" else -1)
    limit = "upper limit" if predicted[k] > grid.gen_max[k] else "lower limit"
    return Witness(float(excess[k]), load_mw, limit, k, sign=1 if limit == "upper limit" else -1)


def distance_at(predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness | None:
    """(26) over these generators, or None if the load has no feasible dispatch."""
    grid, predicted = predictor.grid, predictor.dispatch(load_mw)
    if (ends := optimal_range(grid, load_mw)) is None:
        return None
    if not len(elements):
        return Witness(0.0, load_mw)
    gaps = (np.array([predicted - ends[0], ends[1] - predicted]) * percent_per_mw(grid))[
        :, elements
    ]
    side, k = np.unravel_index(gaps.argmax(), gaps.shape)
    detail = f"{('above', 'below')[side]} the optimum"
    return Witness(float(gaps[side, k]), load_mw, detail, int(elements[k]), sign=-1 if side else 1)


def extra_cost_at(predictor: Predictor, reference: float, load_mw: np.ndarray) -> Witness | None:
    """(27) in per cent of the reference cost, or None if the load has no feasible dispatch."""
    if (solution := solve_dcopf(predictor.grid, load_mw)) is None:
        return None
    excess = float(predictor.grid.cost @ predictor.dispatch(load_mw)) - solution.cost
    return Witness(100 * excess / reference, load_mw, "total cost")
