"""Find good multipliers for `lifting.proven_bound`. Nothing here has to be right.

At a real point, the matrix of all products of the forms is positive semidefinite, and its entries
obey the rules of `lifting.py`. Dropping that it has rank one leaves the doubly nonnegative
relaxation (Burer, 2010). ADMM solves it by turns: it takes the positive part of a matrix, and then
clips the entries (Oliveira, Wolkowicz and Xu, 2018). What the clipping removes are the multipliers.

The matrices are in float32, and hold each form less a centre, times a weight. About its own
mean, the iteration needs far fewer steps than about 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcert.search.lifted.border import Border
from opfcert.search.lifted.border_eigen import BorderPositivePart
from opfcert.search.lifted.border_multipliers import Reduced
from opfcert.search.lifted.border_proof import BorderMultipliers
from opfcert.search.lifted.eigen import PositivePart
from opfcert.search.lifted.entries import Rules, advance, clip, mirror
from opfcert.search.lifted.lifting import Lifting, Multipliers
from opfcert.search.lifted.multipliers import Quadratic, completed
from opfcert.search.lifted.space import BorderSpace, Space, one_and_goal, space_of
from opfcert.search.lifted.starts import Start
from opfcert.search.lifted.weights import changes_by_price, weight_changes
from opfcert.tuning import ADMM, WORK


class Estimate(NamedTuple):
    """None of these is proven. All are in the objective's unit."""

    bound: float  # about what `multipliers` would prove now
    dual: float  # that bound without its errors, which nears the relaxation's value
    primal: float  # the objective at the products; it nears that value too, mostly from above
    error: float  # the least that a cushion must cost now


def _least_unit(curvature: np.ndarray | None) -> float:
    """With a smaller one, a convex objective drives the mean out of the node. The weights that are
    chosen there make the next run worse still, until the numbers overflow."""
    if curvature is None:
        return 0.0
    return ADMM.unit_over_curvature * float(np.linalg.eigvalsh(curvature).max(initial=0.0))


def _positive_part(
    space: Space | BorderSpace, iterate: Border
) -> PositivePart | BorderPositivePart:
    if isinstance(space, Space):
        return PositivePart(space.basis.astype(np.float32))
    root = iterate.root  # the ends of the last eigenvectors; the border completes them
    guesses = iterate.times(np.pad(root, ((len(iterate.rows), 0), (0, 0))))
    guesses = np.hstack([one_and_goal(space).T.astype(np.float32), guesses])
    return BorderPositivePart(space.normals.astype(np.float32), guesses, len(iterate.rows))


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-12)


