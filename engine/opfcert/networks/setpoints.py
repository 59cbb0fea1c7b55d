"""A network tied to the AC grid: loads go in, and the given values of a power flow come out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from opfcert.errors import InputError
from opfcert.networks.network import Network, Tail
from opfcert.networks.predictor import Predictor, assumptions_of, bind
from opfcert.networks.tie import Tie, tie_of
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import dispatch_rows
from opfcert.power.ac.loads import Loads
from opfcert.power.grid import Grid
from opfcert.power.physics import AC, DC

USUAL_SHARE = 0.8  # of each load, at which the quick steps take their derivatives
PLAUSIBLE = (0.5, 1.5)  # of a voltage in p.u.


@dataclass(frozen=True, eq=False)
class AcPredictor(Predictor):
    """`core` takes the variables of `loads`. `ending` turns its last layer into the set-points:
    each generator's MW, with 0 for the slack, and then each held |V|."""

    loads: Loads = field(kw_only=True)
    ending: Tail = field(kw_only=True)
    unseen: np.ndarray = field(kw_only=True)  # as in `Inputs`
    drift: np.ndarray | float = 0.0  # a proof lets each set-point be off by so much

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.grid)

    def outputs(self, last_layer: np.ndarray) -> np.ndarray:
        return self.ending.of(last_layer)

    def inputs(self, variables: np.ndarray) -> np.ndarray:
        """The inputs of a form: the core's last layer, and the variables."""
        return np.concatenate([self.core.forward(variables), variables], axis=-1)

    @property
    def has_curves(self) -> bool:
        """On the AC grid a sigmoid is one more remainder, and no cost is bounded."""
        return False

    @property
    def numbers(self) -> list[Any]:
        return [*self.core.weights, *self.core.biases, *self.ending]

    def all_loads(self, variables: np.ndarray) -> np.ndarray:
        return variables @ self.loads.matrix.T

    def given(self, variables: np.ndarray) -> np.ndarray:
        setpoints = self.outputs(self.core.forward(variables))
        return np.concatenate([self.all_loads(variables), setpoints], axis=-1)

    def require_seen(self, load_mw: np.ndarray) -> None:
        """Refuse active loads, a row each, at a bus whose input cannot follow them."""
        unseen = self.unseen[np.atleast_2d(load_mw)[:, self.unseen].any(axis=0)]
        if len(unseen):
            raise InputError(
                f"bus {self.grid.load_bus_numbers[unseen[0]]} has no active load in the case, so "
                "the network's input scaling does not say what it makes of one; give --inputs mw "
                "or pu, and any scaler a factor there"
            )

    def power_flow(self, variables: np.ndarray) -> newton.Solution:
        """Solve the power flow for one load, or for a row each."""
        solution = newton.solve(self.equations, self.given(np.atleast_2d(variables)))
        return solution if variables.ndim > 1 else solution.at(0)

    @cached_property
    def _usual(self) -> newton.Solution:
        return self.power_flow(self.loads.joined(USUAL_SHARE * self.grid.load_mw))

    def power_flows(
        self, variables: np.ndarray, shortest: float = newton.SHORTEST_STRIDE
    ) -> newton.Solution:
        """For many rows, and less exactly than a replay needs."""
        return newton.solve_near(self.equations, self.given(variables), self._usual, shortest)

    def dispatch(self, load_mw: np.ndarray) -> np.ndarray:
        """The slack makes what the power flow needs. All is NaN where none is found."""
        self.require_seen(load_mw)
        solution = self.power_flow(self.loads.completed(load_mw))
        return solution.values @ dispatch_rows(self.equations).T

    def flows(self, load_mw: np.ndarray) -> np.ndarray:
        """In MVA, at the end that carries more. The sign is that of the active power."""
        values = self.power_flow(load_mw).values
        mw, mvar = (values[places].reshape(2, -1) for places in self.equations.places[:2])
        return np.copysign(np.hypot(mw, mvar).max(axis=0), mw[0])

    def require_voltages(self, variables: np.ndarray) -> None:
        """Refuse outputs that cannot be meant as voltages in p.u. at this usual load."""
        held = self.given(variables)[-len(self.equations.held) :]
        buses = self.grid.bus_number[self.equations.held]
        implausible = np.flatnonzero(~((PLAUSIBLE[0] < held) & (held < PLAUSIBLE[1])))
        if len(implausible):
            k = implausible[0]
            raise InputError(
                f"the network sets the voltage of bus {buses[k]} "
                f"to {held[k]:.4g}, which cannot be in p.u. --outputs scales only the dispatch, so "
                "give the voltages' scaling with --output-scaler, and check --inputs, "
                "--output-generators and --voltage-outputs"
            )


