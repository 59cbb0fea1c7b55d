"""The cost of (1), from MATPOWER's cost table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.power.curves import Curves

PIECEWISE, POLYNOMIAL = 1, 2
STRAIGHT = 1e-12  # slopes that differ by less than this share are the same


class _Cost(NamedTuple):
    slope: float  # all that counts when costs are taken as linear
    constant: float
    linear: float
    quadratic: float = 0.0
    kinks: tuple[tuple[float, float], ...] = ()  # the MW at which the slope rises, and the rise
    problem: str = ""  # why the other fields are not a convex description of it


class Costs(NamedTuple):
    slopes: np.ndarray  # the linear terms; a piecewise cost counts from its first point to its last
    curves: Curves | None  # None if each movable generator's cost is linear
    problem: str  # a phrase on the first movable generator whose cost is not supported


def _polynomial(terms: np.ndarray) -> _Cost:
    *higher, quadratic, linear, constant = np.append(np.zeros(3), terms).tolist()
    problem = "a cubic or higher" if any(higher) else "a concave" if quadratic < 0 else ""
    return _Cost(linear, constant, linear, quadratic, problem=problem)


def _piecewise(power: np.ndarray, cost: np.ndarray) -> _Cost:
    slopes, chord = np.diff(cost) / np.diff(power), (cost[-1] - cost[0]) / (power[-1] - power[0])
    rises = np.diff(slopes)
    bent = np.abs(rises) > STRAIGHT * np.abs(slopes).max()
    kinks = tuple(zip(power[1:-1][bent], rises[bent], strict=True))
    problem = "a non-convex piecewise" if (rises[bent] < 0).any() else ""
    return _Cost(float(chord), cost[0] - slopes[0] * power[0], slopes[0], 0.0, kinks, problem)


def _cost(row: np.ndarray, owner: str) -> _Cost:
    model, count = row[0], row[3]
    width = count * (2 if model == PIECEWISE else 1)
    if model not in (PIECEWISE, POLYNOMIAL) or count % 1 or not 0 <= width <= len(row) - 4:
        raise InputError(f"the cost row of {owner} has MODEL {model:g} and NCOST {count:g}")
    terms = row[4 : 4 + int(width)]
    if not np.isfinite(terms).all():
        raise InputError(f"the cost of {owner} is not a finite number")
    if model == POLYNOMIAL:
        return _polynomial(terms)
    if count < 2 or (np.diff(terms[0::2]) <= 0).any():
        raise InputError(f"the piecewise cost of {owner} needs two or more points in rising order")
    return _piecewise(terms[0::2], terms[1::2])


def _as_constant(cost: _Cost, row: np.ndarray, output_mw: float) -> _Cost:
    """A fixed generator's cost may have any shape, because only one point of it counts."""
    if row[0] == POLYNOMIAL:
        value = float(np.polyval(row[4 : 4 + int(row[3])], output_mw))
    else:
        value = cost.constant + cost.linear * output_mw
        value += sum(rise * max(output_mw - at, 0.0) for at, rise in cost.kinks)
    return _Cost(cost.slope, float(value) - cost.slope * output_mw, cost.slope)


def read_costs(rows: np.ndarray, owners: Sequence[str], fixed_mw: np.ndarray) -> Costs:
    """`fixed_mw` holds the output of each fixed generator, and NaN for the others."""
    costs = [
        cost if np.isnan(output) else _as_constant(cost, row, output)
        for cost, row, output in zip(map(_cost, rows, owners), rows, fixed_mw, strict=True)
    ]
    slopes, constant, linear, quadratic = np.array([cost[:4] for cost in costs]).T
    for owner, cost in zip(owners, costs, strict=True):
        if cost.problem:
            return Costs(slopes, None, f"the {owner} has {cost.problem} cost")
    kinks = [(gen, *kink) for gen, cost in enumerate(costs) for kink in cost.kinks]
    if not kinks and not quadratic.any():
        return Costs(slopes, None, "")
    owner, at, rise = np.reshape(kinks, (-1, 3)).T
    return Costs(slopes, Curves(constant, linear, quadratic, owner.astype(int), at, rise), "")