class Admm:
    """The iteration for one node. The squares of the forms `aims` are added to its objective."""

    def __init__(
        self, lifting: Lifting, phases: np.ndarray, start: Start, aims: np.ndarray | None = None
    ):
        self.lifting = lifting
        self.weights = start.weights
        self.offset = start.offset
        self._skews = start.skews
        self._phases = phases
        zeros, _ = lifting.zeros(phases)
        self._space = space = space_of(lifting, start.weights, start.centre, zeros)
        curvature = space.curvature
        self.unit = max(start.unit, _least_unit(curvature))
        self._positive = _positive_part(space, start.iterate)
        one, goal = one_and_goal(space)
        self._goal = (goal - self.offset * one) / self.unit
        self._centre = start.weights * start.centre
        aims = lifting.signed_forms[:0] if aims is None else aims
        self._aims = (space.on_forms(aims) / np.sqrt(self.unit)).astype("f")
        self._squared_aims = self._aims.T @ self._aims if len(aims) else None
        self._curved = None
        if isinstance(space, Space) and curvature is not None:
            self._curved = space.basis @ curvature @ space.basis.T / self.unit
            self._squared_aims = self._curved.astype("f")
        mate = np.zeros(len(self.weights), np.int64)
        mate[lifting.sides] = lifting.sides[:, ::-1]
        self._rules = Rules(
            self.weights.astype("f"), self._centre.astype("f"), mate, lifting.signed
        )
        self.iterate = start.iterate.astype(np.float32)
        stored, size = self.iterate.rows.shape
        self._excess = Border.zeros(stored, size)
        self._scratch = Border.zeros(stored, size)
        self._lower = np.zeros((size - stored, stored + 1), np.float32)
        self._clipped_mean = self._centre.astype(np.float32)
        self._root = np.zeros((len(self.weights), 1), np.float32)  # of the semidefinite products
        self.iterations = 0
        # The multiplications of one product of such matrices
        self._product_work = stored * size * min(stored, len(lifting.objective))
        self._other_work = 6.0 * self._product_work
        self.set_cushion(0.0)
        for _ in range(3):
            self._clip()
        if self.unit > start.unit:  # the same multipliers, in the larger unit
            self.iterate = self.iterate.less(self._excess, 1 - start.unit / self.unit)
            self._excess = self._excess.scaled(np.full(size, np.sqrt(start.unit / self.unit)))

    def _clip(self) -> None:
        iterate, excess = ((part.rows, part.diagonal) for part in (self.iterate, self._excess))
        clip(iterate, excess, self._clipped_mean, self._rules, self._lower)

    def _mirrored(self) -> Border:
        """The matrix whose positive part is the next products. It lies in the scratch."""
        iterate = self.iterate
        rows = self._scratch.rows
        mirror(iterate.rows.ravel(), self._excess.rows.ravel(), rows.ravel())
        mirror(iterate.diagonal, self._excess.diagonal, self._scratch.diagonal)
        if self._squared_aims is not None:
            rows += self._squared_aims
        rows[0] += self._pull
        rows[:, 0] += self._pull[: len(rows)]
        return replace(self._scratch, root=iterate.root)

    def _step(self) -> None:
        self._root = root = self._positive.root(self._mirrored(), self._shift)
        rows = self._scratch.rows
        stored = len(rows)
        np.matmul(root[:stored], np.ascontiguousarray(root.T), out=rows)
        rest = root[stored:]
        factor = np.float32(ADMM.relaxation)
        advance(self.iterate.rows.ravel(), self._excess.rows.ravel(), rows.ravel(), factor)
        advance(self.iterate.diagonal, self._excess.diagonal, (rest**2).sum(axis=1), factor)
        # The entries that are not stored take a plain step, so that they keep a root.
        self.iterate = replace(self.iterate, root=rest)
        self._clip()
        entries = rows.size + self._lower.size
        self._other_work += rows.size * root.shape[1] + entries * WORK.multiplications_per_entry
        self.iterations += 1

    def run(self, iterations: int) -> None:
        for _ in range(iterations):
            self._step()

    @property
    def work(self) -> float:
        multiplications = self._other_work + self._positive.multiplications
        return WORK.multiplication * multiplications + 2e-4 * self.iterations

    @property
    def _total_weight(self) -> float:
        return max(float(self._root[0] @ self._root[0]), 1e-9) / self.weights[0] ** 2

    @property
    def _mean(self) -> np.ndarray:
        return self._root @ self._root[0] / (self.weights[0] * self._total_weight)

    @property
    def travel(self) -> float:
        """How far the mean has moved from the centre."""
        return float(np.linalg.norm(self._mean[1:]))

    @property
    def _variances(self) -> np.ndarray:
        return np.maximum((self._root**2).sum(axis=1) / self._total_weight - self._mean**2, 0.0)

    @property
    def _price_of_shift(self) -> float:
        """Where the variances have all but vanished, a shift makes them grow."""
        return self.unit * (float(self._variances.sum()) + ADMM.least_variance)

    @property
    def cushion(self) -> float:
        """What it costs now. That may be less than was asked for, since its shift is limited."""
        return self._shift * self._price_of_shift

    def set_cushion(self, cost: float) -> None:
        """From now on, also maximise the distance from today's mean, at about this cost in bound.

        The multipliers then overshoot, so that they soon hold for the true objective in spite of
        their errors. Without a cushion the errors cost about ten times as much.
        """
        one = self.weights[0]
        mean = self._mean
        self._shift = min(cost / self._price_of_shift, ADMM.max_shift)
        pull = self._goal / (2 * one) - self._shift * mean / one
        pull[0] += self._shift * (mean @ mean) / (2 * one**2)
        self._pull = pull.astype(np.float32)
        self._positive.expect_change()

    def _total(self, basis: np.ndarray, aims: np.ndarray) -> Quadratic:
        """The objective plus the multiplied products, within the range of `basis`."""
        aims = aims @ basis
        matrix = (aims.T @ aims - basis.T @ self._excess.times(basis)).astype(float)
        matrix += 0.0 if self._curved is None else basis.T @ self._curved @ basis
        one = basis[0] / self.weights[0]
        goal = basis.T @ self._goal
        matrix += (np.outer(one, goal) + np.outer(goal, one)) / 2
        return Quadratic.around(matrix, one, basis.T @ self._mean)

    def estimate(self) -> Estimate:
        k = self.lifting.signed
        weights = self.weights
        centre = self._centre / weights[0]
        squares = self._excess.whole_diagonal[k:]
        first_row = self._excess.rows[0] - self._excess.times(centre.astype(np.float32))
        first_row[0] -= centre @ first_row
        clipped = weights[0] * (first_row[0] * weights[0] + 2 * weights[k:] @ np.abs(first_row[k:]))
        rest = self._total(self._positive.followed, self._aims)
        price = self._price_of_shift
        dual = self.offset + self.unit * (clipped + weights[k:] ** 2 @ squares + rest.value)
        curvatures = rest.curvatures
        if isinstance(self._space, BorderSpace):  # its followed vectors may lack the worst
            curvatures = self._reduced(self._space).total.curvatures
        curvature = curvatures.max(initial=-np.inf)
        squared_aims = 0.0
        if self._squared_aims is not None:
            squared_aims = (self._squared_aims @ self._root * self._root).sum() / self._total_weight
        return Estimate(
            bound=float(dual + self.unit * ADMM.max_deviation**2 * np.maximum(curvatures, 0).sum()),
            dual=float(dual - (price - self.unit * ADMM.least_variance) * self._shift),
            primal=float(self.offset + self.unit * (self._goal @ self._mean + squared_aims)),
            error=float(price * max(curvature + self._shift, 0.0)),
        )

    def products(self) -> tuple[np.ndarray, float]:
        """The multipliers of the weighted forms' products, in our unit, for a proof file.

        Also by how much their curvature may be off before the cushion is used up.
        """
        self._other_work += 40.0 * self._product_work
        margin = self._shift - self.estimate().error / self._price_of_shift
        excess = self._excess.plain()
        return -(excess + excess.T).astype(float) / 2, max(margin, self._shift / 8)

    def _about_zero(self) -> Border:
        """The multipliers of the products of the weighted forms themselves."""
        # Rounding lets the two halves drift apart, which the proof would pay for entry by entry.
        square = self._excess.rows[:, : len(self._excess.rows)]
        square[:] = (square + square.T) / 2
        products = self._excess.negated().astype(float)
        products.move_multipliers(self._centre / self.weights[0])
        return products

    def _reduced(self, space: BorderSpace) -> Reduced:
        self._other_work += 6.0 * self._product_work
        mean = space.points(self._mean[None])[0]
        return Reduced(space, self._phases, self._about_zero(), mean, self.unit)

    def multipliers(self) -> Multipliers | BorderMultipliers:
        space = self._space
        self._other_work += 40.0 * self._product_work
        if isinstance(space, BorderSpace):
            return self._reduced(space).completed()
        products = self._about_zero().rows
        total = self._total(space.basis, self._aims[:0])
        return completed(space, products, total, self.unit, self.offset)

    @property
    def _curvatures(self) -> np.ndarray:
        """For each form, how much the multipliers make it cost to move."""
        return self._positive.curvatures(self._mirrored())

    def disagreement(self) -> np.ndarray:
        """For each pair, about the square of what a split would take off the bound.

        One factor is what the bound gains from letting both sides be positive. The other is how
        much all forms vary along with the pair, since a split decides that too.
        """
        a, b = self.lifting.sides.T
        root = self._root
        spread = root - np.outer(self._mean, root[0] / self.weights[0])
        ways = _unit_rows(_unit_rows(spread[a]) - _unit_rows(spread[b]))
        along = ((ways @ (spread.T * self._curvatures @ spread)) * ways).sum(axis=1)
        gains = np.abs(self._excess.rows[a, b]) * self._clipped_mean[a] * self._clipped_mean[b]
        return gains * (along + 1e-6 * along.max(initial=0.0) + 1e-30)

    def likely_points(self) -> np.ndarray:
        """Values of u. The products with a form, over its mean, are the mean where it is large."""
        k = self.lifting.signed
        one = self.weights[0]
        root = self._root + np.outer(self._centre / one, self._root[0])
        means = root[:k] @ root[0] / one
        rows = np.flatnonzero((means > 0.01) | (np.arange(k) == 0))
        shares = root[rows] / np.maximum(means[rows, None], 0.01)
        return shares @ self._space.points(self._root.T)[:, 1:]

    def next_start(self, balance: float) -> Start:
        """A start with better weights, and a unit that makes the products `balance` times the
        multipliers.

        A larger balance makes the products converge sooner, and a smaller one the multipliers.
        """
        changes = weight_changes(
            self._variances, self._curvatures, self._skews, self.lifting.signed
        )
        sizes = np.sqrt(self._clipped_mean**2 + self._variances)
        changes = np.maximum(changes, changes_by_price(self.lifting, self._excess.rows, sizes))
        mean = self._clipped_mean / self.weights
        centre = np.append(0.0, mean[1:])
        by = (self._centre - self.weights * centre) / self.weights[0]
        products = self.iterate.less(self._excess).moved(by, self._root).scaled(changes)
        multipliers = self._excess.negated()
        multipliers.move_multipliers(by)
        multipliers = multipliers.scaled(1 / changes)
        # As the variances vanish, an ever larger unit would hold the mean still.
        share = multipliers.norm_of_products / (products.norm_of_products + ADMM.least_products)
        ratio = float(np.clip(balance * share, 0.2, 5))
        iterate = products.less(multipliers, 1 / ratio)
        return Start(
            iterate,
            self.weights * changes,
            self._skews * changes,
            centre,
            self.unit * ratio,
            self.offset,
        )
