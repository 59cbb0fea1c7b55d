"""How far float32 can move a network's set-points, and all that is linear in them."""

from dataclasses import dataclass

import numpy as np

from opfcert.chunks import in_chunks
from opfcert.clock import Clock
from opfcert.networks.float32 import SCALING_ROUNDINGS, Bounds, relative_error
from opfcert.networks.network import Network
from opfcert.networks.predictor import Predictor
from opfcert.networks.repairs import Proportional
from opfcert.networks.setpoints import setpoint_places
from opfcert.networks.tie import Inputs, tie_of
from opfcert.power.domain import Domain
from opfcert.tolerances import FLOAT32_UNDERFLOW, GATE, MIN_ROOM_MW


def _inputs(inputs: Inputs, load_ends: np.ndarray) -> Bounds:
    """The loads may be rounded, and scaled in float32 too."""
    low, high = np.sort(inputs.of(load_ends), axis=0)
    terms = np.abs([low, high]).max(axis=0) + 2 * np.abs(inputs.scale.offset / inputs.scale.factor)
    error = relative_error(SCALING_ROUNDINGS) * terms + FLOAT32_UNDERFLOW
    return Bounds.of(low - error, high + error, error)


@dataclass(frozen=True, eq=False)
class Rounding:
    """What float32 can do to each generator's MW before any repair, and on the AC grid to each held
    |V|.

    The exact value and the computed one lie from `low` to `high`, and differ by at most `error`.
    What options add after the model (a scaling, a scaler, a repair, and (12)) is taken as exact.
    """

    predictor: Predictor
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    demand_mw: np.ndarray  # its least and its most

    @classmethod
    def of(cls, network: Network, predictor: Predictor, domain: Domain) -> "Rounding":
        """`domain` is that of the predictor's own variables."""
        assert network.float32 is not None
        grid, inputs, outputs, voltages = tie = tie_of(network, predictor.grid)
        load_ends = predictor.all_loads(np.array([domain.lower, domain.upper]))
        own = network.float32.outputs(_inputs(inputs, load_ends))
        columns = np.append(outputs.columns, voltages.columns)
        scale = outputs.scale.joined(voltages.scale)
        # A set-point with no output is a constant, which no rounding moves.
        error = np.zeros(2 * grid.n_gen)
        ends = np.full((2, 2 * grid.n_gen), np.nan)
        places = np.append(outputs.gens, grid.n_gen + voltages.gens)
        error[places] = np.abs(scale.factor) * own.error[columns]
        ends[:, places] = scale.offset + scale.factor * np.array([own.low, own.high])[:, columns]
        kept = setpoint_places(tie)
        low, high = np.sort(ends[:, kept], axis=0)
        is_load = np.arange(len(domain.lower)) < grid.n_load
        demand = np.array(domain.span(1.0 * is_load)) + grid.shunt_mw.sum()
        return cls(predictor, error[kept], low, high, demand)

    @property
    def beyond_limits(self) -> np.ndarray:
        """For the DC model: the most by which each generator's own output can lie above its upper
        limit, and below its lower one. It is NaN for a generator without an output."""
        grid = self.predictor.grid
        return np.array([self.high - grid.gen_max, grid.gen_min - self.low])

    def _passed_on(self) -> float:
        """A repair passes each error on to all generators. This bounds the sum of their shares."""
        repair = self.predictor.repair
        if not isinstance(repair, Proportional):
            return 0.0 if repair is None else 1.0
        # The shares are in proportion to the ways to the limits, and add up to 1. Only an output
        # beyond its limit has a negative one. The ways add up to at least the room.
        rooms = repair.most.sum() - self.demand_mw[1], self.demand_mw[0] - repair.least.sum()
        beyond = np.fmax(self.beyond_limits, 0.0).sum(axis=1)
        return 1 + 2 * float((beyond / np.maximum(rooms, MIN_ROOM_MW)).max())

    def reach(self, weights: np.ndarray) -> np.ndarray:
        """For the DC model: the most that it can add to each row of weights·p̂_g, or take from it.

        The dispatch meets the demand anyway, so only the differences from the slack's weight count.
        """
        sizes = np.abs(weights - weights[:, [self.predictor.grid.slack]])
        return sizes @ self.error + self._passed_on() * sizes.max(axis=1) * self.error.sum()

    def of_flows(self, clock: Clock) -> np.ndarray:
        """The `reach` of each line's flow. If the time ends first, it is a rough bound."""
        grid = self.predictor.grid
        matrices = grid.matrices
        passed_on = self._passed_on() * self.error.sum()
        direct = np.zeros(grid.n_line)
        largest = np.zeros(grid.n_line)
        for gens in in_chunks(grid.n_gen, grid.n_line):
            if clock.overdue:
                most = matrices.most_change(self.error + passed_on, np.zeros(grid.n_load))
                return np.full(grid.n_line, most)
            sizes = np.abs(matrices.flows_of(matrices.at_buses(grid.gen_bus[gens])))
            direct += sizes @ self.error[gens]
            largest = np.maximum(largest, sizes.max(axis=1))
        return direct + largest * passed_on

    def held_limits(self) -> np.ndarray:
        """For the DC model: which of those limits hold in any case, as behind a last clamp."""
        held = ~(self.beyond_limits > GATE)
        repair = self.predictor.repair
        if repair is None:
            held[:, self.predictor.grid.slack] = False
            return held
        # A repair moves no generator beyond its limits. Only the shift brings it back within them.
        return np.full(held.shape, held.all() or not isinstance(repair, Proportional))
