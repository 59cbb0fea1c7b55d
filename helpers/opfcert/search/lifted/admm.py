"""Find good multipliers for `lifting.proven_bound`. Nothing here has to be right.

At a real point, the matrix of all products of the forms is positive semidefinite, and its entries
obey the rules of `lifting.py`. Dropping that it has rank one leaves the doubly nonnegative
relaxation (Burer, 2010). ADMM solves it by turns: it takes the positive part of a matrix, and then
clips the entries (Oliveira, Wolkowicz and Xu, 2018). What the clipping removes are the multipliers.

The matrices are in float32, and hold each form times a weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfcert.search.lifted.eigen import PositivePart
from opfcert.search.lifted.entries import add_difference, clip, mirror
from opfcert.search.lifted.lifting import Lifting, Multipliers
from opfcert.search.lifted.multipliers import Quadratic, completed
from opfcert.search.lifted.space import Space
from opfcert.tuning import ADMM, WORK


@dataclass(frozen=True, eq=False)
class Start:
    """All that a run needs to go on from another: its iterate, and how to scale it."""

    iterate: np.ndarray  # the products less their multipliers
    weights: np.ndarray
    unit: float  # of the objective, for 1 in a multiplier: ADMM's step size
    offset: float  # taken off the objective


class Estimate(NamedTuple):
    """None of these is proven. All are in the objective's unit."""

    bound: float  # about what `multipliers` would prove now
    dual: float  # that bound without its errors, which nears the relaxation's value
    primal: float  # the objective at the products; it nears that value too, mostly from above
    error: float  # the least that a cushion must cost now


def first_start(lifting: Lifting) -> Start:
    weights = np.full(len(lifting.forms), ADMM.weight_of_room)
    weights[0], weights[lifting.sides] = ADMM.weight_of_one, 1.0
    weights[lifting.signed :] = ADMM.weight_of_u
    space = Space(lifting, weights, lifting.equalities)
    one, goal = space.basis[0] / weights[0], space.on_coordinates(lifting.objective)
    offset = float(one @ goal / max(one @ one, 1e-300))
    unit = (
        ADMM.first_unit * float(np.linalg.norm(goal - offset * one)) + 1e-9 * abs(offset) + 1e-100
    )
    return Start(np.zeros((len(weights), len(weights)), np.float32), weights, unit, offset)


