"""The load domain of (11): a box of loads, cut by any further inequalities A_d p_d ≤ b_d."""

from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opfcert.chunks import by_chunks
from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.power.grid import Grid
from opfcert.power.interior import Interior
from opfcert.power.noise import Noise
from opfcert.power.slabs import Slabs
from opfcert.search.highs import highs_model, minimiser
from opfcert.tolerances import TOLERANCE_MW

PAPER_RANGE = (0.6, 1.0)


def range_text(low: float, high: float) -> str:
    return f"each load between {100 * low:g} % and {100 * high:g} % of its value in the case"


def _in_mw(matrix: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same inequalities with 1 as each row's largest coefficient, so that room is in MW."""
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    sizes = np.where(sizes > 0, sizes, np.where(limit != 0, np.abs(limit), 1.0))
    return matrix / sizes[:, None], limit / sizes


@dataclass(frozen=True, eq=False)
class Domain:
    """The loads with lower ≤ p_d ≤ upper and matrix·p_d ≤ limit. Never empty, never unbounded.

    Build one with `Domain.scaled` or `Domain.polytope`, which check both. The largest coefficient
    in each row of `matrix` is ±1. With `noise`, only the loads that it allows belong to it.
    It has loads at the `added_buses` too, which have none in the case.
    """

    lower: np.ndarray = field(repr=False)
    upper: np.ndarray = field(repr=False)
    matrix: np.ndarray = field(repr=False)
    limit: np.ndarray = field(repr=False)
    description: str
    noise: Noise | None = field(default=None, repr=False)
    added_buses: tuple[int, ...] = field(default=(), repr=False)
    mw_per_unit: float = field(default=1.0, repr=False)  # of the room under a row, at the most

    @classmethod
    def scaled(
        cls,
        grid: Grid,
        low: float = PAPER_RANGE[0],
        high: float = PAPER_RANGE[1],
        delta: float = 0.0,
    ) -> "Domain":
        """The box in which each load lies between (low + δ) and (high - δ) times its value in the
        case."""
        if not np.isfinite([low, high, delta]).all():
            raise InputError("the load range and δ must be finite numbers")
        low, high = round(low + delta, 12), round(high - delta, 12)
        if low > high:
            raise InputError(f"the domain is empty: it runs from {low:g} down to {high:g} × load")
        lower, upper = np.sort(np.outer([low, high], grid.load_mw), axis=0)  # loads may be < 0
        return cls(lower, upper, np.zeros((0, grid.n_load)), np.zeros(0), range_text(low, high))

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
        if not np.isfinite(np.append(a, b)).all() or np.isnan([low, high]).any():
            raise InputError("the domain holds a value that is not a finite number")
        reversed_limits = np.flatnonzero(low > high)
        if len(reversed_limits):
            load = reversed_limits[0]
            bus = grid.load_bus_numbers[load]
            raise InputError(
                f"the domain is empty: the limits of bus {bus} are the wrong way round"
            )
        a, b = _in_mw(a, b)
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
        noise = () if self.noise is None else astuple(self.noise)
        return digest(self.lower, self.upper, self.matrix, self.limit, *noise)

    def with_noise(self, noise: Noise) -> "Domain":
        """It gives the loads that it binds their limits."""
        if not (0 <= noise.share < 1 and 0 <= noise.low <= noise.high < np.inf):
            raise InputError(
                "the load noise must be at least 0 and below 1, and its load range must rise from "
                "0 or more"
            )
        if not noise.bound.any():
            raise InputError("no load is left for the load noise")
        lower, upper = np.where(noise.bound, noise.ends, [self.lower, self.upper])
        domain = replace(self, lower=lower, upper=upper, noise=noise)
        _ = domain.centre  # refuses an empty one
        return domain

    @cached_property
    def inputs(self) -> "Domain":
        """The same set for a solver, as a plain polytope. With noise, its variables are each
        load's own deviation in MW, and last the common factor times the largest load."""
        noise = self.noise
        if noise is None:
            return self
        largest = np.abs(noise.base).max()
        sizes = noise.share * np.abs(noise.base)
        lower, upper = np.where(
            noise.bound, np.outer([-noise.high, noise.high], sizes), [self.lower, self.upper]
        )
        own = np.eye(len(sizes))[sizes > 0]
        rows = np.column_stack([np.vstack([own, -own]), -np.tile(sizes[sizes > 0], 2) / largest])
        unscaled = self.on_inputs(self.matrix)
        cuts, limit = _in_mw(unscaled, self.limit)
        return Domain(
            np.append(lower, noise.low * largest),
            np.append(upper, noise.high * largest),
            np.vstack([cuts, rows]),
            np.append(limit, np.zeros(len(rows))),
            self.description,
            mw_per_unit=float(np.abs(unscaled).max(initial=1.0)),
        )

    @cached_property
    def _common_way(self) -> np.ndarray:
        """How each load moves with the last of the inputs."""
        assert self.noise is not None
        return self.noise.base / np.abs(self.noise.base).max()

    def on_inputs(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes on the loads, as slopes on the `inputs`."""
        if self.noise is None:
            return slopes
        return np.concatenate([slopes, (slopes @ self._common_way)[..., None]], axis=-1)

    def load_at(self, inputs: np.ndarray) -> np.ndarray:
        if self.noise is None:
            return inputs
        return inputs[..., :-1] + inputs[..., -1:] * self._common_way

    def inputs_at(self, load_mw: np.ndarray) -> np.ndarray:
        if self.noise is None:
            return load_mw
        last = self.noise.common_factor(load_mw) * np.abs(self.noise.base).max()
        return np.concatenate([load_mw - last * self._common_way, last], axis=-1)

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inequalities for a solver, as rows with a lower and an upper bound.

        Two opposite rows become one equality. Any other row without room gets the tolerance.
        """
        tight = self._interior.tight[: len(self.limit)] if len(self.limit) else False
        low, high = np.full(len(self.limit), -np.inf), self.limit + TOLERANCE_MW * tight
        kept = np.ones(len(high), dtype=bool)
        seen = dict[bytes, int]()
        for k, row in enumerate(self.matrix):
            twin = seen.get((0.0 - row).tobytes())
            if twin is not None and self.limit[twin] + self.limit[k] <= 0 and row.any():
                low[twin] = self.limit[twin]
                high[twin] = -self.limit[k]
                kept[k] = False
            else:
                seen[(0.0 + row).tobytes()] = k
        return self.matrix[kept], low[kept], high[kept]

    @cached_property
    def _by_lp(self) -> Interior:
        return Interior.of(self.lower, self.upper, self.matrix, self.limit)

    @cached_property
    def _interior(self) -> Interior:
        interior = self._by_lp
        slabs = self._slabs
        if slabs is None:
            return interior
        # The LP's centre may lie at either end of a long axis.
        middle = slabs.moved_to(interior.centre, (slabs.low + slabs.high) / 2)
        middle = interior.pulled(middle, TOLERANCE_MW)
        return replace(interior, centre=0.05 * interior.centre + 0.95 * middle)

    @cached_property
    def _slabs(self) -> Slabs | None:
        return None if self.noise else Slabs.among(self.matrix, self.limit, self.width > 0)

    @property
    def centre(self) -> np.ndarray:
        """A load with room under every inequality that can have any."""
        if self.noise is not None and len(self.limit):
            return self.load_at(self.inputs.centre)
        if self.noise is not None:
            return self.load_at((self.inputs.lower + self.inputs.upper) / 2)
        return self._interior.centre if len(self.limit) else (self.lower + self.upper) / 2

    @property
    def deepest(self) -> np.ndarray:
        """The centre as an LP finds it. A stored ν_opt may be a share of the cost there."""
        if not len(self.limit):
            return self.centre
        return self.load_at(self.inputs._by_lp.centre)

    def _with_noise_moved(self, noise: Noise | None, by: float) -> "Domain":
        if noise is None:
            return self
        return self.with_noise(
            replace(noise, low=max(round(noise.low - by, 12), 0.0), high=round(noise.high + by, 12))
        )

    def widened(self, grid: Grid, margin: float) -> "Domain":
        """The domain with every face moved out by `margin` times the case's loads."""
        if not margin:
            return self
        step = margin * np.abs(grid.load_mw)
        limit = self.limit + np.abs(self.matrix) @ step
        text = f"{self.description}, widened by {100 * margin:g} % of each load"
        wide = replace(
            self, lower=self.lower - step, upper=self.upper + step, limit=limit, description=text
        )
        return wide._with_noise_moved(self.noise, margin)

    def reduced(self, grid: Grid, delta: float) -> "Domain":
        """The domain with both limits of each load moved in by δ times its value in the case.

        With noise, it is the limits of the common factor that move.
        """
        if not delta:
            return self
        step = delta * np.abs(grid.load_mw)
        lower, upper = self.lower + step, self.upper - step
        closed = (
            self.noise is not None and round(self.noise.high - self.noise.low - 2 * delta, 12) < 0
        )
        if closed or not (lower <= upper + TOLERANCE_MW).all():
            raise InputError(f"the domain is empty after a reduction by δ = {delta:g}")
        text = f"{self.description}, reduced by δ = {delta:g}"
        if self.noise is not None:  # its own limits follow
            lower, upper = np.where(self.noise.bound, [self.lower, self.upper], [lower, upper])
        small = Domain.polytope(
            grid, self.matrix, self.limit, np.minimum(lower, upper), upper, text
        )
        return replace(small, added_buses=self.added_buses)._with_noise_moved(self.noise, -delta)

    def slices(self, most: int, load_mw: np.ndarray) -> list["Domain"]:
        """Domains that cover this one, each with a common factor about as narrow as the noise.
        They meet between those of these loads, so that none is empty."""
        noise = self.noise
        assert noise is not None
        low, high = np.sort(noise.common_factor(load_mw).ravel())[[0, -1]]
        count = int(np.clip(np.ceil((high - low) / (noise.share + 1e-9)), 1, max(most, 1)))
        cuts = [noise.low, *np.linspace(low, high, count + 1)[1:-1], noise.high]
        return [self.with_noise(replace(noise, low=a, high=b)) for a, b in pairwise(cuts)]

    def outside_mw(self, load_mw: np.ndarray) -> np.ndarray:
        """By how much each load breaks the inequality that it breaks most; 0 if it is inside."""
        boxed = np.maximum(self.lower - load_mw, load_mw - self.upper).max(axis=-1)
        noise = self.noise
        if noise is not None:
            moved = load_mw - noise.at(noise.common_factor(load_mw), load_mw)
            boxed = np.maximum(boxed, np.abs(moved).max(axis=-1))

        def beyond_rows(loads: np.ndarray) -> np.ndarray:
            return (loads @ self.matrix.T - self.limit).max(axis=-1, initial=0.0)

        return np.maximum(boxed, by_chunks(beyond_rows, load_mw, len(self.limit)))

    def contains(self, load_mw: np.ndarray) -> np.ndarray:
        return self.outside_mw(load_mw) <= 2 * TOLERANCE_MW

    def pull_inside(self, load_mw: np.ndarray) -> np.ndarray:
        """Clip to the box and the noise, and move toward the centre until all holds."""
        if self._slabs is not None:
            load_mw = self._slabs.nearly_inside(load_mw, self.lower, self.upper)
        else:
            load_mw = np.clip(load_mw, self.lower, self.upper)
        noise = self.noise
        if noise is not None:
            load_mw = noise.at(noise.common_factor(load_mw), load_mw)
        if not len(self.limit):
            return load_mw
        if noise is not None:
            return self.load_at(self.inputs.pull_inside(self.inputs_at(load_mw)))
        pulled = partial(self._interior.pulled, tolerance=TOLERANCE_MW / self.mw_per_unit)
        return by_chunks(pulled, load_mw, len(self.limit))

    def stepped(self, load_mw: np.ndarray, heading: np.ndarray, size: float) -> np.ndarray:
        """One step uphill, by this share of each range."""
        if self._slabs is not None:
            return self.pull_inside(self._slabs.stepped(load_mw, heading, size))
        moved = load_mw + size * self.width * np.sign(heading)
        noise = self.noise
        if noise is not None:
            moved = np.where(noise.bound, noise.stepped(load_mw, heading, size), moved)
        return self.pull_inside(moved)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube in the box: each load visits each of `count` equal slices once.

        With noise, it is the common factor and each load's own that do.
        Points that a further inequality cuts off are moved to a random place on their way in.
        """
        if self._slabs is not None:
            return self.pull_inside(self._slabs.sample(self.centre, count, rng))
        loads = np.empty((count, len(self.lower)))
        for column, (low, width) in enumerate(zip(self.lower, self.width, strict=True)):
            loads[:, column] = low + width * (rng.permutation(count) + rng.random(count)) / count
        noise = self.noise
        if noise is not None:
            common = (
                noise.low
                + (noise.high - noise.low) * (rng.permutation(count) + rng.random(count)) / count
            )
            shares = (loads - self.lower) / np.where(self.width > 0, self.width, 1.0)
            own = noise.base * (1 + noise.share * (2 * shares - 1))
            loads = np.where(noise.bound, common[:, None] * own, loads)
        if len(self.limit):
            out = ~self.contains(loads)
            depth = rng.random((int(out.sum()), 1)) ** (1 / len(self.lower))
            loads[out] = self.centre + depth * (self.pull_inside(loads[out]) - self.centre)
        return loads

    def span(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that slopes·p_d can be, without the further inequalities."""
        noise = self.noise
        if noise is not None:
            free = replace(self, noise=None).span(slopes * ~noise.bound)
            least, most = noise.span(slopes)
            return least + free[0], most + free[1]
        middle = slopes @ (self.lower + self.upper) / 2
        reach = np.abs(slopes) @ self.width / 2
        return middle - reach, middle + reach

    def to_dict(self) -> dict[str, Any]:
        more: dict[str, Any] = {"added_buses": list(self.added_buses)} if self.added_buses else {}
        noise = self.noise
        if noise is not None:
            more["noise"] = {
                "base_mw": noise.base.tolist(),
                "range": [noise.low, noise.high],
                "share": noise.share,
            }
        return {
            "description": self.description,
            "lower_mw": self.lower.tolist(),
            "upper_mw": self.upper.tolist(),
            "matrix": self.matrix.tolist(),
            "limit_mw": self.limit.tolist(),
            **more,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Domain":
        lower, upper, limit = (
            np.array(data[k], float) for k in ("lower_mw", "upper_mw", "limit_mw")
        )
        matrix = np.array(data["matrix"], float).reshape(len(limit), len(lower))
        if lower.ndim != 1 or upper.shape != lower.shape or not (lower <= upper).all():
            raise ValueError("the domain's limits do not form a box")
        if not np.isfinite(np.concatenate([lower, upper, limit, matrix.ravel()])).all():
            raise ValueError("the domain holds a value that is not finite")
        added = tuple(map(int, data.get("added_buses", ())))
        domain = cls(lower, upper, *_in_mw(matrix, limit), str(data["description"]), None, added)
        given = data.get("noise")
        if given is None:
            return domain
        low, high, share = map(float, (*given["range"], given["share"]))
        noisy = domain.with_noise(
            Noise(np.array(given["base_mw"], float).reshape(lower.shape), low, high, share)
        )
        if not np.allclose([noisy.lower, noisy.upper], [lower, upper], rtol=1e-12, atol=0):
            raise ValueError("the domain's limits are not those of its noise")
        return noisy
