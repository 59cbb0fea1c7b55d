"""The bounds that are proven so far of one network on one domain, and what follows cheaply."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.bounds import MILP, interval_bounds, linear_bound, tighten, tighten_outputs
from opfcert.encoding.enclosure import sigmoid_bound
from opfcert.encoding.ends import Ends
from opfcert.encoding.objective import Bound, Objective
from opfcert.encoding.relus import Encoding, NeuronBounds, encodable
from opfcert.encoding.repair_bounds import OUTWARD, demand_ends
from opfcert.encoding.sharing import aims_of, count_forms, is_wide, shared_hulls
from opfcert.networks.predictor import Predictor
from opfcert.power.domain import Domain
from opfcert.search.engine import Engine
from opfcert.search.hull import Hull
from opfcert.search.lifted.sizes import Size
from opfcert.search.program import Program
from opfcert.tolerances import FEW_ROUNDINGS, ROUNDING
from opfcert.tuning import PIECES, Thresholds

Numbers = np.ndarray | float


@dataclass(eq=False)
class KnownBounds:
    predictor: Predictor
    domain: Domain
    engine: Engine = field(default_factory=Engine)
    bounds: NeuronBounds = field(default_factory=lambda: NeuronBounds((), ()))
    tightening_seconds: list[float] = field(default_factory=list)  # of each round
    hulls: list[Hull] = field(default_factory=list)  # of the core's outputs and the loads
    on_demand: bool = True  # whether the search may ask for tighter bounds as it goes
    _dearest_round: float = 0.0  # in work
    _encoding: Encoding | None = None
    _output_ends: np.ndarray | None = None
    _shortfall: tuple[float, float] = (-np.inf, np.inf)  # before a repair
    _ends: Ends | None = None

    def __post_init__(self) -> None:
        if not self.bounds.lower:
            self.bounds = interval_bounds(self.predictor.core, self.domain)

    @property
    def thresholds(self) -> Thresholds:
        return self.engine.thresholds

    @property
    def fits(self) -> bool:
        return encodable(self.domain, self.bounds, self.thresholds)

    @property
    def wide(self) -> bool:
        return is_wide(self.bounds, self.thresholds)

    @property
    def forms(self) -> int:
        """Of a plain lifted node that takes as much memory as ours."""
        forms = count_forms(self.domain, self.bounds)
        loads = len(self.domain.lower)
        if loads <= self.thresholds.plain_inputs:
            return forms
        return Size(forms, loads + self.bounds.unstable).bordered(loads).forms

    @property
    def encoding(self) -> Encoding:
        if self._encoding is None:
            self._encoding = Encoding(self.predictor.core, self.domain, self.bounds)
        return self._encoding

    def within(self, domain: Domain) -> "KnownBounds":
        """A copy for a part of the domain, where all that we know holds too."""
        return KnownBounds(
            self.predictor,
            domain,
            self.engine,
            self.bounds,
            hulls=self.hulls.copy(),
            _output_ends=self.output_ends,
        )

    def take_output_ends(self, ends: np.ndarray) -> None:
        """Keep these proven bounds in the place of `output_ends`."""
        self._output_ends = ends
        self._ends = None

    def take_shortfall(self, ends: tuple[float, float]) -> None:
        """Keep these proven bounds on what the outputs lack before a repair."""
        self._shortfall = ends
        self._ends = None

    def load_at(self, program: Program, point: np.ndarray) -> np.ndarray:
        """A program leaves out only loads that are best at their lower end."""
        inputs = self.domain.inputs.lower.copy()
        inputs[program.inputs] = point[: len(program.inputs)]
        return self.domain.load_at(inputs)

    def core_bound(self, weights: np.ndarray, on_loads: np.ndarray) -> np.ndarray:
        """An upper bound on weights·(the core's outputs) + on_loads·p_d, for each row at once."""
        bounds = linear_bound(self.predictor.core, self.domain, self.bounds, weights, on_loads)
        for hull in self.hulls:
            on_each = np.broadcast_to(on_loads, (len(weights), len(self.domain.lower)))
            bounds = np.minimum(bounds, hull.bound(np.hstack([weights, on_each])))
        return bounds

    def _cheap_ends(self) -> np.ndarray:
        core = self.predictor.core
        grid = self.predictor.grid
        rows = np.eye(core.sizes[-1])
        demand = rows[:, [grid.slack]] if self.predictor.tail is None else np.zeros((len(rows), 1))
        ends = [sign * self.core_bound(sign * rows, sign * demand) for sign in (-1, 1)]
        return np.array(ends) + demand[:, 0] * grid.shunt_mw.sum()

    @property
    def output_ends(self) -> np.ndarray:
        """Proven lower and upper bounds on the inputs of the sigmoids, or without any on p̂_g."""
        if self._output_ends is None:
            self._output_ends = self._cheap_ends()
        return self._output_ends

    @cached_property
    def _demand(self) -> np.ndarray:
        return demand_ends(self.predictor, self.domain)

    @cached_property
    def usual_loads(self) -> np.ndarray:
        return self.domain.sample(PIECES.usual_samples, np.random.default_rng(0))

    @property
    def ends(self) -> Ends:
        if self._ends is None:
            most = OUTWARD * self._shortfall
            ones = np.ones(self.predictor.grid.n_gen)
            if self.predictor.repair is not None:
                cheap = self._before_repair(np.outer(-OUTWARD, ones), np.zeros((2, 1)), OUTWARD)
                most = np.minimum(most, cheap)
            self._ends = Ends(self.predictor, self.output_ends, self._demand, OUTWARD * most)
        return self._ends

    def objective(self, weights: np.ndarray, on_loads: Numbers, constant: Numbers) -> Objective:
        """weights·p̂_g + on_loads·p_d + constant, or a row of each for many objectives.

        The slack's output lacks the demand of (12), so that is written out here. A repair is
        part of the program.
        """
        grid = self.predictor.grid
        share = weights[..., grid.slack] * (self.predictor.repair is None)
        on_loads = on_loads + np.multiply.outer(share, np.ones(grid.n_load))
        return Objective(weights, on_loads, constant + share * grid.shunt_mw.sum())

    def cheap_bound(self, objective: Objective) -> np.ndarray:
        """An upper bound that needs no search, on an objective without extra variables or on each
        of its rows."""
        rows = np.atleast_2d(objective.on_outputs, objective.on_loads)
        return self._cheap_bound(*rows) + objective.constant

    def _cheap_bound(self, weights: np.ndarray, on_loads: np.ndarray) -> np.ndarray:
        """An upper bound on an objective's weights and on_loads, for each row at once."""
        if self.predictor.repair is None:
            return self._output_bound(weights, on_loads)
        return self.ends.repair.bound(
            weights, lambda w, price: self._before_repair(w, on_loads, price)
        )

    def _before_repair(
        self, weights: np.ndarray, on_loads: np.ndarray, price: np.ndarray
    ) -> np.ndarray:
        """The same as `_output_bound`, with a price on the demand too."""
        grid = self.predictor.grid
        on_loads = on_loads + np.outer(price, np.ones(grid.n_load))
        return self._output_bound(weights, on_loads) + price * grid.shunt_mw.sum()

    def _output_bound(self, weights: np.ndarray, on_loads: np.ndarray) -> np.ndarray:
        """An upper bound on weights·(the predictor's outputs) + on_loads·p_d, for each row at
        once."""
        bound = self.core_bound
        tail = self.predictor.tail
        if tail is None:
            return bound(weights, on_loads)
        on_sigmoids = weights @ tail.matrix.T
        ends = self.output_ends
        slopes, offsets = sigmoid_bound(on_sigmoids, ends)
        slopes, offsets = np.where(tail.curved, slopes, on_sigmoids), offsets * tail.curved
        by_ends = np.maximum(*(on_sigmoids * tail.bent(end) for end in ends)) @ tail.curved
        rounding = FEW_ROUNDINGS * np.abs(on_sigmoids).sum(axis=1)
        by_ends += bound(slopes * ~tail.curved, on_loads) + rounding
        return (
            np.minimum(bound(slopes, on_loads) + offsets.sum(axis=1), by_ends)
            + weights @ tail.offset
        )

    def carried(self, known: Bound, to: Objective) -> np.ndarray:
        """A bound on `to`: the known one, plus a cheap bound on the difference of the two.

        `to` may hold a row for each of many objectives. Of its polytope only the box is used.
        """
        of = known.of
        side = to.polytope
        if of.polytope is not None or of.on_cost or to.on_cost:
            raise ValueError(
                "only a bound on an affine objective over the whole domain carries over"
            )
        rest = np.atleast_2d(to.on_outputs - of.on_outputs, to.on_loads - of.on_loads)
        terms: list[Any] = [known.value, to.constant, -of.constant, self._cheap_bound(*rest)]
        if side is not None:
            terms.append(np.maximum(to.on_extras * side.lo, to.on_extras * side.hi).sum())
        return np.asarray(sum(term * (1 + ROUNDING * np.sign(term)) for term in terms))

    def bound_together(
        self, handles: Sequence[Callable[[], Objective]], cutoff: float, clock: Clock
    ) -> np.ndarray:
        """Bound all these objectives by new hulls, which lower all later cheap bounds too."""
        each = [objective() for objective in handles if not clock.expired]
        if len(each) < len(handles):  # thousands of them take seconds to form
            return np.full(len(handles), np.inf)
        parts = ((found.on_outputs, found.on_loads, found.constant) for found in each)
        on_outputs, on_loads, constants = map(np.array, zip(*parts, strict=True))
        objectives = Objective(on_outputs, on_loads, constants)
        core = self.predictor.core
        aims = aims_of(self.predictor, self.domain, objectives, cutoff)
        self.hulls += shared_hulls(core, self.domain, self.bounds, aims, self.engine, clock)
        return self.cheap_bound(objectives)

    @property
    def patience(self) -> float:
        """The work of dives before tightening again: about what the next round will cost."""
        if not self.on_demand or self.bounds.effort >= MILP or not self.bounds.unstable:
            return math.inf
        thresholds = self.thresholds
        return thresholds.first_patience + thresholds.patience_in_rounds * self._dearest_round

    def tighten(self, clock: Clock, effort: int | None = None) -> None:
        """One more round, in a share of the time left, so that the search can profit from it.

        Unless an `effort` is asked for, a round may cost half of the work so far, and
        a layer that is too dear waits for a later one.
        """
        thresholds = self.thresholds
        core = self.predictor.core
        earned = self.patience if self.tightening_seconds else 0.0
        most = math.inf if effort else max(thresholds.tightening_work, earned)
        effort = effort or self.bounds.effort + 1
        part = thresholds.share_of_tightening
        work = min(part * (clock.work_limit - clock.work), max(2 * most, clock.work / 2))
        with clock.inner(part * clock.left, work) as share:
            self.bounds = tighten(core, self.domain, self.bounds, effort, self.engine, share, most)
            self._encoding = None
            if self.predictor.has_curves:
                self._tighten_outputs(effort, share)
        self.tightening_seconds.append(share.elapsed)
        left_out = most if self.bounds.effort < effort and most < math.inf else 0.0
        self._dearest_round = max(self._dearest_round, share.work, left_out)

    def _tighten_outputs(self, effort: int, clock: Clock) -> None:
        known = self.output_ends
        cheap = self._cheap_ends()
        grid = self.predictor.grid
        ends = np.array([np.maximum(known[0], cheap[0]), np.minimum(known[1], cheap[1])])
        if self.fits and not self.wide:
            encoding = self.encoding
            if self.predictor.tail is None:
                encoding = encoding.with_demand(grid.slack, grid.shunt_mw.sum())
            ends = tighten_outputs(encoding, ends, effort, self.engine, clock)
        self.take_output_ends(ends)
