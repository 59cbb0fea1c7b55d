"""A program as affine forms, and the bound that their products prove.

Let y = (1, u), where u is the program's variables scaled to [-1, 1]. Each constraint says that an
affine *form* of y is at least 0, so the product of two forms is at least 0 too, and the product
of the two sides of a pair is 0. Adding such products and any squares to the objective can only
raise it. If the sum is nearly a constant, that constant is a bound.

Only `proven_bound` has to be right. It takes any multipliers, so an inexact or unfinished search
for them makes a bound weaker and never wrong.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from opfcert.search.hull import Hull
from opfcert.search.program import FREE, Affine, Program, Squares
from opfcert.tolerances import AMPLE_ROUNDING
from opfcert.tuning import LIFTED

EPSILON = float(np.finfo(float).eps)


class Forms(NamedTuple):
    rows: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True, eq=False)
class Lifting:
    """The rows of `forms` are the constant 1, the pairs' variables, the pairs' rows, the room in
    each other inequality, and last the u of each variable that is in no pair.

    The first `signed` of them are at least 0, and are scaled to be at most 1. The rows of
    `equalities` are 0. A form's size is the sum of the sizes of all terms that went into it, which
    bounds both its value and what rounding can have done to it.

    With very many u it is `bordered`. Then no table has a row and a column for each of them.
    """

    objective: np.ndarray
    signed_forms: np.ndarray
    equalities: np.ndarray
    objective_size: float
    form_sizes: np.ndarray
    equality_sizes: np.ndarray
    sides: np.ndarray  # for each pair, the places of its two sides among the forms
    is_relu: np.ndarray  # of each pair
    paired: np.ndarray  # the variable of each pair
    unpaired: np.ndarray  # the variables that the last forms stand for
    scales: np.ndarray  # what 1 in each form is in the program
    middle: np.ndarray  # the program's variables are middle + radius·u
    radius: np.ndarray
    curvature: np.ndarray | None = None  # the objective is objective·y + yᵀ curvature y
    bordered: bool = False

    @property
    def signed(self) -> int:
        return len(self.signed_forms)

    @property
    def count(self) -> int:
        """Of the forms."""
        return self.signed + len(self.unpaired)

    @cached_property
    def forms(self) -> np.ndarray:
        return np.vstack([self.signed_forms, np.eye(len(self.objective))[1 + self.unpaired]])

    @classmethod
    def of(cls, program: Program, bordered: bool = False) -> "Lifting":
        rows, n = program.matrix.shape
        pairs = program.pairs
        lo = program.lo
        hi = program.hi
        largest = np.maximum(np.abs(lo[:n]), np.abs(hi[:n]))
        middle = (lo[:n] + hi[:n]) / 2
        radius = (hi[:n] - lo[:n]) / 2 + 2 * EPSILON * largest

        def room(places: np.ndarray, ends: np.ndarray, sign: float) -> tuple[np.ndarray, ...]:
            """How far these variables or rows lie from an end, with the forms' sizes and scales."""
            slopes = (places[:, None] == np.arange(n)).astype(float)
            slopes[places >= n] = program.matrix[places[places >= n] - n]
            found = sign * np.column_stack([slopes @ middle - ends[places], slopes * radius])
            sizes = np.abs(slopes) @ (np.abs(middle) + radius) + np.abs(ends[places])
            most = np.minimum(found[:, 0] + np.abs(found[:, 1:]).sum(axis=1), (hi - lo)[places])
            scale = np.where(most > 0, np.maximum(most, 1e-6 * sizes), sizes + 1e-300)
            return found / scale[:, None], sizes / scale, scale

        others = n + np.setdiff1d(np.arange(rows), np.append(pairs.row, pairs.triangle))
        equal = lo[others] == hi[others]
        unpaired = np.setdiff1d(np.arange(n), pairs.variable)
        # Squares gain much by the products of two variables' bounds, but each bound is a form.
        boxed = unpaired[: n * (program.squares is not None and len(unpaired) <= LIFTED.max_boxed)]
        blocks = [
            (np.eye(1, 1 + n), np.ones(1), np.ones(1)),
            room(pairs.places(n).T.ravel(), lo, 1.0),
            room(others[~equal & np.isfinite(lo[others])], lo, 1.0),
            room(others[~equal & np.isfinite(hi[others])], hi, -1.0),
            # The inputs bound a ReLU's sides. Only its triangle bounds those of another pair.
            room(n + pairs.triangle[~pairs.is_relu], hi, -1.0),
            room(boxed, lo, 1.0),
            room(boxed, hi, -1.0),
            (np.zeros((0, 1 + n)), np.ones(len(unpaired)), radius[unpaired]),
        ]
        forms, form_sizes, scales = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        equalities, equality_sizes, _ = room(others[equal], lo, 1.0)
        lifting = cls(
            objective=np.append(program.constant + program.cost @ middle, program.cost * radius),
            signed_forms=forms,
            equalities=equalities,
            objective_size=abs(program.constant) + np.abs(program.cost) @ (np.abs(middle) + radius),
            form_sizes=form_sizes,
            equality_sizes=equality_sizes,
            sides=1 + np.arange(2 * len(pairs.row)).reshape(2, -1).T,
            is_relu=pairs.is_relu,
            paired=pairs.variable,
            unpaired=unpaired,
            scales=scales,
            middle=middle,
            radius=radius,
            bordered=bordered and program.squares is None,
        )
        return lifting if program.squares is None else lifting._with(program.squares)

    def _with(self, squares: Squares) -> "Lifting":
        (slopes, offsets), weights, roots = squares
        first, second = (self.forms_of(Affine(slopes, offsets - root)) for root in roots)
        matrix = first.rows.T * weights @ second.rows
        objective = self.objective + matrix[0] + np.append(0.0, matrix[1:, 0])
        matrix[0] = matrix[:, 0] = 0.0
        # `rounding_of` allows for a sum of 100 such terms.
        size = (1 + len(weights) / 100) * np.abs(weights) @ (first.sizes * second.sizes)
        curvature = (matrix + matrix.T) / 2
        return replace(
            self,
            objective=objective,
            objective_size=self.objective_size + size,
            curvature=curvature,
        )

    def forms_of(self, functions: Affine) -> Forms:
        slopes, offsets = functions
        rows = np.column_stack([slopes @ self.middle + offsets, slopes * self.radius])
        return Forms(rows, np.abs(slopes) @ (np.abs(self.middle) + self.radius) + np.abs(offsets))

    def zeros(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The forms that are 0 throughout the node with these phases, and their sizes."""
        held = self.sides[phases != FREE, phases[phases != FREE]]
        sizes = np.append(self.equality_sizes, self.form_sizes[held])
        return np.vstack([self.equalities, self.signed_forms[held]]), sizes

    def admissible(self, multipliers: np.ndarray) -> np.ndarray:
        """Multipliers near the given ones, under which the sum of the products is at least 0.

        The rows of the u may be left out.
        """
        given = multipliers.astype(float)
        k = self.signed
        a, b = self.sides.T
        kept = np.zeros_like(given)
        kept[1:k, 1:k] = np.maximum(given[1:k, 1:k], 0.0)
        kept[a, b], kept[b, a] = given[a, b], given[b, a]  # products that are 0 take any sign
        # A u may be as low as -1, so a form's product with 1 must outweigh those with all the u.
        kept[1:k, k:] = given[1:k, k:]
        kept[k:, 1:k] = given[1:k, k : len(given)].T
        kept[0, 1:k] = kept[1:k, 0] = np.maximum(given[0, 1:k], np.abs(given[1:k, k:]).sum(axis=1))
        return kept


class Multipliers(NamedTuple):
    products: np.ndarray  # a number for the product of each two forms
    squares: np.ndarray  # each row is a form, whose square is added
    on_zeros: np.ndarray  # for each form that is 0, a form to multiply it by


class Proof(NamedTuple):
    """An inequality that holds at each point of the node: objective + |squares·y|² + Σ
    prices·distance ≤ bound.

    A signed form's distance is its value. That of a u is how far it lies from 1 if its price is
    positive, and else from -1.
    """

    bound: float
    squares: np.ndarray
    prices: np.ndarray


def rounding_of(lifting: Lifting) -> float:
    """A sum of n products is off by at most n ε times the sum of its terms' sizes. No chain of sums
    in a proof, from the program's own numbers on, is longer than this n."""
    return EPSILON * (100 + 8 * (lifting.count + len(lifting.objective) + len(lifting.equalities)))


def proven_bound(lifting: Lifting, phases: np.ndarray, multipliers: Multipliers) -> Proof:
    """A bound on the objective in the node with these phases. All arithmetic is in float64."""
    products = lifting.admissible(multipliers.products)
    squares = multipliers.squares
    zeros, zero_sizes = lifting.zeros(phases)
    on_zeros = multipliers.on_zeros
    forms = lifting.forms
    sizes = lifting.form_sizes
    k = lifting.signed
    # At each point of the node, the objective is at most yᵀ total y.
    total = forms.T @ products @ forms + squares.T @ squares + zeros.T @ on_zeros
    total[0] += lifting.objective
    total += 0.0 if lifting.curvature is None else lifting.curvature
    total = (total + total.T) / 2
    # With y₀ = 1 and every other |y| ≤ 1, a term is at most its coefficient's size, and a
    # negative coefficient of a square adds nothing.
    diagonal = np.diag(total)
    bound = (
        diagonal[0] + np.maximum(diagonal[1:], 0).sum() + np.abs(total - np.diag(diagonal)).sum()
    )
    size = lifting.objective_size + sizes @ np.abs(products) @ sizes
    size += (np.abs(squares).sum(axis=1) ** 2).sum() + zero_sizes @ np.abs(on_zeros).sum(axis=1)
    bound += rounding_of(lifting) * size
    spare = products[0, :k] - np.abs(products[:k, k:]).sum(axis=1)
    prices = 2 * np.append(spare, total[0, 1 + lifting.unpaired])
    return Proof(float(bound) if np.isfinite(bound) else np.inf, squares, prices)


def proven_hull(
    lifting: Lifting, phases: np.ndarray, proof: Proof, cutoff: float, forms: Forms
) -> Hull:
    """A hull of these forms, over the node's points whose objective is at least `cutoff`.

    There the squares can add up to no more than bound - cutoff.
    """
    room = (proof.bound - cutoff) * (1 + AMPLE_ROUNDING)
    zeros, zero_sizes = lifting.zeros(phases)
    # Write each form as a combination of the squared forms and the zeros, and a rest.
    known = np.vstack([proof.squares, zeros])
    shares = lstsq(known[:, 1:].T, forms.rows[:, 1:].T, lapack_driver="gelsy")[0].T
    rest = forms.rows - shares @ known
    shape = shares[:, : len(proof.squares)] * np.sqrt(room)
    hull = Hull(rest[:, 0].copy(), shape, np.abs(rest[:, 1:]).sum(axis=1))
    sizes = np.abs(shares) @ np.append(np.abs(proof.squares).sum(axis=1), zero_sizes)
    return replace(
        hull, slack=hull.slack + rounding_of(lifting) * (forms.sizes + sizes + hull.reach)
    )


def proven_ranges(
    lifting: Lifting, phases: np.ndarray, proof: Proof, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each form, at the node's points whose objective is above `cutoff`.

    There the priced distances too can add up to no more than bound - cutoff.
    """
    room = (proof.bound - cutoff) * (1 + AMPLE_ROUNDING)
    k = lifting.signed
    forms = lifting.signed_forms if lifting.bordered else lifting.forms
    hull = proven_hull(
        lifting, phases, proof, cutoff, Forms(forms, lifting.form_sizes[: len(forms)])
    )
    ones = np.ones(lifting.count - len(forms))
    least = np.append(hull.centre - hull.reach, -ones)
    most = np.append(hull.centre + hull.reach, ones)
    distance = room / np.maximum(np.abs(proof.prices), 1e-12 * room) + AMPLE_ROUNDING
    most[:k] = np.minimum(most[:k], distance[:k])
    least[k:] = np.where(proof.prices[k:] > 0, np.maximum(least[k:], 1 - distance[k:]), least[k:])
    most[k:] = np.where(proof.prices[k:] < 0, np.minimum(most[k:], distance[k:] - 1), most[k:])
    return least, most
