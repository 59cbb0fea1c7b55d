"""A program that overestimates an objective with sigmoids, a repair or curved costs in it.

- Each sigmoid gives way to its chords between some knots, which are ReLUs. Where the sigmoid may
  be worse than a chord, a tent over the chord pays for the difference.
- A repair acts on those chords; see `repair_pieces.py`.
- The cost of the prediction is convex, so its chords lie above it.
- The cost of the optimal dispatch is subtracted, so it gives way to its tangents, which lie below.

Any knots give a proven bound. At a load whose values are all knots, the program is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from opfcert.encoding.ends import Ends
from opfcert.encoding.growing import bent
from opfcert.encoding.objective import Objective, Polytope
from opfcert.encoding.pieces import Curve, Name, closer_at, evenly_loose
from opfcert.encoding.relus import Encoding
from opfcert.encoding.repair_pieces import RepairPieces
from opfcert.networks.network import Tail, sigmoid_slope
from opfcert.networks.predictor import Predictor
from opfcert.power.curves import Curves
from opfcert.search.program import Program
from opfcert.tolerances import AMPLE_ROUNDING, SATURATED, SIGMOID_ROUNDING
from opfcert.tuning import PIECES

Knots = Mapping[Name, tuple[float, ...]]
STRAIGHT = np.array([0.0, 1.0])


def _range(low: float, high: float, *inner: float) -> np.ndarray:
    """Knots at both ends and at all inner points. An end moves out so that no piece is tiny."""
    room = 1e-3 * (high - low) + 1e-6
    kept = [x for x in inner if low < x < high]
    return np.array(
        [
            min([low, *(x - room for x in kept)]),
            *kept,
            max([high + 1e-6, *(x + room for x in kept)]),
        ]
    )


def sigmoid_bound(weights: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and offsets with weights × sigmoid(y) ≤ slopes × y + offsets between the ends."""
    low, high = ends[0], ends[1] + 1e-6
    slope = np.clip((expit(high) - expit(low)) / (high - low), 1e-300, 0.25)
    touching = 2 * np.arccosh(0.5 / np.sqrt(slope))  # the sigmoid has this slope at ± here
    candidates = np.clip([low, high, touching, -touching], low, high)
    rests = expit(candidates) - slope * candidates
    offsets = np.maximum(weights * rests.max(axis=0), weights * rests.min(axis=0))
    return weights * slope, offsets + AMPLE_ROUNDING * np.abs(weights)


