"""The load domain of (11): a box of loads, cut by any further inequalities A_d p_d ≤ b_d."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.power.grid import Grid
from opfcert.search.highs import highs_model, minimiser

PAPER_RANGE = (0.6, 1.0)
TOLERANCE_MW = 1e-7


@dataclass(frozen=True, eq=False)
class Domain:
    """The loads with lower ≤ p_d ≤ upper and matrix·p_d ≤ limit. Never empty, never unbounded.

    Build one with `Domain.scaled` or `Domain.polytope`, which check both.
    """

    lower: np.ndarray = field(repr=False)
    upper: np.ndarray = field(repr=False)
    matrix: np.ndarray = field(repr=False)
    limit: np.ndarray = field(repr=False)
    description: str

    @classmethod
    def scaled(
        cls,
        grid: Grid,
        low: float = PAPER_RANGE[0],
        high: float = PAPER_RANGE[1],
        delta: float = 0.0,
    ) -> "Domain":
        """Each load between (low + δ) and (high - δ) times its value in the case."""
        if not np.isfinite([low, high, delta]).all():
            raise InputError("the load range and δ must be finite numbers")
        low, high = round(low + delta, 12), round(high - delta, 12)
        if low > high:
            raise InputError(f"the domain is empty: it runs from {low:g} down to {high:g} × load")
        lower, upper = np.sort(
            [low * grid.load_mw, high * grid.load_mw], axis=0
        )  # loads may be < 0
        text = f"each load between {100 * low:g} % and {100 * high:g} % of its value in the case"
        return cls(lower, upper, np.zeros((0, grid.n_load)), np.zeros(0), text)

    @classmethod
    def polytope(
        cls,
        grid: Grid,
        matrix: ArrayLike = (),
        limit: ArrayLike = (),
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        description: str = "a polytope of loads",
    ) -> "Domain":
        """The loads in MW with matrix·p_d ≤ limit, between `lower` and `upper`."""
        try:
            b = np.atleast_1d(np.array(limit, dtype=float))
            a = np.array(matrix, dtype=float).reshape(len(b), grid.n_load)
            low, high = (np.full(grid.n_load, end, dtype=float) for end in (lower, upper))
        except ValueError as error:
            raise InputError(
                f"a domain needs {grid.n_load} columns, one a load, and one limit a row"
            ) from error
        if not np.isfinite([*a.flat, *b]).all() or np.isnan([low, high]).any():
            raise InputError("the domain holds a value that is not a finite number")
        for load in np.flatnonzero(low > high):
            bus = grid.load_bus_numbers[load]
            raise InputError(
                f"the domain is empty: the limits of bus {bus} are the wrong way round"
            )
        model = highs_model(np.zeros(len(low)), a, (low, high), (np.full(len(b), -np.inf), b))
        if minimiser(model, np.zeros(len(low))) is None:
            raise InputError("the domain is empty: no load meets all its inequalities")
        for sign, ends in ((1.0, low), (-1.0, high)):
            for load in np.flatnonzero(np.isinf(ends)):
                point = minimiser(model, sign * (np.arange(len(low)) == load))
                if point is None:
                    raise InputError(
                        f"the domain is unbounded at bus {grid.load_bus_numbers[load]}; "
                        "give each load a range too, such as --load-range 0.6 1.0"
                    )
                ends[load] = point[load]
        return cls(low, np.maximum(low, high), a, b, description)

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.lower, self.upper, self.matrix, self.limit)

    @cached_property
    def centre(self) -> np.ndarray:
        """The middle of the largest scaled copy of the box that fits in the domain."""
        if not len(self.limit):
            return (self.lower + self.upper) / 2
        eye = sparse.eye_array(len(self.lower))
        rows = sparse.vstack([sparse.csr_array(self.matrix), eye, -eye])
        cost = np.append(np.zeros(len(self.lower)), -1.0)
        limits = np.concatenate([self.limit, self.upper, -self.lower])
        model = highs_model(
            cost,
            sparse.hstack([rows, sparse.csr_array((abs(rows) @ self.width)[:, None])]),
            (np.append(self.lower, 0.0), np.append(self.upper, 0.5)),
            (np.full(len(limits), -np.inf), limits),
        )
        point = minimiser(model, cost)
        if point is None:
            raise InputError("the domain is empty: no load meets all its inequalities")
        return point[:-1]

    def widened(self, grid: Grid, margin: float) -> "Domain":
        """With every face moved out by `margin` times the case's loads."""
        if not margin:
            return self
        step = margin * np.abs(grid.load_mw)
        limit = self.limit + np.abs(self.matrix) @ step
        text = f"{self.description}, widened by {100 * margin:g} % of each load"
        return Domain(self.lower - step, self.upper + step, self.matrix, limit, text)

    def reduced(self, grid: Grid, delta: float) -> "Domain":
        """With both limits of each load moved in by δ times its value in the case."""
        if not delta:
            return self
        step = delta * np.abs(grid.load_mw)
        lower, upper = self.lower + step, self.upper - step
        if not (lower <= upper + TOLERANCE_MW).all():
            raise InputError(f"the domain is empty after a reduction by δ = {delta:g}")
        text = f"{self.description}, reduced by δ = {delta:g}"
        return Domain.polytope(grid, self.matrix, self.limit, np.minimum(lower, upper), upper, text)

    def contains(self, load_mw: np.ndarray) -> np.ndarray:
        slack = 2 * TOLERANCE_MW
        boxed = (load_mw >= self.lower - slack) & (load_mw <= self.upper + slack)
        return boxed.all(axis=-1) & (load_mw @ self.matrix.T <= self.limit + slack).all(axis=-1)

    def pull_inside(self, load_mw: np.ndarray) -> np.ndarray:
        """Clip to the box, then move toward the centre until every inequality holds."""
        load_mw = np.clip(load_mw, self.lower, self.upper)
        if not len(self.limit):
            return load_mw
        step = load_mw - self.centre
        room = np.maximum(self.limit - self.matrix @ self.centre, 0.0) + TOLERANCE_MW
        excess = np.max(step @ self.matrix.T / room, axis=-1, keepdims=True, initial=1.0)
        return self.centre + step / excess

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube in the box: each load visits each of `count` equal slices once.

        Points that a further inequality cuts off are moved to a random place on their way in.
        """
        loads = np.empty((count, len(self.lower)))
        for column, (low, width) in enumerate(zip(self.lower, self.width, strict=True)):
            loads[:, column] = low + width * (rng.permutation(count) + rng.random(count)) / count
        if len(self.limit):
            out = ~self.contains(loads)
            depth = rng.random((int(out.sum()), 1)) ** (1 / len(self.lower))
            loads[out] = self.centre + depth * (self.pull_inside(loads[out]) - self.centre)
        return loads

    def span(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that slopes·p_d can be on the box."""
        middle, reach = slopes @ (self.lower + self.upper) / 2, np.abs(slopes) @ self.width / 2
        return middle - reach, middle + reach

    def to_dict(self) -> dict[str, Any]:
        return {
            "description": self.description,
            "lower_mw": self.lower.tolist(),
            "upper_mw": self.upper.tolist(),
            "matrix": self.matrix.tolist(),
            "limit_mw": self.limit.tolist(),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Domain":
        lower, upper, limit = (
            np.array(data[k], float) for k in ("lower_mw", "upper_mw", "limit_mw")
        )
        matrix = np.array(data["matrix"], float).reshape(len(limit), len(lower))
        return cls(lower, upper, matrix, limit, str(data["description"]))
