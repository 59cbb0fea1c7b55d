"""The linear cost c of (1), from MATPOWER's cost table."""

from collections.abc import Sequence

import numpy as np

from opfcert.errors import InputError

PIECEWISE, POLYNOMIAL = 1, 2


def _slope(row: np.ndarray, owner: str) -> tuple[float, str]:
    """One generator's cost for each MWh, and the name of its shape unless that is linear."""
    model, count = row[0], row[3]
    width = count * (2 if model == PIECEWISE else 1)
    if model not in (PIECEWISE, POLYNOMIAL) or count % 1 or not 0 <= width <= len(row) - 4:
        raise InputError(f"the cost row of {owner} has MODEL {model:g} and NCOST {count:g}")
    terms = row[4 : 4 + int(width)]
    if not np.isfinite(terms).all():
        raise InputError(f"the cost of {owner} is not a finite number")
    if model == POLYNOMIAL:
        shape = "a quadratic or higher" if terms[:-2].any() else ""
        return (float(terms[-2]) if count >= 2 else 0.0), shape
    power, cost = terms[0::2], terms[1::2]
    if count < 2 or (np.diff(power) <= 0).any():
        raise InputError(f"the piecewise cost of {owner} needs two or more points in rising order")
    chord = float((cost[-1] - cost[0]) / (power[-1] - power[0]))
    straight = np.allclose(np.diff(cost) / np.diff(power), chord, rtol=1e-12, atol=0)
    return chord, "" if straight else "a piecewise"


def linear_costs(
    rows: np.ndarray, owners: Sequence[str], movable: np.ndarray
) -> tuple[np.ndarray, str]:
    """The linear terms, and a phrase on the first movable generator whose cost is not linear.

    A piecewise cost counts with the slope from its first point to its last.
    """
    slopes, shapes = zip(*map(_slope, rows, owners), strict=True)
    curved = [
        f"{owners[g]} has {shapes[g]} cost" for g in np.flatnonzero(movable).tolist() if shapes[g]
    ]
    return np.array(slopes), curved[0] if curved else ""
