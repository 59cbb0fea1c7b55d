"""The AC-OPF as a lesson. The room under each limit is exact at a label, and an error's effect on
it is that of a tangent. So a small error of voltage counts by the reactive power that it moves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from opfcert.learning.hard_loads import chosen_climbs, kink_loads, neuron_loads, pushed_loads
from opfcert.learning.lesson import Known, Lesson
from opfcert.learning.tuning import AC_LESSON
from opfcert.networks.ac_attack import SEARCHING, attack_sides
from opfcert.networks.network import Network, Scale
from opfcert.networks.setpoints import PLAUSIBLE, bind_ac
from opfcert.power.ac import newton
from opfcert.power.ac.equations import Equations
from opfcert.power.ac.limits import WEIGHTS, all_sides, dispatch_rows
from opfcert.power.ac.loads import Loads
from opfcert.power.ac.opf import Starts, optimal_setpoints
from opfcert.power.dc.samples import Dataset, OwnData
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.power.moved_limits import with_finite_limits

METRICS = tuple(WEIGHTS)


class AcLesson(Lesson):
    repeats = AC_LESSON.repeats

    def __init__(self, grid: Grid, domain: Domain, samples: int, jobs: int = 1):
        """If `domain` has more variables than the active loads, the reactive ones are free."""
        active = slice(grid.n_load)
        self.grid = with_finite_limits(grid, domain.lower[active], domain.upper[active])
        self.domain = domain
        self.loads = Loads(grid, independent=len(domain.lower) > grid.n_load)
        self.equations = Equations(grid)
        self._samples = samples
        self.jobs = jobs
        self.sides = all_sides(self.equations)
        self.data = self.dataset(domain)
        circuit = self.equations.circuit
        held = self.equations.held
        grid = self.grid
        movable = (grid.gen_range > 0) & (np.arange(grid.n_gen) != grid.slack)
        low, high = np.clip([circuit.voltage_min[held], circuit.voltage_max[held]], *PLAUSIBLE)
        self.taught = np.append(movable, np.ones(len(held), bool))
        self.outputs = Scale(grid.gen_min[movable], grid.gen_range[movable]).joined(
            Scale(low, high - low)
        )
        self.typical_mw = (
            float(grid.gen_range.sum() / max(np.count_nonzero(grid.gen_range), 1)) or 1.0
        )
        load_mw, label = self.data.load_mw[:1], self.data.dispatch[:1]
        self.usual_sample = load_mw[0], label[0]
        self.usual_flow = newton.solve(self.equations, self._given(label, load_mw)).at(0)
        self.reserves_mw = np.zeros(len(self.sides.limit))
        self.emphasis = np.hstack([np.eye(len(self.outputs.offset)), self.further_errors])

    def dataset(self, domain: Domain) -> Dataset:
        loads = domain.sample(self._samples, np.random.default_rng(0))
        return Dataset.of(loads, self.optimum(loads), 0)

    def network(
        self, layers: Sequence[Sequence[np.ndarray]], inputs: Scale, outputs: Scale
    ) -> Network:
        grid = self.grid
        firsts = np.unique(grid.gen_bus, return_index=True)[1]
        return replace(
            super().network(layers, inputs, outputs),
            output_generators="movable-others",
            voltage_outputs=tuple(grid.listing.gen_rows[gen] for gen in firsts),
            input_buses=grid.load_bus_numbers if grid.listing.listed_loads else "loads",
        )

    def loads_of(self, own: OwnData) -> np.ndarray:
        if self.loads.independent:
            return self.loads.joined(own.load_mw, own.load_mvar)
        return own.load_mw

    def all_loads(self, load_mw: np.ndarray) -> np.ndarray:
        return np.hstack(self.loads.split(self.loads.completed(load_mw)))

    def _given(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return np.hstack([self.all_loads(load_mw), labels])

    def _power_flows(self, labels: np.ndarray, load_mw: np.ndarray) -> newton.Solution:
        return newton.solve_near(self.equations, self._given(labels, load_mw), self.usual_flow)

    def extra_cost(self, solution: newton.Solution, labels: np.ndarray) -> np.ndarray:
        """What each solution costs more than its label, in % of the label's cost."""
        best = self.grid.costs.total(labels[:, : self.grid.n_gen])
        made = self.grid.costs.total(solution.values @ dispatch_rows(self.equations).T)
        return 100 * (made - best) / np.where(best != 0, np.abs(best), 1.0)

    def evaluate(self, network: Network, domain: Domain, data: Dataset) -> dict[str, Any]:
        """Samples at which the network's power flow is not found are counted, and left out."""
        predicted = self.predicted(network, data.load_mw)
        solution = self._power_flows(predicted, data.load_mw)
        excess = self.sides.excess(solution.values)
        factor = self.outputs.factor
        values = {
            metric: excess[:, self.sides.metric == metric].max(axis=1, initial=0.0) / weight
            for metric, weight in WEIGHTS.items()
        }
        values["extra_cost"] = self.extra_cost(solution, data.dispatch)
        errors = np.abs(predicted - data.dispatch)[:, self.taught] / np.where(
            factor > 0, factor, np.inf
        )
        values["mae"] = 100 * errors.mean(axis=1)
        found = solution.found
        tested = found & (np.arange(len(found)) >= data.test.start)
        return {
            "test_mean": {
                name: float(each[tested].sum() / max(tested.sum(), 1))
                for name, each in values.items()
            },
            "dataset_worst": {
                name: float(each[found].max(initial=0.0)) for name, each in values.items()
            },
            "unsolved_samples": int((~found).sum()),
        }

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The slopes of each limit's excess on the given values, at the sample where it has least
        room."""
        some = slice(AC_LESSON.samples_for_slopes)
        solution = self._power_flows(self.data.dispatch[some], self.data.load_mw[some])
        excess = np.nan_to_num(self.sides.excess(solution.values), nan=-np.inf)
        tightest = solution.at(excess.argmax(axis=0))
        return newton.slopes_on_given(self.equations, tightest, self.sides.slopes(tightest.values))

    @cached_property
    def effects(self) -> np.ndarray:
        return (self._slopes[:, 2 * self.grid.n_load :][:, self.taught] * self.outputs.factor).T

    def errors_in(self, reactive_units: np.ndarray) -> np.ndarray:
        """Outputs × the slack's MW, and the Mvar at each held bus that has limits on it."""
        sides = self.sides
        upper = ~sides.second
        slack = upper & (sides.metric == "gen") & (sides.element == self.grid.slack)
        reactive = upper & (sides.metric == "reactive")
        of_reactive = self.effects[:, reactive] / reactive_units[sides.element[reactive]]
        return np.hstack([self.effects[:, slack] / self.typical_mw, of_reactive])

    @cached_property
    def further_errors(self) -> np.ndarray:
        return self.errors_in(np.full(len(self.equations.held), self.typical_mw))

    def optimum(
        self, load_mw: np.ndarray, reserves: np.ndarray | None = None, starts: Starts | None = None
    ) -> np.ndarray:
        mw, mvar = np.split(self.all_loads(load_mw), 2, axis=1)
        return optimal_setpoints(self.equations, mw, reserves, self.jobs, starts, mvar)

    def predicted(self, network: Network, load_mw: np.ndarray) -> np.ndarray:
        predictor = bind_ac(network, self.grid)
        return predictor.given(predictor.loads.completed(load_mw))[:, 2 * self.grid.n_load :]

    def filled(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        return np.nan_to_num(labels)

    def room(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """Where there is no power flow, nothing is known, and so nothing counts as broken."""
        room = np.full((len(labels), len(self.sides.limit)), AC_LESSON.ample_room)
        known = labels[:, -1] > 0
        if known.any():
            room[known] = -self.sides.excess(
                self._power_flows(labels[known], load_mw[known]).values
            )
        return np.nan_to_num(room, nan=AC_LESSON.ample_room)

    @cached_property
    def near(self) -> np.ndarray:
        """The limits that some label comes near."""
        room = self.room(self.data.dispatch, self.data.load_mw).min(axis=0)
        return room < AC_LESSON.near_share * self.typical_mw

    @cached_property
    def _axes(self) -> np.ndarray:
        """How the loads move each of those."""
        each = self.all_loads(np.eye(len(self.domain.lower)))
        axes = self._slopes[self.near, : 2 * self.grid.n_load] @ each.T
        return axes[np.abs(axes).max(axis=1) > 1e-6]

    def hard_loads(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return pushed_loads(self._axes, self.domain, count // 2, rng)

    def rare_loads(self, network: Network, count: int, rng: np.random.Generator) -> np.ndarray:
        core = bind_ac(network, self.grid).core
        core = replace(core, weights=[core.weights[0][: len(self.domain.lower)], *core.weights[1:]])
        kinks = kink_loads(core, self.domain, int(AC_LESSON.kink_share * count), rng)
        return np.vstack([kinks, neuron_loads(core, self.domain, count - len(kinks), rng)])

    def peaks(
        self, network: Network, domain: Domain, load_mw: np.ndarray, aims: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each load, climb one limit. Returns the loads that are reached, and the excess."""
        predictor = bind_ac(network, self.grid)
        domain = domain if self.loads.independent else predictor.loads.domain(domain)
        starts = domain.pull_inside(predictor.loads.completed(load_mw))
        sides = self.sides.only(aims)
        solve = partial(predictor.power_flows, shortest=AC_LESSON.shortest_stride)
        found, excess = attack_sides(predictor, domain, starts, sides, SEARCHING, power_flow=solve)
        return found[:, : load_mw.shape[1]], excess

    def witnesses(
        self, network: Network, known: Known, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        loads = np.vstack([known[0], self.rare_loads(network, len(known[0]), rng)])
        scores = self.reserves_mw - self.room(self.predicted(network, loads), loads)
        scores[:, self.passed_over] = -np.inf
        starts, aims = chosen_climbs(scores, count * AC_LESSON.climbs_per_witness, rng)
        found, excess = self.peaks(network, self.domain, loads[starts], aims)
        groups = np.argsort(aims).reshape(count, -1)
        return found[groups[np.arange(count), excess[groups].argmax(axis=1)]]

    @cached_property
    def passed_over(self) -> np.ndarray:
        """The limits that no output can move."""
        return np.abs(self.effects).max(axis=0) < 1e-9