@dataclass(frozen=True, eq=False)
class Enclosure:
    """`usual` holds some loads, to which the first pieces of a repair are fitted."""

    ends: Ends
    usual: np.ndarray
    objective: Objective
    knots: Knots

    @property
    def predictor(self) -> Predictor:
        return self.ends.predictor

    @property
    def _costs(self) -> Curves | None:
        return self.predictor.grid.curves if self.objective.on_cost else None

    @cached_property
    def _sigmoid_knots(self) -> list[np.ndarray]:
        knots = [
            _range(low, high, -SATURATED, 0.0, SATURATED) for low, high in self.ends.last_layer.T
        ]
        if self.objective.shift is None:
            return knots
        # The shifted ranges are narrow, and coarse chords would widen them again.
        halves = (
            np.union1d(at, (at[1:] + at[:-1])[np.diff(at) > PIECES.max_shifted_length] / 2)
            for at in knots
        )
        return list(halves)

    def _chord_errors(self, knots: Sequence[np.ndarray]) -> np.ndarray:
        """The most by which chords with these knots put each generator's output off."""
        curves = (Curve(expit, sigmoid_slope, at, 1.0) for at in knots)
        errors = [curve.tents()[1].max() + SIGMOID_ROUNDING for curve in curves]
        return errors[: len(self._tail.matrix)] * self._tail.curved @ np.abs(self._tail.matrix)

    @cached_property
    def _chord_ends(self) -> Ends:
        """They hold for the sigmoids' chords too, which may reach a little further."""
        if self.predictor.tail is None:
            return self.ends
        last_layer = np.array([knots[[0, -1]] for knots in self._sigmoid_knots]).T
        last_layer = np.where(self._tail.curved, last_layer, self.ends.last_layer)
        error = self._chord_errors(self._sigmoid_knots).sum()
        return replace(
            self.ends,
            last_layer=last_layer,
            shortfall=self.ends.shortfall + np.array([-error, error]),
        )

    @cached_property
    def _dispatch_ends(self) -> np.ndarray:
        shift = self.objective.shift
        if shift is None:
            return self._chord_ends.dispatch
        return shift.ends + np.outer([-1, 1], self._chord_errors(self._sigmoid_knots))

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The least and the most that the objective can gain by one MW of each p̂_g."""
        weights = np.array([self.objective.on_outputs] * 2)
        costs = self._costs
        if costs is None:
            return weights
        return weights + self.objective.on_cost * costs.marginal(self._dispatch_ends)

    @cached_property
    def _gains(self) -> np.ndarray:
        """The same for one unit of each sigmoid."""
        weights = self._slopes
        if self.predictor.repair is not None:
            weights = self._chord_ends.repair.gains(weights)
        terms = weights[:, None, :] * self._tail.matrix
        return np.array([terms.min(axis=0).sum(axis=1), terms.max(axis=0).sum(axis=1)])

    def _before_repair(self, load_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predictor = self.predictor
        return predictor.outputs(predictor.core.forward(load_mw)), predictor.grid.demand(load_mw)

    @cached_property
    def _falling(self) -> np.ndarray:
        """A repair's pieces overestimate p̂_g, so each cost is split into a rising part and this."""
        return np.minimum(self._slopes[0], 0.0) * (self.predictor.repair is not None)

    @cached_property
    def _repair(self) -> RepairPieces | None:
        if self.predictor.repair is None:
            return None
        rows = self.objective.on_outputs[None]
        if self._costs is not None:
            rows = np.vstack([np.eye(rows.size), self._falling])
        return RepairPieces(self._chord_ends.repair, rows, self._before_repair(self.usual))

    @property
    def _tail(self) -> Tail:
        none = Tail(np.zeros(0, bool), np.zeros((0, self.predictor.grid.n_gen)), np.zeros(0))
        return self.predictor.tail or none

    def _cost_curve(self, costs: Curves, gen: int, low: float, high: float) -> Curve:
        """Only a parabola needs more knots than its kinks."""
        one = costs.of(gen)
        weight = self.objective.on_cost if costs.quadratic[gen] else 0.0
        value, slope = (lambda x, f=f: f(x[..., None])[..., 0] for f in (one.each, one.marginal))
        return Curve(value, slope, _range(low, high, *one.kink_mw), weight)

    @cached_property
    def _curves(self) -> dict[Name, Curve]:
        curves = {}
        side = self.objective.polytope
        # Further pieces rest on the range of every output, whatever the objective gains by it.
        further = self._costs is not None or self.predictor.repair is not None
        counting = self._tail.matrix.any(axis=1) if further else self._gains.any(axis=0)
        for k in np.flatnonzero(counting & self._tail.curved).tolist():
            weight = np.abs(self._gains[:, k]).max()
            curves["sigmoid", k] = Curve(
                expit, sigmoid_slope, self._sigmoid_knots[k], weight, 2 * SATURATED
            )
        costs = self._costs
        if costs is not None:
            for gen, ends in enumerate(self._dispatch_ends.T):
                curves["predicted", gen] = self._cost_curve(costs, gen, *ends)
                if side is not None and costs.quadratic[gen]:
                    curves["optimal", gen] = self._cost_curve(
                        costs, gen, side.lo[gen], side.hi[gen]
                    )
        if self._repair is not None:
            sizes = np.abs(self._slopes).max() if costs else 1.0
            curves |= {
                name: c._replace(weight=sizes * c.weight) for name, c in self._repair.curves.items()
            }
        first = evenly_loose(
            curves,
            min(
                PIECES.first_knots + PIECES.first_knots_per_curve * len(curves),
                PIECES.max_first_knots,
            ),
        )
        return {
            name: curve.with_knots(self.knots.get(name, ()) + first[name])
            for name, curve in curves.items()
        }

    def _sigmoid_pieces(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Knots, and at each the chords' share in every generator's output, and last the tents."""
        on_gens = np.append(self._tail.matrix[k], 0.0)
        curve = self._curves.get(("sigmoid", k))
        if curve is None:
            return STRAIGHT, np.outer(STRAIGHT, on_gens * ~self._tail.curved[k])
        apex, height = curve.tents()
        least, most = self._gains[:, k]
        # Above 0 the sigmoid lies above its chords, which matters only if the objective gains.
        height = height * np.where(apex > 0, max(most, 0.0), max(-least, 0.0))
        knots = np.append(curve.knots, apex[height > 0])
        tents = (
            np.append(np.zeros(len(curve.knots)), height[height > 0])
            + SIGMOID_ROUNDING * curve.weight
        )
        heights = np.outer(np.interp(knots, curve.knots, expit(curve.knots)), on_gens)
        heights[:, -1] = tents
        return np.sort(knots), heights[np.argsort(knots)]

    def _tangents(self, costs: Curves, side: Polytope) -> tuple[Polytope, np.ndarray, float]:
        """Write p_g as its lower limit plus segments, each priced by a tangent of its cost.

        Returns the polytope over those, their prices, and the cost at the lower limits.
        """
        parts = costs.segments(side.lo, side.hi)
        n_load = self.predictor.grid.n_load
        owners = []
        lengths = []
        prices = []
        for gen, least, most, linear, quadratic in zip(*parts, strict=True):
            touching = self._curves["optimal", gen].knots if quadratic else np.array([least])
            ends = np.clip([least, *(touching[1:] + touching[:-1]) / 2, most], least, most)
            owners += [gen] * len(touching)
            lengths += np.diff(ends).tolist()
            prices += (linear + 2 * quadratic * touching).tolist()
        on_gens = side.matrix[:, n_load:]
        matrix = np.hstack([side.matrix[:, :n_load], on_gens[:, owners]])
        moved = on_gens @ side.lo
        rows = side.row_lo - moved, side.row_hi - moved
        polytope = Polytope(matrix, *rows, np.zeros(len(owners)), np.array(lengths))
        return polytope, np.array(prices), float(costs.each(side.lo).sum())

    def program(self, encoding: Encoding) -> Program:
        objective = self.objective
        grid = self.predictor.grid
        tail = self.predictor.tail
        costs = self._costs
        repair = self._repair
        if tail is not None:  # the outputs become one for each generator, and the tents
            encoding = bent(encoding, [*map(self._sigmoid_pieces, range(len(tail.matrix)))])
            encoding.output_offset = encoding.output_offset + np.append(tail.offset, 0.0)
        if repair is not None:
            prices = np.array([self._chord_ends.repair.prices(self._slopes)[k, k] for k in (0, 1)])
            ends = None if costs is None else self._dispatch_ends
            encoding = repair.applied(encoding, self._curves, grid.shunt_mw.sum(), prices, ends)
        if costs is None:
            on_outputs = np.ones(2) if repair else np.append(objective.on_outputs, 1.0)
            return encoding.program(replace(objective, on_outputs=on_outputs))
        curves = [self._curves["predicted", gen] for gen in range(grid.n_gen)]
        pieces = [
            (c.knots, (objective.on_cost * c.value(c.knots) - slope * c.knots)[:, None])
            for c, slope in zip(curves, self._falling, strict=True)
        ]
        pieces += [(STRAIGHT, STRAIGHT[:, None])] * (len(encoding.output_offset) - len(pieces))
        if repair is None:
            encoding = encoding.with_demand(grid.slack, grid.shunt_mw.sum())
        encoding = bent(
            encoding if objective.shift is None else encoding.less(objective.shift), pieces
        )
        objective = replace(objective, on_outputs=np.ones(1))
        if objective.polytope is not None:
            side, prices, least = self._tangents(costs, objective.polytope)
            constant = objective.constant - objective.on_cost * least
            on_extras = -objective.on_cost * prices
            objective = replace(objective, constant=constant, on_extras=on_extras, polytope=side)
        return encoding.program(objective)

    def _points(self, load_mw: np.ndarray) -> dict[Name, float]:
        """Where on each curve this load lies."""
        last = self.predictor.core.forward(load_mw)
        values = {"sigmoid": last, "predicted": self.predictor.dispatch(load_mw)}
        if self.objective.optimal is not None:
            values["optimal"] = self.objective.optimal(load_mw)
        shift = self.objective.shift
        if shift is not None:
            values |= {kind: values[kind] - shift.at(load_mw) for kind in ("predicted", "optimal")}
        more = {} if self._repair is None else self._repair.points(*self._before_repair(load_mw))
        return {
            (kind, k): float(more[kind, k] if (kind, k) in more else values[kind][k])
            for kind, k in self._curves
        }

    def exact_at(self, load_mw: np.ndarray) -> Knots:
        points = self._points(load_mw)
        return {name: (points[name],) for name, curve in self._curves.items() if curve.weight}

    def closer(self, load_mw: np.ndarray, excess: float) -> Knots | None:
        """More knots, for a program that is too high by `excess` at this load."""
        if not self._curves or not (more := closer_at(self._curves, self._points(load_mw), excess)):
            return None
        return {**self.knots, **{name: self.knots.get(name, ()) + more[name] for name in more}}
