"""The cost of (1), from MATPOWER's cost table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcert.errors import InputError
from opfcert.formats.files import require_size
from opfcert.power.curves import Curves

PIECEWISE = 1
POLYNOMIAL = 2
ROUNDING = 1e-12  # of a slope: what dividing the points can leave. Ties are judged later.


class _Cost(NamedTuple):
    slope: float  # all that counts when costs are taken as linear
    constant: float
    linear: float
    quadratic: float = 0.0
    kinks: tuple[tuple[float, float], ...] = ()  # the MW at which the slope rises, and the rise
    cubic: bool = False  # or higher, so that the other fields do not describe it


class Costs(NamedTuple):
    slopes: np.ndarray  # the linear terms; a piecewise cost counts from its first point to its last
    curves: Curves | None  # None if each movable generator's cost is linear
    problem: str  # a phrase on the first movable generator whose cost is not supported


def _polynomial(terms: np.ndarray) -> _Cost:
    *higher, quadratic, linear, constant = np.append(np.zeros(3), terms).tolist()
    return _Cost(linear, constant, linear, quadratic, cubic=any(higher))


def _piecewise(power: np.ndarray, cost: np.ndarray) -> _Cost:
    slopes = np.diff(cost) / np.diff(power)
    chord = (cost[-1] - cost[0]) / (power[-1] - power[0])
    rises = np.diff(slopes)
    bent = np.abs(rises) > ROUNDING * np.abs(slopes).max()
    kinks = tuple(zip(power[1:-1][bent], rises[bent], strict=True))
    return _Cost(float(chord), cost[0] - slopes[0] * power[0], slopes[0], 0.0, kinks)


def _cost(row: np.ndarray, owner: str) -> _Cost:
    model = row[0]
    count = row[3]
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


def read_costs(
    rows: np.ndarray, owners: Sequence[str], limits_mw: np.ndarray, fixed: np.ndarray
) -> Costs:
    """`limits_mw` holds a row of lower and a row of upper limits."""
    inner_points = np.clip(rows[rows[:, 0] == PIECEWISE, 3] - 2, 0, rows.shape[1]).sum()
    require_size(8 * inner_points * len(rows), "the table of the costs' kinks by generator")
    costs = list(map(_cost, rows, owners))
    for gen in np.flatnonzero(fixed):
        costs[gen] = _as_constant(costs[gen], rows[gen], limits_mw[0, gen])
    slopes, constant, linear, quadratic = np.array([cost[:4] for cost in costs]).T
    kinks = [(gen, *kink) for gen, cost in enumerate(costs) for kink in cost.kinks]
    owner, at, rise = np.reshape(kinks, (-1, 3)).T
    curves = Curves(constant, linear, quadratic, owner.astype(int), at, rise, limits_mw)
    problems = {
        "cubic or higher": np.flatnonzero([cost.cubic for cost in costs]),
        "concave": np.flatnonzero((quadratic < 0) & ~curves.flat),
        "non-convex piecewise": curves.kink_owner[rise < -curves.tie_price],
    }
    for gen, kind in sorted((gen, kind) for kind, gens in problems.items() for gen in gens):
        return Costs(slopes, None, f"the {owners[gen]} has a {kind} cost")
    # What still bends the wrong way does so by no more than a tie, and is straight.
    curves = curves.straightened(quadratic < 0)
    up = rise > 0
    curves = replace(curves, kink_owner=curves.kink_owner[up], kink_mw=at[up], kink_rise=rise[up])
    return Costs(slopes, curves if up.any() or curves.quadratic.any() else None, "")
