"""Each metric at one load, by a plain forward pass and a fresh DC-OPF, without the search."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from opfcert.learning.metrics import gen_excess, line_excess, percent_per_mw
from opfcert.learning.predictor import Predictor
from opfcert.power.dcopf import solve_dcopf
from opfcert.power.grid import Grid
from opfcert.power.optimal_range import optimal_range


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
        return np.flatnonzero(percent_per_mw(grid) > 0)
    if metric == "line":
        return np.flatnonzero(np.isfinite(grid.rating))
    return np.flatnonzero(np.isfinite(grid.gen_max) | np.isfinite(grid.gen_min))


def _violations(
    predictor: Predictor, metric: str, elements: np.ndarray, load_mw: np.ndarray
) -> Iterator[Witness]:
    grid, predicted, lines = predictor.grid, predictor.dispatch(load_mw), metric == "line"
    excess = line_excess(grid, predicted, load_mw) if lines else gen_excess(grid, predicted)
    high = grid.flows(predicted, load_mw) > 0 if lines else predicted > grid.gen_max
    for k in elements.tolist():
        value, sign = float(excess[k]), 1 if high[k] else -1
        if value <= 0:
            yield Witness(0.0, load_mw)
        elif lines:
            yield Witness(value, load_mw, "forward" if high[k] else "backward", line=k, sign=sign)
        else:
            yield Witness(value, load_mw, f"{'upper' if high[k] else 'lower'} limit", k, sign=sign)


def _distances(
    predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray
) -> list[Witness] | None:
    grid, predicted = predictor.grid, predictor.dispatch(load_mw)
    if (ends := optimal_range(grid, load_mw)) is None:
        return None
    above, below = np.array([predicted - ends[0], ends[1] - predicted]) * percent_per_mw(grid)
    return [
        Witness(float(above[k]), load_mw, "above the optimum", k)
        if above[k] >= below[k]
        else Witness(float(below[k]), load_mw, "below the optimum", k, sign=-1)
        for k in elements.tolist()
    ]


def _worst(witnesses: Iterable[Witness], load_mw: np.ndarray) -> Witness:
    return max(witnesses, key=lambda found: found.value, default=Witness(0.0, load_mw))


def violation_at(
    predictor: Predictor, metric: str, elements: np.ndarray, load_mw: np.ndarray
) -> Witness:
    """(22) or (23), over these generators or lines."""
    return _worst(_violations(predictor, metric, elements, load_mw), load_mw)


def distance_at(predictor: Predictor, elements: np.ndarray, load_mw: np.ndarray) -> Witness | None:
    """(26) over these generators, or None if the load has no feasible dispatch."""
    each = _distances(predictor, elements, load_mw)
    return None if each is None else _worst(each, load_mw)


def each_at(
    predictor: Predictor, metric: str, elements: np.ndarray, load_mw: np.ndarray
) -> list[Witness]:
    """ν_g, ν_line or ν_dist of each element on its own. For ν_dist, none without a dispatch."""
    if metric == "dist":
        return _distances(predictor, elements, load_mw) or []
    return list(_violations(predictor, metric, elements, load_mw))


def extra_cost_at(predictor: Predictor, reference: float, load_mw: np.ndarray) -> Witness | None:
    """(27) in per cent of the reference cost, or None if the load has no feasible dispatch."""
    if (solution := solve_dcopf(predictor.grid, load_mw)) is None:
        return None
    excess = float(predictor.grid.extra_cost(predictor.dispatch(load_mw), solution.dispatch))
    return Witness(100 * excess / reference, load_mw, "total cost")
