"""The remainders' part in a form, as squares of what the network alone decides.

Write each local form as x = p + g, where p is affine in the inputs and g comes from the remainders.
A remainder is a sum of products x·x', and each of those is exactly

    p p' + g (p' + x') / 2 + g' (p + x) / 2.

The first term is what we want. The others are multiples of the remainders again, with factors
whose ranges are known and smaller. So the step repeats, and the factors of p p' add up. Only
their ranges are lost on the way, and p = 0 at the load of the expansion, so there nothing is.

Most is lost in the first step, where each new factor is a sum of many forms that largely cancel.
So that sum may be bounded as one form, in place of term by term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from opfcert.power import intervals
from opfcert.power.ac.expansion import Forms
from opfcert.power.intervals import Products
from opfcert.search.program import Affine
from opfcert.tolerances import AMPLE_ROUNDING
from opfcert.tuning import AC

NO_PRODUCTS = Products(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros((2, 0)))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """At every solution, a form is at most `linear` plus the `products` of p."""

    linear: Affine
    products: Products
    p: Affine
    affine: np.ndarray  # the ranges of p
    rounding: float  # the part of `linear` that no cut can take away

    def _combined(self, shares: np.ndarray) -> Affine:
        return Affine(shares @ self.p.slopes, shares @ self.p.offsets)

    @property
    def _balance(self) -> np.ndarray:
        """For each product, what makes its two forms alike in size."""
        sizes = intervals.size(self.affine) + 1e-12
        return sizes[self.products.second] / sizes[self.products.first]

    def squares(self) -> tuple[Affine, np.ndarray, np.ndarray]:
        """Forms, their weights and their ranges, by 4 a b = (a + b)² - (a - b)²."""
        _, first, second, (low, high) = self.products
        every = sparse.eye_array(self.affine.shape[1], format="csr")
        mixed = first != second
        a = sparse.diags_array(self._balance**0.5 / 2) @ every[first]
        b = sparse.diags_array(self._balance**-0.5 / 2) @ every[second]
        shares = sparse.vstack([a + b, (a - b)[np.flatnonzero(mixed)]], "csr")
        return (
            self._combined(shares),
            np.append(high, -low[mixed]),
            intervals.mapped(shares, self.affine),
        )

    def _for_each_form(self, sizes: np.ndarray) -> np.ndarray:
        """With these sizes for the factors, the products are at most Σ result × p²."""
        _, first, second, _ = self.products
        count = self.affine.shape[1]
        both = np.append(sizes * self._balance, sizes / self._balance) / 2
        return np.bincount(np.append(first, second), both, count)

    def way_to_cut(self, inputs: np.ndarray, excess: float) -> Affine | None:
        """A form, for a program that is too high by `excess` at these inputs; None if none helps.

        If the ranges of the factors explain that, it is the form in which their share grows most.
        Otherwise the region is just too large, and it is the p whose square varies most.
        """
        at = self.p.slopes @ inputs + self.p.offsets
        slopes = self._for_each_form(np.ptp(self.products.factor, axis=0)) * at
        if slopes @ at > max(AC.share_of_excess * excess, self.rounding):
            return self._combined(slopes[None] / np.abs(slopes).max())
        lengths = self._for_each_form(intervals.size(self.products.factor))
        lengths *= np.ptp(self.affine, axis=0) ** 2
        if lengths.max() < AC.least_length * self.rounding:
            return None
        return self._combined(np.eye(1, len(lengths), int(lengths.argmax())))


class Inputs(NamedTuple):
    """What is proven of the forms' inputs."""

    sizes: np.ndarray  # that they never exceed
    ranges: Callable[[Affine], np.ndarray | None]  # of any forms of them; None if there are none


def _as_one_form(
    local: Forms, terms: Products, box: np.ndarray, middle: np.ndarray, inputs: Inputs
) -> np.ndarray | None:
    """The range of each remainder's weight in Σ factor × g[first] × (p + g / 2)[second].

    With the middle of each factor, the part in p is one affine form. `middle` holds p + g / 2.
    """
    count = len(local.error)
    _, first, second, factor = terms
    usual = factor.mean(axis=0)
    pairs = sparse.csr_array((usual, (second, first)), shape=(count, count))
    shares = (pairs @ local.on_remainders).T
    of_p = inputs.ranges(Affine(shares @ local.slopes, shares @ local.offsets))
    if of_p is None:
        return None
    g = local.rest(box)
    largest = np.abs(local.slopes) @ inputs.sizes + np.abs(local.offsets) + intervals.size(g)
    unknown = intervals.size(intervals.plus(factor, -usual)) * intervals.size(middle)[second]
    unknown += AMPLE_ROUNDING * intervals.size(factor) * largest[second]
    rest = np.bincount(first, unknown, count) @ np.abs(local.on_remainders)
    of_forms = intervals.plus(of_p, intervals.mapped(shares, g / 2))
    return intervals.plus(of_forms, intervals.OUTWARD * rest)


def second_order(
    form: Forms,
    local: Forms,
    remainders: Products,
    affine: np.ndarray,
    ranges: np.ndarray,
    more: Products = NO_PRODUCTS,
    inputs: Inputs | None = None,
) -> Quadratic:
    """A quadratic that lies above one form, plus any `more` products of the local forms.

    `ranges` are those of x. With `inputs` it lies closer, for two LPs for each remainder.
    """
    box = remainders.ranges(ranges)
    middle = intervals.outward((affine + ranges) / 2)
    terms = Products.joined(more, remainders)
    weights = np.tile(form.on_remainders, (2, 1))
    own = more.factor
    total = np.zeros_like(terms.factor)
    rounding = form.error[0]
    left = np.inf
    sides = np.append(terms.first, terms.second)
    others = np.append(terms.second, terms.first)
    for step in range(AC.rounds_of_products):
        factors = np.hstack([own, intervals.times(weights[:, remainders.total], remainders.factor)])
        on_g = intervals.times(np.tile(factors, 2), middle[:, others])
        on_g = intervals.summed(sides, on_g, len(local.error))
        further = intervals.mapped(local.on_remainders.T, on_g)
        if step == 0 and inputs is not None:
            both_ways = Products(sides, sides, others, np.tile(factors, 2))
            closer = _as_one_form(local, both_ways, box, middle, inputs)
            further = further if closer is None else intervals.both(further, closer)
        still = intervals.size(further) @ intervals.size(box)
        if still > left:
            break
        total = intervals.plus(total, factors)
        weights = further
        own = 0 * own
        left = still
        rounding += intervals.size(on_g) @ local.error
        if left < AC.negligible_rest:
            break
    offset = form.offsets + rounding + intervals.times(weights, box)[1].sum()
    p = Affine(local.slopes, local.offsets)
    return Quadratic(Affine(form.slopes, offset), terms._replace(factor=total), p, affine, rounding)