class Admm:
    """The iteration for one node."""

    def __init__(self, lifting: Lifting, phases: np.ndarray, start: Start):
        self.lifting, self.weights = lifting, start.weights
        self.unit, self.offset = start.unit, start.offset
        self._space = Space(lifting, start.weights, lifting.zeros(phases)[0])
        basis = self._space.basis
        self._positive = PositivePart(basis.astype(np.float32))
        goal = basis @ self._space.on_coordinates(lifting.objective)
        self._goal = (goal - self.offset * basis @ basis[0] / self.weights[0]) / self.unit
        self.iterate = start.iterate.astype(np.float32)
        self.products, self.semidefinite, self._mirrored = np.zeros((3, *self.iterate.shape), "f")
        self.iterations, self._other_work = 0, 6.0 * basis.size * len(basis)
        self.set_cushion(0.0)
        self._clip()

    def _clip(self) -> None:
        clip(self.iterate, self.products, self.weights.astype(np.float32), self.lifting.signed)
        a, b = self.lifting.sides.T
        self.products[a, b] = self.products[b, a] = 0.0

    def _step(self) -> None:
        iterate, products = self.iterate.ravel(), self.products.ravel()
        mirror(iterate, products, self._mirrored.ravel())
        self._mirrored[0] += self._pull
        self._mirrored[:, 0] += self._pull
        root = self._positive.root(self._mirrored, self._shift)
        np.matmul(root, np.ascontiguousarray(root.T), out=self.semidefinite)
        add_difference(iterate, np.float32(ADMM.relaxation), self.semidefinite.ravel(), products)
        self._other_work += len(iterate) * (root.shape[1] + WORK.multiplications_per_entry)
        self._clip()
        self.iterations += 1

    def run(self, iterations: int) -> None:
        for _ in range(iterations):
            self._step()

    @property
    def work(self) -> float:
        multiplications = self._other_work + self._positive.multiplications
        return WORK.multiplication * multiplications + 2e-4 * self.iterations

    @property
    def _mean(self) -> np.ndarray:
        return self.semidefinite[0] * (self.weights[0] / max(float(self.semidefinite[0, 0]), 1e-9))

    @property
    def _variances(self) -> np.ndarray:
        total = max(float(self.semidefinite[0, 0]), 1e-9) / self.weights[0] ** 2
        return np.maximum(np.diag(self.semidefinite) / total - self._mean**2, 0.0)

    @property
    def _price_of_shift(self) -> float:
        return self.unit * (float(self._variances.sum()) + 1e-6)

    def set_cushion(self, cost: float) -> None:
        """From now on, also maximise the distance from today's mean, at about this cost in bound.

        The multipliers then overshoot, so that they soon hold for the true objective in spite of
        their errors. Without a cushion the errors cost about ten times as much.
        """
        one, mean = self.weights[0], self._mean
        self._shift = min(cost / self._price_of_shift, ADMM.max_shift)
        pull = self._goal / (2 * one) - self._shift * mean / one
        pull[0] += self._shift * (mean @ mean) / (2 * one**2)
        self._pull = pull.astype(np.float32)
        self._positive.expect_change()

    def _total(self, basis: np.ndarray) -> Quadratic:
        """The objective plus the multiplied products, within the range of `basis`."""
        multipliers = (self.products - self.iterate).astype(basis.dtype)
        matrix = (basis.T @ (multipliers @ basis)).astype(float)
        one, goal = basis[0] / self.weights[0], basis.T @ self._goal
        matrix += (np.outer(one, goal) + np.outer(goal, one)) / 2
        return Quadratic.around(matrix, one, basis.T @ self._mean)

    def estimate(self) -> Estimate:
        k, weights = self.lifting.signed, self.weights
        first_row = self.iterate[0] - self.products[0]
        squares = np.diag(self.iterate)[k:] - np.diag(self.products)[k:]
        clipped = weights[0] * (first_row[0] * weights[0] + 2 * weights[k:] @ np.abs(first_row[k:]))
        rest, price = self._total(self._positive.followed), self._price_of_shift
        dual = self.offset + self.unit * (clipped + weights[k:] ** 2 @ squares + rest.value)
        curvature = rest.curvatures.max(initial=-np.inf)
        return Estimate(
            bound=float(
                dual + self.unit * ADMM.max_deviation**2 * np.maximum(rest.curvatures, 0).sum()
            ),
            dual=float(dual - price * self._shift),
            primal=float(self.offset + self.unit * self._goal @ self._mean),
            error=float(price * max(curvature + self._shift, 0.0)),
        )

    def multipliers(self) -> Multipliers:
        space = self._space
        self._other_work += 40.0 * space.basis.size * len(self.weights)
        total = self._total(space.basis)
        return completed(space, self.products - self.iterate, total, self.unit, self.offset)

    def disagreement(self) -> np.ndarray:
        """For each pair, about how much the bound gains from letting both its sides be positive."""
        a, b = self.lifting.sides.T
        return np.abs(self.iterate[a, b]) * self.products[0, a] * self.products[0, b]

    def likely_points(self) -> np.ndarray:
        """Values of u. The products with a form, over its mean, are the mean where it is large."""
        k, weights, products = self.lifting.signed, self.weights, self.semidefinite
        rows = np.flatnonzero(products[0, :k] > 0.01 * weights[0] * weights[:k])
        forms = products[rows] / products[rows, :1] * weights[0]
        return self._space.points(forms @ self._space.basis)[:, 1:]

    def _better_weights(self) -> np.ndarray:
        """Those under which each form's variance and its curvature are most alike in size."""
        k, old, positive = self.lifting.signed, self.weights, self._positive
        curvature = positive.others**2 @ np.maximum(-positive.other_values, 0) * old**2
        ideal = np.log((curvature + 1e-30) / (self._variances / old**2 + ADMM.min_spread**2)) / 4
        weights, live = old.copy(), curvature > 1e-9 * curvature.max()
        for group, typical in ((slice(1, k), 1.0), (slice(k, None), ADMM.weight_of_u)):
            if live[group].any():
                skew = np.exp(ideal[group] - ideal[group][live[group]].mean())
                better = typical * skew.clip(1 / ADMM.max_weight_ratio, ADMM.max_weight_ratio)
                weights[group] = np.where(live[group], better, old[group])
        return weights

    def next_start(self, balance: float) -> Start:
        """With better weights, and a unit that makes the products `balance` times the multipliers.

        A larger balance makes the products converge sooner, and a smaller one the multipliers.
        """
        weights = self._better_weights()
        change = np.outer(weights / self.weights, weights / self.weights).astype(np.float32)
        products, multipliers = self.products * change, (self.products - self.iterate) / change
        ratio = float(
            np.clip(balance * np.linalg.norm(multipliers) / np.linalg.norm(products), 0.2, 5)
        )
        iterate = products - multipliers / np.float32(ratio)
        return Start(iterate, weights, self.unit * ratio, self.offset)
