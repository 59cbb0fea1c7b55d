"""What ADMM does to each entry of its matrices, in compiled loops that need no scratch arrays.

An entry is the product of two weighted forms, each less its centre. The rules that `lifting.py`
gives are for the products of the forms themselves, which also depend on the means.
"""

from typing import NamedTuple

import numpy as np

from opfcert.search.compiling import compiled
from opfcert.tuning import ADMM


class Rules(NamedTuple):
    """What holds of each weighted form.

    Those before `signed` are at least 0, and the others are a u.
    """

    weight: np.ndarray
    centre: np.ndarray
    mate: np.ndarray  # the other side of its pair, or 0
    signed: int


@compiled
def _square_at(row: np.ndarray, f: int) -> int:
    return min(f, len(row) - 1)


@compiled
def _row_excess(given: np.ndarray, f: int, mean: np.ndarray, rules: Rules, out: np.ndarray) -> None:
    """By how much the products with form f break f·g ≥ 0, |f·u| ≤ f·1, u·u ≤ 1 and z·s = 0.

    Of a u, `given` needs only the products with the signed forms, and its square at `_square_at`.
    """
    weight, centre, mate, k = rules
    own = centre[f]
    moved = mean[f] - centre[f]
    zero = np.float32(0)
    if f < k:
        for g in range(k):
            out[g] = min(given[g] + own * mean[g] + moved * centre[g], zero)
        out[mate[f]] = given[mate[f]] + own * mean[mate[f]] + moved * centre[mate[f]]
        with_u = given[k:]
        means = mean[k:]
        centres = centre[k:]
        weights = weight[k:]
        outs = out[k:]
        for i in range(len(outs)):
            product = with_u[i] + own * means[i] + moved * centres[i]
            most = weights[i] * mean[f]
            outs[i] = product - min(max(product, -most), most)
    else:  # the products of two different u gain next to nothing
        for g in range(k):
            product = given[g] + own * mean[g] + moved * centre[g]
            most = weight[f] * mean[g]
            out[g] = product - min(max(product, -most), most)
        square = _square_at(given, f)
        out[square] = max(given[square] + own * (mean[f] + moved) - weight[f] * weight[f], zero)
    out[0] = zero


@compiled
def _settle_mean(
    given: np.ndarray, f: int, mean: np.ndarray, rules: Rules, row: np.ndarray
) -> None:
    """Give form f the mean with the least excess, by Newton's method. `row` is scratch."""
    weight, centre, _, k = rules
    one = weight[0]
    zero = np.float32(0)
    last = np.float32(0)
    with_u = row[k:]
    centres = centre[k:]
    weights = weight[k:]
    for _ in range(ADMM.newton_steps):
        _row_excess(given, f, mean, rules, row)
        slope = one * (one * (mean[f] - centre[f]) - given[0])
        curvature = one * one
        for g in range(k):
            slope += row[g] * centre[g]
            curvature += centre[g] * centre[g] if row[g] != 0 else zero
        if f < k:
            for i in range(len(with_u)):
                rate = centres[i] - (weights[i] if with_u[i] > 0 else -weights[i])
                slope += with_u[i] * rate
                curvature += rate * rate if with_u[i] != 0 else zero
        else:
            square = row[_square_at(row, f)]
            slope += square * centre[f]
            curvature += 2 * centre[f] * centre[f] if square != 0 else zero
        step = slope / max(curvature, last)  # the larger one keeps it from going back and forth
        mean[f] = mean[f] - step if f >= k else max(mean[f] - step, zero)
        if abs(step) <= ADMM.settled_mean * abs(mean[f]) or last >= 0.8 * curvature >= 0.6 * last:
            return
        last = curvature


@compiled
def _lower_rows(rows: np.ndarray, diagonal: np.ndarray, out: np.ndarray) -> None:
    """The rows that a `Border` does not store: their products with the others, then the square."""
    stored = len(rows)
    for first in range(0, len(diagonal), 16):  # a cache line of each stored row at a time
        for f in range(stored):
            for i in range(first, min(first + 16, len(diagonal))):
                out[i, f] = rows[f, stored + i]
    for i in range(len(diagonal)):
        out[i, stored] = diagonal[i]


@compiled
def clip(
    iterate: tuple[np.ndarray, np.ndarray],
    excess: tuple[np.ndarray, np.ndarray],
    mean: np.ndarray,
    rules: Rules,
    lower: np.ndarray,
) -> None:
    """Improve `mean`, and set `excess` so that iterate - excess obeys the rules and is near.

    Both are the rows and the diagonal of a `Border`. `lower` is scratch for its other rows.
    """
    rows, diagonal = iterate
    row_excess, diagonal_excess = excess
    one = rules.weight[0]
    stored = len(rows)
    _lower_rows(rows, diagonal, lower)
    out = np.zeros(stored + 1, np.float32)
    for _ in range(ADMM.sweeps):
        for f in range(1, stored):
            _settle_mean(rows[f], f, mean, rules, row_excess[f])
        for i in range(len(lower)):
            _settle_mean(lower[i], stored + i, mean, rules, out)
    for f in range(1, stored):
        _row_excess(rows[f], f, mean, rules, row_excess[f])
        row_excess[0, f] = row_excess[f, 0] = rows[f, 0] - one * (mean[f] - rules.centre[f])
    for i in range(len(lower)):
        f = stored + i
        _row_excess(lower[i], f, mean, rules, out)
        diagonal_excess[i] = out[stored]
        row_excess[0, f] = rows[0, f] - one * (mean[f] - rules.centre[f])
    row_excess[0, 0] = rows[0, 0] - one * one


@compiled
def mirror(iterate: np.ndarray, excess: np.ndarray, mirrored: np.ndarray) -> None:
    for k in range(len(iterate)):
        mirrored[k] = iterate[k] - excess[k] - excess[k]


@compiled
def advance(iterate: np.ndarray, excess: np.ndarray, goal: np.ndarray, factor: np.float32) -> None:
    for k in range(len(iterate)):
        iterate[k] += factor * (goal[k] - iterate[k] + excess[k])