def _holders(tie: Tie) -> np.ndarray:
    """For each held bus, the generator whose voltage counts: the last one, as in MATPOWER, but
    any with an output before any without."""
    gens = np.arange(tie.grid.n_gen)
    ranked = gens[np.lexsort((np.isin(gens, tie.voltages.gens), tie.grid.gen_bus))]
    return ranked[np.diff(tie.grid.gen_bus[ranked], append=-1) != 0]


def setpoint_places(tie: Tie) -> np.ndarray:
    """Where the set-points stand among each generator's MW and then each generator's |V|."""
    gens = np.arange(tie.grid.n_gen)
    return np.append(gens, len(gens) + _holders(tie)) if tie.grid.physics.has_voltages else gens


def to_setpoints(own: Tail, tie: Tie) -> Tail:
    """Carry on a tail that gives the network's outputs, so that it gives the set-points.

    Those without an output are fixed. The slack's is the network's own.
    """
    grid, _, outputs, voltages = tie
    columns = np.append(outputs.columns, voltages.columns)
    own = own.scaled(outputs.scale.joined(voltages.scale), columns)
    held = np.ones(grid.n_gen) if grid.circuit is None else grid.circuit.gen_voltage
    matrix = np.zeros((len(own.matrix), 2 * grid.n_gen))
    offset = np.append(grid.gen_min, held)
    places = np.append(outputs.gens, grid.n_gen + voltages.gens)
    matrix[:, places] = own.matrix
    offset[places] = own.offset
    kept = setpoint_places(tie)
    return Tail(own.curved, matrix[:, kept], offset[kept])


def _ending(network: Network, tie: Tie) -> Tail:
    grid, _, _, voltages = tie
    assert grid.circuit is not None
    ending = to_setpoints(network.ending or Tail.plain(network.sizes[-1]), tie)
    ending.matrix[:, grid.slack] = ending.offset[grid.slack] = 0.0
    for gen in np.setdiff1d(_holders(tie), voltages.gens):
        if gen in grid.circuit.pq_generators:
            raise InputError(
                f"the {grid.gen_name(gen)} has no voltage output, and the case holds no voltage "
                "at a bus of type 1 (PQ); give that bus type 2 if the generator holds its VG"
            )
        held = grid.circuit.gen_voltage[gen]
        if not PLAUSIBLE[0] < held < PLAUSIBLE[1]:
            raise InputError(
                f"the {grid.gen_name(gen)} has no voltage output, and the case's VG of {held:g} "
                "cannot be in p.u."
            )
    return ending


def _notes(tie: Tie, loads: Loads) -> list[str]:
    follow = "Each reactive load follows its active one, at the case's power factor."
    vary = "Each reactive load varies by itself, over the same shares of its value in the case."
    notes = [vary if loads.independent else follow]
    alone = int((loads.free & (tie.grid.load_mw == 0)).sum())
    if alone:
        notes.append(
            f"The {alone} load(s) with no active part vary from the lowest share of any load to "
            "the highest."
        )
    if len(tie.voltages.gens) < tie.grid.n_gen:
        notes.append("A generator with no voltage output holds the case's VG.")
    if len(set(tie.grid.gen_bus)) < tie.grid.n_gen:
        notes.append(
            "Of the generators at one bus, the last with a voltage output sets the voltage, or "
            "else the last of all."
        )
    return notes


def bind_ac(network: Network, grid: Grid) -> AcPredictor:
    grid, inputs, *_ = tie = tie_of(network, grid)
    loads = Loads(grid, inputs.has_reactive)
    curved, matrix, offset = _ending(network, tie)
    weights, biases = list(network.weights), list(network.biases)
    first, biases[0] = inputs.first_layer(network, 2 * grid.n_load)
    weights[0] = loads.matrix.T @ first
    used = np.flatnonzero(matrix.any(axis=1))
    used = used if len(used) else np.zeros(1, int)  # a layer cannot be empty
    weights[-1] = weights[-1][:, used]
    biases[-1] = biases[-1][used]
    return AcPredictor(
        grid,
        Network(weights, biases, "mw", "mw"),
        (*assumptions_of(network, tie), *_notes(tie, loads)),
        loads=loads,
        unseen=inputs.unseen,
        ending=Tail(curved[used], matrix[used], offset),
    )


def bind_to(network: Network, grid: Grid) -> Predictor:
    """Tie a network to the grid's own model."""
    return {DC: bind, AC: bind_ac}[grid.physics](network, grid)
