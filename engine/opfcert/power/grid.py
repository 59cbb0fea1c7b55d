"""A power grid in the DC approximation (Section II-A). Power is in MW, angles in radians.

For the AC model it has a `circuit` too.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfcert.digest import digest
from opfcert.errors import InputError
from opfcert.power.ac.circuit import Circuit
from opfcert.power.curves import Curves
from opfcert.tolerances import TIE

_SLACK_NOTE = "The slack of (12) is"


def is_fixed(least_mw: np.ndarray | float, most_mw: np.ndarray) -> np.ndarray:
    """Whether a generator's limits differ by no more than rounding noise."""
    return np.isclose(most_mw, least_mw, rtol=1e-9, atol=1.001e-6)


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
    gen_rows: tuple[int, ...] = ()  # each generator's row in the case's table, from 1
    conventions: str = "as written"
    slack_stated: bool = False  # by the user, and not by a convention
    assumptions: tuple[str, ...] = ()
    cost_problem: str = ""  # why the case's costs cannot be used, if they cannot
    curves: Curves | None = None  # the costs, unless they are linear
    all_buses: tuple[int, ...] = ()  # the numbers in the case's table, with any that are left out
    model: str = "dc"  # what `susceptance` and `shift` follow
    line_rows: tuple[int, ...] = ()  # as `gen_rows`
    later_ratings: Mapping[str, np.ndarray] = field(default_factory=dict)  # RATE_B and RATE_C
    listed_loads: tuple[int, ...] = ()  # the case's own list of buses, if it differs from ours
    lumped_loads: int = 0  # the length of that list, if some entry is not its bus's whole load
    gen_table: tuple[int, ...] = ()  # the row of each generator that the file lists, or else 0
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
        """In MW, and exactly 0 for a fixed generator."""
        return np.where(is_fixed(self.gen_min, self.gen_max), 0.0, self.gen_max - self.gen_min)

    @property
    def load_bus_numbers(self) -> list[int]:
        return self.bus_number[self.load_bus].tolist()

    @property
    def load_mvar(self) -> np.ndarray:
        assert self.circuit is not None
        return self.circuit.demand_mvar[self.load_bus]

    def usual_mvar(self, load_mw: np.ndarray) -> np.ndarray:
        """At the case's power factors. A load with no active part follows all the others."""
        loaded, sizes = self.load_mw != 0, np.abs(self.load_mw)
        shares = load_mw / np.where(loaded, self.load_mw, 1.0)
        return self.load_mvar * np.where(loaded, shares, (shares @ sizes / sizes.sum())[..., None])

    @cached_property
    def fingerprint(self) -> str:
        """Changes with every number of the model but `curves`, and with nothing else."""
        values = [getattr(self, part.name) for part in fields(self)]
        values += vars(self.circuit).values() if self.circuit else ()
        arrays = [value for value in values if isinstance(value, np.ndarray)]
        return digest(self.base_mva, self.slack, *arrays)

    @property
    def opf_fingerprint(self) -> str:
        """Changes with all that decides the optimal dispatch."""
        curves = self.curves
        return self.fingerprint if curves is None else digest(self.fingerprint, curves.fingerprint)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Lines × buses: +1 where a line starts and -1 where it ends."""
        eye = sparse.eye_array(self.n_bus, format="csr")
        return eye[self.line_from] - eye[self.line_to]

    @cached_property
    def b_line(self) -> sparse.csr_array:
        return sparse.diags_array(self.susceptance) @ self.incidence

    @cached_property
    def b_bus(self) -> sparse.csr_array:
        return (self.incidence.T @ self.b_line).tocsr()

    @cached_property
    def opf_rows(self) -> sparse.csc_array:
        """Rows (2), then (3). The columns are p_g, then θ·baseMVA, which scales the rows well."""
        balance = [self.at_buses(self.gen_bus), -self.b_bus / self.base_mva]
        return sparse.block_array([balance, [None, self.b_line / self.base_mva]], format="csc")

    @property
    def shift_flow(self) -> np.ndarray:
        """The flow that phase shifters drive when all angles are equal."""
        return -self.susceptance * self.shift

    @property
    def fixed_demand(self) -> np.ndarray:
        """What each bus draws whatever the loads: its shunt, and the pull of phase shifters."""
        return self.shunt_mw + self.incidence.T @ self.shift_flow

    def at_buses(self, buses: np.ndarray) -> sparse.csc_array:
        """The matrix that places one quantity at each of these buses: M_g or M_d."""
        entries = np.ones(len(buses)), buses, np.arange(len(buses) + 1)
        return sparse.csc_array(entries, shape=(self.n_bus, len(buses)))

    def _angle_solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """B̃_bus⁻¹ of (23), for columns of injections. The slack's bus absorbs the balance."""
        others = np.arange(self.n_bus) != self.gen_bus[self.slack]
        if not others.any():
            return np.zeros_like
        try:
            factors = splu(self.b_bus[others][:, others].tocsc())
        except RuntimeError as error:
            raise InputError(f"{self.name}: the reactances cancel, so flows are open") from error

        def solve(injections: np.ndarray) -> np.ndarray:
            angles = np.zeros(injections.shape)
            angles[others] = factors.solve(injections[others])
            return angles

        return solve

    def flows_of(self, injections: sparse.csc_array) -> np.ndarray:
        flows, angles_of = np.zeros((self.n_line, injections.shape[1])), self._angle_solver()
        for start in range(0, flows.shape[1], 512):  # in blocks, to bound the memory
            block = slice(start, start + 512)
            flows[:, block] = self.b_line @ angles_of(injections[:, block].toarray())
        flows[np.abs(flows) < 1e-13] = 0.0  # rounding noise would make radial lines look dense
        return flows

    def angles(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        made = dispatch @ self.at_buses(self.gen_bus).T - load_mw @ self.at_buses(self.load_bus).T
        return self._angle_solver()((made - self.fixed_demand).T).T

    @cached_property
    def ptdf_gen(self) -> np.ndarray:
        """Lines × generators: the flow that one more MW of each generator causes."""
        return self.flows_of(self.at_buses(self.gen_bus))

    @cached_property
    def ptdf_load(self) -> np.ndarray:
        """Lines × loads: the flow that one MW *less* of each load causes."""
        return self.flows_of(self.at_buses(self.load_bus))

    @cached_property
    def idle_flow(self) -> np.ndarray:
        """The flows with no load and no generation, due to shunts and phase shifters."""
        return self.shift_flow - self.flows_of(sparse.csc_array(self.fixed_demand[:, None]))[:, 0]

    def flows(self, dispatch: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return dispatch @ self.ptdf_gen.T - load_mw @ self.ptdf_load.T + self.idle_flow

    def demand(self, load_mw: np.ndarray) -> np.ndarray:
        """What the generators must supply in all."""
        return load_mw.sum(axis=-1) + self.shunt_mw.sum()

    def require_costs(self) -> None:
        if self.cost_problem:
            raise InputError(f"{self.name}: {self.cost_problem}")

    @property
    def tie_price(self) -> float:
        """In $/MWh: prices that differ by no more are the same; see `tolerances.py`."""
        if self.curves is None:
            return TIE * float(np.abs(self.cost).max())
        return self.curves.tie_price

    def marginal_cost(self, dispatch: np.ndarray) -> np.ndarray:
        """Each generator's cost of one more MW, in $/MWh."""
        if self.curves is None:
            return np.broadcast_to(self.cost, dispatch.shape)
        return self.curves.marginal(dispatch)

    def extra_cost(self, dispatch: np.ndarray, optimal: np.ndarray) -> np.ndarray:
        """What one dispatch costs more than another, in $/h."""
        if self.curves is None:
            return (dispatch - optimal) @ self.cost
        return (self.curves.each(dispatch) - self.curves.each(optimal)).sum(axis=-1)

    @property
    def boundable(self) -> bool:
        """False if one generator can make any amount of power and another can take it."""
        rising, falling = np.isinf(self.gen_max), np.isinf(self.gen_min)
        return not (rising.any() and falling.any() and (rising | falling).sum() > 1)

    def bounded(self, lower_mw: np.ndarray, upper_mw: np.ndarray) -> "Grid":
        """With each infinite generator limit moved in to a finite one, which the balance keeps a
        feasible dispatch from reaching at any load between these two."""
        if np.isfinite(self.gen_range).all():
            return self
        if not self.boundable:
            raise InputError(
                f"{self.name}: one generator has no upper limit and another no lower limit, so the "
                "dispatch has no bound; give one of them a limit, or use --metrics gen,line"
            )
        least, most = self.gen_min.copy(), self.gen_max.copy()
        room = 1.0 + 0.01 * float(np.abs([lower_mw, upper_mw]).max(axis=0).sum())
        for gen in np.flatnonzero(np.isinf(most)):
            implied = self.demand(upper_mw) - np.delete(self.gen_min, gen).sum()
            most[gen] = max(implied, self.gen_min[gen]) + room
        for gen in np.flatnonzero(np.isinf(least)):
            implied = self.demand(lower_mw) - np.delete(self.gen_max, gen).sum()
            least[gen] = min(implied, self.gen_max[gen]) - room
        return replace(self, gen_min=least, gen_max=most)

    def gen_in_row(self, row: int) -> int:
        """The place among our generators of the one in this row of the case's table."""
        if row not in self.gen_rows:
            raise InputError(
                f"row {row} of the gen table of {self.name} does not exist, or its generator is "
                "left out; rows count from 1"
            )
        return self.gen_rows.index(row)

    def slack_note(self, reason: str) -> str:
        return f"{_SLACK_NOTE} the {self.gen_name(self.slack)}, because {reason}."

    def in_version(self, conventions: str) -> "Grid":
        """The version of a short name under these conventions, with our loads and stated slack."""
        fitting = (
            v for v in self.versions if (v.model, v.conventions) == (self.model, conventions)
        )
        version = next(fitting, self)
        if version.conventions == self.conventions:
            return replace(self, versions=())
        version = version.with_loads_at(self.load_bus_numbers)
        return version.with_slack(self.gen_rows[self.slack]) if self.slack_stated else version

    def with_slack(self, row: int, reason: str = "") -> "Grid":
        grid = replace(self, slack=self.gen_in_row(row), slack_stated=True)
        note = grid.slack_note(reason or f"row {row} was asked for")
        notes = (note if text.startswith(_SLACK_NOTE) else text for text in self.assumptions)
        return replace(grid, assumptions=tuple(notes))

    def with_loads_at(self, buses: Iterable[int]) -> "Grid":
        """With a load of 0 MW at each of these buses that has none, so that it can vary."""
        places = {bus: k for k, bus in enumerate(self.bus_number.tolist())}
        loaded = set(self.load_bus_numbers)
        if not (new := [bus for bus in dict.fromkeys(buses) if bus not in loaded]):
            return self
        for bus in (bus for bus in new if bus not in places):
            raise InputError(f"{self.name} has no bus {bus:g} in service")
        order = np.argsort(load_bus := np.append(self.load_bus, [places[bus] for bus in new]))
        return replace(
            self,
            load_bus=load_bus[order],
            load_mw=np.append(self.load_mw, np.zeros(len(new)))[order],
            listed_loads=self.listed_loads or tuple(self.load_bus_numbers),
        )

    def loosened(self, mw: float) -> "Grid":
        """With this much more room under each limit that the DC-OPF can move against."""
        room = mw * (self.gen_range > 0)
        return replace(
            self,
            gen_min=self.gen_min - room,
            gen_max=self.gen_max + room,
            flow_min=self.flow_min - mw,
            flow_max=self.flow_max + mw,
        )

    def gen_name(self, gen: int) -> str:
        twins = self.gen_bus == self.gen_bus[gen]
        rank = f" {twins[: gen + 1].sum()}" if twins.sum() > 1 else ""
        return f"generator{rank} at bus {self.bus_number[self.gen_bus[gen]]}"

    def line_name(self, line: int) -> str:
        start, end = self.line_from[line], self.line_to[line]
        twins = (self.line_from == start) & (self.line_to == end)
        rank = f" {twins[: line + 1].sum()}" if twins.sum() > 1 else ""
        return f"line{rank} from bus {self.bus_number[start]} to bus {self.bus_number[end]}"
