"""Turn the search's multipliers into leaves for the checker, with no more digits than they need."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from opfcert.proofs.checker import FLAT, Forms, Leaf
from opfcert.proofs.programs import Layout
from opfcert.search.lifted.admm import Admm
from opfcert.search.lifted.multipliers import best_multipliers
from opfcert.search.program import FREE, ROW, VARIABLE
from opfcert.tuning import PROOFS

DIGITS = (8, 16, 24, 53)  # binary ones. A float32 with 8 or 16 ends in bytes that are 0.


class Products(NamedTuple):
    """The multiplier of two factors' product is their two scales times a whole number."""

    factors: np.ndarray
    scales: np.ndarray
    numbers: np.ndarray


class Proven(NamedTuple):
    """A leaf as it is stored, and the bound that the checker finds from it."""

    bound: float
    facts: np.ndarray
    multipliers: np.ndarray
    products: Products | None = None

    @property
    def leaf(self) -> Leaf:
        if self.products is None:
            return Leaf(self.facts, self.multipliers)
        factors, scales, numbers = self.products
        matrix = np.outer(scales.astype(float), scales) * numbers
        return Leaf(self.facts, self.multipliers, factors, matrix)


def _shortened(numbers: np.ndarray, digits: int) -> np.ndarray:
    fractions, exponents = np.frexp(numbers)
    return np.ldexp(np.round(np.ldexp(fractions, digits)), exponents - digits)


def linear_leaves(
    layout: Layout, goal: Forms, phases: np.ndarray, on_rows: np.ndarray, limit: float
) -> Iterator[Proven]:
    """A leaf for each row of phases and of an LP's multipliers."""
    known = layout.known
    facts, exact = layout.on_facts(on_rows, phases == ROW)
    goals = goal[np.zeros(len(exact), int)]
    # Where z is held at 0, its own fact takes away whatever slope is left on it.
    z_facts = layout.sides[:, 0]
    z_columns = layout.columns[len(layout.free) :]
    slopes = (goals + exact @ known.facts[facts]).widened(known.facts.width)[:, z_columns]
    on_z = -np.maximum(slopes, 0.0) / known.facts.rows[z_facts, z_columns] * (phases == VARIABLE)
    facts = np.append(facts, z_facts)
    order = np.argsort(facts)
    facts = facts[order]
    exact = np.hstack([exact, on_z])[:, order]

    def bounds_of(multipliers: np.ndarray) -> np.ndarray:
        return (goals[: len(multipliers)] + multipliers @ known.facts[facts]).most()

    chosen = exact.copy()
    bounds = np.full(len(exact), np.inf)
    reachable = bounds_of(exact) <= limit
    for digits in DIGITS:
        # A leaf that misses the limit in any case stays a float32.
        due = np.flatnonzero((bounds > limit) & (reachable | (digits <= 24)))
        chosen[due] = _shortened(exact[due], digits)
        bounds[due] = bounds_of(chosen[due])
    for bound, multipliers in zip(bounds, chosen, strict=True):
        used = multipliers != 0
        yield Proven(float(bound), facts[used], multipliers[used])


def _products(layout: Layout, admm: Admm) -> tuple[Products, np.ndarray]:
    """ADMM's multipliers, rounded to steps that its cushion covers; and each factor's unit.

    ADMM multiplies a form by a free variable u with either sign. The checker multiplies it by the
    fact of the lower or the upper end of u, which are 1 + u and 1 - u but for their units.
    """
    lifting = admm.lifting
    known = layout.known
    given, margin = admm.products()
    if not np.isfinite(given).all():
        raise np.linalg.LinAlgError("the iteration has broken down")
    given = given[1:, 1:]
    k = lifting.signed - 1
    m = len(layout.relus)
    step = max(margin * PROOFS.step_of_products, np.abs(given).max() / 32_000, 1e-30)
    whole = np.round(given / step)
    n = len(layout.free)
    numbers = np.zeros((k + 2 * n, k + 2 * n), np.int16)
    numbers[:k, :k] = np.triu(np.maximum(whole[:k, :k], 0), 1)
    numbers[np.arange(m), m + np.arange(m)] = whole[np.arange(m), m + np.arange(m)]
    numbers[:k, k:] = np.maximum(np.hstack([whole[:k, k:], -whole[:k, k:]]), 0)
    numbers[k + np.arange(n), k + n + np.arange(n)] = np.ceil(
        np.maximum(-np.diag(given)[k:], 0) / (2 * step)
    )
    if np.abs(numbers).max() < 128:
        numbers = numbers.astype(np.int8)

    ends = known.ends[:, layout.free - 1]
    factors = np.concatenate([*layout.sides.T, layout.limits, *ends])
    radii = np.abs(known.facts.rows[ends[0], layout.free])
    z_radii = known.facts.rows[layout.sides[:, 0], layout.columns[n:]]
    units = np.concatenate([lifting.scales[1 : k + 1], radii, radii])
    units[:m] *= z_radii
    weights = np.append(admm.weights[1:], admm.weights[k + 1 :])
    scales = np.sqrt(2 * step * admm.unit) * weights / units
    short = np.minimum(scales, np.finfo(np.float32).max).astype(np.float32)
    return Products(factors, short, numbers), units


def _linear_part(
    layout: Layout, goal: Forms, zeros: np.ndarray, products: Products, units: np.ndarray
) -> np.ndarray:
    """The multipliers of the factors themselves that go best with their products.

    The goal plus the products is a concave quadratic. These are the multipliers at its largest
    value on the points where the factors are at least 0.
    """
    facts = layout.known.facts
    columns = np.append(0, layout.columns)
    factors = facts.rows[products.factors][:, columns]
    scaled = factors * products.scales[:, None]
    total = scaled.T @ (products.numbers @ scaled)
    total[0] += goal.widened(facts.width)[0, columns]
    total = (total + total.T) / 2
    held = facts.rows[zeros][:, columns]
    start = np.append(1.0, -np.linalg.pinv(held[:, 1:], FLAT) @ held[:, 0])
    ways = null_space(held[:, 1:], FLAT) if len(held) else np.eye(len(columns) - 1)
    curvatures, turn = np.linalg.eigh(-ways.T @ total[1:, 1:] @ ways)
    unit = max(np.abs(curvatures).max(initial=0.0), 1e-100)
    ways = ways @ turn / np.sqrt(np.maximum(curvatures / unit, FLAT))
    factors = factors / units[:, None]
    found = best_multipliers(
        start @ total[:, 1:] @ ways / unit, factors[:, 1:] @ ways, factors @ start
    )
    return 2 * unit * found / units


def lifted_leaf(layout: Layout, goal: Forms, phases: np.ndarray, admm: Admm) -> Proven:
    decided = phases != FREE
    zeros = layout.sides[decided, phases[decided]]
    products, units = _products(layout, admm)
    multipliers = _shortened(_linear_part(layout, goal, zeros, products, units), 24)
    used = multipliers > 0
    found = Proven(np.inf, products.factors[used], multipliers[used], products)
    bound, _ = layout.known.leaf_bound(goal, zeros.tolist(), found.leaf)
    return found._replace(bound=bound if np.isfinite(bound) else np.inf)
