"""A power grid in the DC approximation (Section II-A). Power is in MW, angles in radians.

For the AC model it has a `circuit` too.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.power.ac.circuit import Circuit
from opfcert.power.curves import Curves, LinearCosts
from opfcert.power.listing import Listing
from opfcert.power.matrices import Matrices
from opfcert.power.physics import PHYSICS, Physics
from opfcert.tolerances import FIXED_MW, FIXED_SHARE

# Certificates store a digest of these arrays, in this order. So the list must never change.
FINGERPRINTED = (
    "bus_number",
    "shunt_mw",
    "load_bus",
    "load_mw",
    "gen_bus",
    "gen_min",
    "gen_max",
    "cost",
    "line_from",
    "line_to",
    "susceptance",
    "shift",
    "rating",
    "flow_min",
    "flow_max",
)
_SLACK_NOTE = "The slack of (12) is"


def is_fixed(least_mw: np.ndarray | float, most_mw: np.ndarray) -> np.ndarray:
    """Whether a generator's limits differ by no more than rounding noise."""
    return np.isclose(most_mw, least_mw, rtol=FIXED_SHARE, atol=FIXED_MW)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Buses, generators, loads and lines, each in the order of the case file.

    `gen_bus`, `load_bus`, `line_from` and `line_to` are positions in `bus_number`.
    """

    name: str
    base_mva: float
    bus_number: np.ndarray
    shunt_mw: np.ndarray  # constant demand at each bus
    load_bus: np.ndarray
    load_mw: np.ndarray  # p_d^max
    gen_bus: np.ndarray
    gen_min: np.ndarray
    gen_max: np.ndarray  # inf for no limit
    cost: np.ndarray  # c, in $/MWh; with `curves`, only the linear terms
    slack: int  # the generator that (12) sets
    line_from: np.ndarray
    line_to: np.ndarray
    susceptance: np.ndarray  # MW/rad
    shift: np.ndarray
    rating: np.ndarray  # p_line^max; inf for no limit
    flow_min: np.ndarray  # what the DC-OPF allows: the rating and the angle limits together
    flow_max: np.ndarray
    angle_limits: np.ndarray  # on θ_from - θ_to: a row of lower ones, and a row of upper ones
    listing: Listing
    conventions: str = "as written"
    slack_stated: bool = False  # by the user, and not by a convention
    assumptions: tuple[str, ...] = ()
    cost_problem: str = ""  # why the case's costs cannot be used, if they cannot
    curves: Curves | None = None  # the costs, unless they are linear
    model: str = "dc"  # what `susceptance` and `shift` follow
    later_ratings: Mapping[str, np.ndarray] = field(default_factory=dict)  # RATE_B and RATE_C
    circuit: Circuit | None = None
    # For a short name such as case39, until a network or the user has said which grid is meant:
    versions: tuple["Grid", ...] = ()

    def __repr__(self) -> str:
        return (
            f"Grid({self.name}: {self.n_bus} buses, {self.n_line} lines, "
            f"{self.n_gen} generators, {self.n_load} loads)"
        )

    @property
    def n_bus(self) -> int:
        return len(self.bus_number)

    @property
    def n_line(self) -> int:
        return len(self.line_from)

    @property
    def n_gen(self) -> int:
        return len(self.gen_bus)

    @property
    def n_load(self) -> int:
        return len(self.load_bus)

    @cached_property
    def gen_range(self) -> np.ndarray:
        """Each generator's range in MW. It is exactly 0 for a fixed generator."""
        return np.where(is_fixed(self.gen_min, self.gen_max), 0.0, self.gen_max - self.gen_min)

    @property
    def load_bus_numbers(self) -> list[int]:
        return self.bus_number[self.load_bus].tolist()

    @property
    def held_buses(self) -> list[int]:
        """The numbers of the buses that have a generator, in the order of the case."""
        return self.bus_number[np.unique(self.gen_bus)].tolist()

    @property
    def load_mvar(self) -> np.ndarray:
        """The reactive part of each load. The DC model has none."""
        if self.circuit is None:
            return np.zeros(self.n_load)
        return self.circuit.demand_mvar[self.load_bus]

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.model]

    @cached_property
    def costs(self) -> Curves | LinearCosts:
        return self.curves or LinearCosts(self.cost)

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of `base_mva`, `slack`, and the arrays that are listed for it."""
        arrays = [getattr(self, name) for name in FINGERPRINTED]
        arrays += self.circuit.fingerprinted(self.angle_limits) if self.circuit else []
        return digest(self.base_mva, self.slack, *arrays)

    @property
    def opf_fingerprint(self) -> str:
        """A digest of all that decides the optimal dispatch, so of any curved costs too."""
        curves = self.curves
        return self.fingerprint if curves is None else digest(self.fingerprint, curves.fingerprint)

    @cached_property
    def ptdf_gen(self) -> np.ndarray:
        """Lines × generators: the flow that one more MW of each generator causes."""
        return self.matrices.flows_of(self.matrices.at_buses(self.gen_bus))

    @cached_property
    def ptdf_load(self) -> np.ndarray:
        """Lines × loads: the flow that one MW *less* of each load causes."""
        return self.matrices.flows_of(self.matrices.at_buses(self.load_bus))

    @cached_property
    def idle_flow(self) -> np.ndarray:
        """The flows with no load and no generation, due to shunts and phase shifters."""
        drawn = sparse.csc_array(self.matrices.fixed_demand[:, None])
        return self.matrices.shift_flow - self.matrices.flows_of(drawn)[:, 0]

    def flows(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """Each load takes one solve, and so does each column of the PTDFs. The fewer decide."""
        count = np.broadcast_shapes(np.shape(dispatch)[:-1], np.shape(load_mw)[:-1])
        if len(count) > 1 or sum(count) > self.n_gen + self.n_load:
            return dispatch @ self.ptdf_gen.T - load_mw @ self.ptdf_load.T + self.idle_flow
        matrices = self.matrices
        return (matrices.b_line @ matrices.angles(dispatch, load_mw).T).T + matrices.shift_flow

    def demand(self, load_mw: np.ndarray) -> np.ndarray:
        """What the generators must supply in all."""
        return load_mw.sum(axis=-1) + self.shunt_mw.sum()

    def require_costs(self) -> None:
        if self.cost_problem:
            raise InputError(f"{self.name}: {self.cost_problem}")

    @property
    def slack_row(self) -> int:
        """The slack's row in the case's table of generators, counted from 1."""
        return self.listing.gen_rows[self.slack]

    def slack_note(self, reason: str) -> str:
        return f"{_SLACK_NOTE} the {self.gen_name(self.slack)}, because {reason}."

    def in_version(self, conventions: str) -> "Grid":
        """The version of a short name under these conventions, with our loads and stated slack."""
        wanted = self.model, conventions
        version = next((v for v in self.versions if (v.model, v.conventions) == wanted), self)
        if version.conventions == self.conventions:
            return replace(self, versions=())
        version = version.with_loads_at(self.load_bus_numbers)
        return version.with_slack(self.slack_row) if self.slack_stated else version

    def with_slack(self, row: int, reason: str = "") -> "Grid":
        if row not in self.listing.gen_rows:
            raise InputError(
                f"row {row} of the gen table of {self.name} does not exist, or its generator is "
                "left out; rows count from 1"
            )
        grid = replace(self, slack=self.listing.gen_rows.index(row), slack_stated=True)
        note = grid.slack_note(reason or f"row {row} was asked for")
        notes = (note if text.startswith(_SLACK_NOTE) else text for text in self.assumptions)
        return replace(grid, assumptions=tuple(notes))

    def with_loads_at(self, buses: Iterable[int]) -> "Grid":
        """With a load of 0 MW at each of these buses that has none, so that it can vary."""
        places = {bus: k for k, bus in enumerate(self.bus_number.tolist())}
        loaded = set(self.load_bus_numbers)
        new = [bus for bus in dict.fromkeys(buses) if bus not in loaded]
        if not new:
            return self
        unknown = [bus for bus in new if bus not in places]
        if unknown:
            raise InputError(f"{self.name} has no bus {unknown[0]:g} in service")
        load_bus = np.append(self.load_bus, [places[bus] for bus in new])
        load_mw = np.append(self.load_mw, np.zeros(len(new)))
        order = np.argsort(load_bus)
        listed_loads = self.listing.listed_loads or tuple(self.load_bus_numbers)
        listing = replace(self.listing, listed_loads=listed_loads)
        return replace(self, load_bus=load_bus[order], load_mw=load_mw[order], listing=listing)

    def gen_name(self, gen: int) -> str:
        twins = self.gen_bus == self.gen_bus[gen]
        rank = f" {twins[: gen + 1].sum()}" if twins.sum() > 1 else ""
        return f"generator{rank} at bus {self.bus_number[self.gen_bus[gen]]}"

    def line_name(self, line: int) -> str:
        start, end = self.line_from[line], self.line_to[line]
        twins = (self.line_from == start) & (self.line_to == end)
        rank = f" {twins[: line + 1].sum()}" if twins.sum() > 1 else ""
        return f"line{rank} from bus {self.bus_number[start]} to bus {self.bus_number[end]}"
