"""Check a proof of how wrong a neural network for the DC optimal power flow can ever be.

The exit status is 0 if the statement holds, 1 if the file does not prove it, and 2 if the file is
no proof. SPEC.md explains the statement, the file, and why each rule is valid.
"""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

CLAIMS = {  # opt is proven last, because its facts hold only at loads with a feasible dispatch
    "gen": "no generator lies more than {} MW beyond a limit",
    "line": "no line carries more than {} MW above its rating",
    "balance": "the network's own outputs miss the demand by at most {} MW",
    "outage": "after any of those losses, no line carries more than {} MW above its rating",
    "opt": "its dispatch costs at most {} % of that more than any feasible dispatch",
}
LEAF = -1
UNDERFLOW = 1e-290  # far more than all products of one operation can lose near 0
FLAT = 1e-9  # a smaller share of the largest curvature gets no square


class Unproven(Exception):
    """The file does not prove its statement. Any other exception means that it is no proof."""


def require(holds: Any, reason: str, error: type[Exception] = ValueError) -> None:
    if not np.all(holds):
        raise error(reason)


def rounding(terms: int) -> float:
    """Twice the relative error that a sum of so many products can have, and a little more."""
    return (terms + 8) * 2.0**-52


class Forms:
    """Functions of variables y, each of which lies between -1 and 1.

    Function k differs from rows[k]·(1, y) by at most errors[k]. Each operation keeps that true.
    """

    __array_ufunc__ = None  # so that NumPy leaves `matrix @ forms` to this class

    def __init__(self, rows: Array, errors: Array | None = None):
        self.rows = rows
        self.errors = np.zeros(len(rows)) if errors is None else errors
        self.width = rows.shape[1]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def sizes(self) -> Array:
        return np.abs(self.rows).sum(axis=1) + self.errors

    def errors_in_sum(self, terms: int) -> Array:
        return self.errors + rounding(terms) * self.sizes

    def most(self) -> Array:
        """An upper bound on each function."""
        reach = np.abs(self.rows[:, 1:]).sum(axis=1)
        return self.rows[:, 0] + reach + self.errors_in_sum(self.width)

    def widened(self, width: int) -> Array:
        """The rows, with a 0 for each variable that came later."""
        if width <= self.width:
            return self.rows
        return np.hstack([self.rows, np.zeros((len(self), width - self.width))])

    def __getitem__(self, chosen: Any) -> "Forms":
        return Forms(self.rows[chosen], self.errors[chosen])

    def __neg__(self) -> "Forms":
        return Forms(-self.rows, self.errors)

    def __add__(self, other: "Forms | Array") -> "Forms":
        other = other if isinstance(other, Forms) else constants(other)
        rows = self.widened(other.width) + other.widened(self.width)
        return Forms(rows, self.errors_in_sum(1) + other.errors_in_sum(1))

    def __sub__(self, other: "Forms | Array") -> "Forms":
        return self + -other

    def __mul__(self, factors: Array) -> "Forms":
        errors = np.abs(factors) * self.errors_in_sum(1)
        return Forms(factors[:, None] * self.rows, errors + UNDERFLOW)

    def __rmatmul__(self, matrix: Array) -> "Forms":
        errors = np.abs(matrix) @ self.errors_in_sum(len(self))
        return Forms(matrix @ self.rows, errors + UNDERFLOW)


def constants(values: Any) -> Forms:
    return Forms(np.array(values, dtype=float).reshape(-1, 1))


def stacked(*parts: Forms) -> Forms:
    width = max(part.width for part in parts)
    rows = np.vstack([part.widened(width) for part in parts])
    return Forms(rows, np.concatenate([part.errors for part in parts]))


def most_of_products(left: Forms, right: Forms) -> float:
    """An upper bound on the sum of left[k] × right[k]. No product of variables is above 1."""
    total = left.rows.T @ right.rows
    total = (total + total.T) / 2
    constant = total[0, 0]
    total[0, 0] = 0.0
    error = left.errors_in_sum(len(left) + 2 * left.width) @ right.sizes
    error += left.sizes @ right.errors + UNDERFLOW
    return float(constant + np.abs(total).sum(axis=1).sum() + error)


def completion(total: Array, zeros: Array) -> tuple[Forms, Forms]:
    """Forms to multiply the zeros by, and forms to square, that make a quadratic nearly constant.

    Any result is valid, so nothing here has to be right.
    """
    total = (total + total.T) / 2
    identity = np.eye(len(total))
    back = np.zeros(zeros.T.shape)
    back[1:] = np.linalg.pinv(zeros[:, 1:], FLAT)
    onto = identity - back @ zeros
    on_zeros = -back.T @ total @ (identity + onto)
    total = onto.T @ total @ onto
    curvatures, ways = np.linalg.eigh(-total[1:, 1:])
    curved = curvatures > FLAT * curvatures.max(initial=0.0)
    roots = np.sqrt(curvatures[curved])
    ways = ways[:, curved].T
    squares = np.column_stack([-ways @ total[1:, 0] / roots, ways * roots[:, None]])
    return Forms(on_zeros), Forms(squares)


class Leaf(NamedTuple):
    """Multipliers for some facts, and for the products of the facts `factors` with each other."""

    facts: Array
    multipliers: Array
    factors: Array | None = None
    products: Array | None = None


class Knowledge:
    """What is proven on one part of the domain. Each of the `facts` is at least 0 there."""

    def __init__(self) -> None:
        self.facts = constants([])
        self.ends = np.zeros((2, 0), int)  # for each variable, the facts of its two ends
        self.sides = np.zeros((0, 2), int)  # for each unstable ReLU, two facts of which one is 0
        self.layers: list[tuple[Array, Array, Array]] = []  # the ReLUs' columns, roofs and floors
        self.hulls: list[tuple[float, Forms, Array]] = []  # the squares sum to at most the number

    def learn(self, forms: Forms) -> Array:
        """Add facts, and return their numbers."""
        self.facts = stacked(self.facts, forms)
        return np.arange(len(self.facts) - len(forms), len(self.facts))

    def variables(self, low: Array, high: Array) -> Forms:
        """A new variable for each quantity that lies between these ends."""
        radius = (high - low) / 2 + rounding(1) * (np.abs(low) + np.abs(high)) + UNDERFLOW
        middle = constants((low + high) / 2).widened(self.facts.width)
        new = Forms(np.hstack([middle, np.diag(radius)]))
        self.ends = np.hstack([self.ends, [self.learn(new - low), self.learn(-new + high)]])
        return new

    def relus(self, inputs: Forms, low: Array, high: Array, partners: Array) -> Forms:
        """The outputs of one layer, whose inputs are proven to lie between these ends."""
        own = partners == np.arange(len(inputs))
        unstable = own & (low < 0) & (high > 0)
        passed = inputs * (own & (low >= 0)).astype(float)
        low, high = low[unstable], high[unstable]
        columns = self.facts.width + np.arange(len(low))
        z = self.variables(np.zeros(len(low)), high)
        above_zero = self.ends[0, columns - 1]
        s = z - inputs[unstable]
        above_input = self.learn(s)
        roofs = self.learn(s * (1 / low) - z * (1 / high) + np.ones(len(low)))
        self.sides = np.vstack([self.sides, np.column_stack([above_zero, above_input])])
        self.layers.append((columns, roofs, np.where(high > -low, above_input, above_zero)))
        outputs = passed + np.eye(len(inputs))[:, unstable] @ z
        return outputs[partners] + inputs * (~own).astype(float)

    def quick_bounds(self, goals: Forms) -> Array:
        """An upper bound on each goal, for which the file gives no steps."""
        goals = Forms(goals.widened(self.facts.width), goals.errors)
        bounds = goals.most()
        for room, squares, inverse in self.hulls:
            shares = goals.rows[:, 1 : squares.width] @ inverse
            reach = np.sqrt(np.maximum(room, 0.0)) * np.sqrt((shares**2).sum(axis=1) + UNDERFLOW)
            rest = goals - shares @ squares
            bounds = np.minimum(bounds, rest.most() + reach * (1 + rounding(len(squares))))
        for columns, roofs, floors in reversed(self.layers):
            for facts in (roofs, floors):
                cancelling = -goals.rows[:, columns] / self.facts.rows[facts, columns]
                goals = goals + np.maximum(cancelling, 0.0) @ self.facts[facts]
            bounds = np.minimum(bounds, goals.most())
        return bounds

    def leaf_bound(self, goal: Forms, zeros: list[int], leaf: Leaf) -> tuple[float, Forms]:
        """An upper bound on the goal plus some squares, wherever the facts `zeros` are 0."""
        negative = leaf.facts[leaf.multipliers < 0].tolist()
        require(set(negative) <= set(zeros), "a multiplier has the wrong sign", Unproven)
        goal = goal + leaf.multipliers[None] @ self.facts[leaf.facts]
        if leaf.factors is None or leaf.products is None:
            return float(goal.most()[0]), constants([])
        other_side = np.full(len(self.facts), -1)
        other_side[self.sides] = self.sides[:, ::-1]
        is_zero = other_side[leaf.factors, None] == leaf.factors
        require((leaf.products >= 0) | is_zero, "a product has the wrong sign", Unproven)
        factors = self.facts[leaf.factors]
        left = stacked(constants([1.0]), factors)
        right = stacked(goal, leaf.products @ factors)
        held = self.facts[zeros]
        on_held, squares = completion(left.rows.T @ right.rows, held.rows)
        left = stacked(left, held, squares)
        return most_of_products(left, stacked(right, on_held, squares)), squares

    def add_hull(self, leaf: Leaf) -> None:
        room, squares = self.leaf_bound(constants([0.0]), [], leaf)
        self.hulls.append((room, squares, np.linalg.pinv(squares.rows[:, 1:])))


class Archive:
    """The file's arrays. Each is checked when it is read, and all must be read in the end."""

    def __init__(self, members: Mapping[str, Array]):
        self.members = members
        self.unread = set(members)

    def read(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
        """A member without entries may be left out. In a shape, None stands for any size."""
        self.unread.discard(name)
        empty = np.zeros([0, *(size or 0 for size in shape[1:])])
        array = np.asarray(self.members.get(name, empty))
        known_type = array.dtype.kind in kinds and array.dtype.itemsize <= 8
        require(known_type or not array.size, f"{name} has the wrong type")
        fits = [wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=False)]
        require([array.ndim == len(shape), *fits], f"{name} is missing, or has the wrong shape")
        return array

    def numbers(self, name: str, *shape: int | None, no_limit: float = 0.0) -> Array:
        array = self.read(name, "fiu", shape).astype(float)
        allowed = np.isfinite(array) | (array == no_limit)
        require(allowed, f"{name} holds a NaN, or an infinity where none belongs")
        return array

    def indices(self, name: str, count: float, *shape: int | None, least: int = 0) -> Array:
        array = self.read(name, "iu", shape)
        require((array >= least) & (array < count), f"{name} is out of range")
        return array.astype(int)

    def leaves(self, group: str, n_facts: int) -> Iterator[Leaf]:
        counts = self.indices(f"{group}.counts", n_facts + 1, None)
        facts = self.indices(f"{group}.facts", n_facts, counts.sum())
        multipliers = self.numbers(f"{group}.multipliers", counts.sum())
        for number, (start, stop) in enumerate(pairwise([0, *np.cumsum(counts)])):
            leaf = Leaf(facts[start:stop], multipliers[start:stop])
            if f"{group}.factors{number}" in self.members:
                factors = self.indices(f"{group}.factors{number}", n_facts, None)
                scales = self.numbers(f"{group}.scales{number}", len(factors))
                products = self.numbers(f"{group}.products{number}", len(factors), len(factors))
                leaf = leaf._replace(factors=factors, products=np.outer(scales, scales) * products)
            yield leaf


def open_archive(path: Any) -> Archive:
    members: Any = np.lib.npyio.NpzFile(path, allow_pickle=False)
    require(sum(m.file_size for m in members.zip.infolist()) < 2**32, "it unpacks to over 4 GiB")
    require(len(set(members)) == len(members), "two members have the same name")
    require("header" in members, "it has no header")
    return Archive(members)


def excesses(values: Forms, least: Array, most: Array) -> Forms:
    """How far the values lie above each finite upper limit, and then under each lower one."""
    lower, upper = np.isfinite([least, most])
    return stacked(values[upper] - most[upper], -values[lower] + least[lower])


def partners_of(weights: Array, bias: Array) -> Array:
    """For each neuron, an earlier one whose input is minus its own, or else itself."""
    first: dict[tuple[float, ...], int] = {}
    partners = np.arange(len(bias))
    for neuron, column in enumerate(np.vstack([weights, bias]).T):
        partners[neuron] = first.get(tuple(-column), neuron)
        if partners[neuron] == neuron:
            first.setdefault(tuple(column), neuron)
    return partners


class Grid:
    def __init__(self, file: Archive):
        self.bus_number = file.indices("bus_number", np.inf, None)
        n_bus = len(self.bus_number)
        require(n_bus <= 10_000, "it has more than 10,000 buses")
        self.shunt = file.numbers("shunt_mw", n_bus)
        self.load_bus = file.indices("load_bus", n_bus, None)
        self.gen_bus = file.indices("gen_bus", n_bus, None)
        self.n_gen = len(self.gen_bus)
        self.gen_min = file.numbers("gen_min_mw", self.n_gen, no_limit=-np.inf)
        self.gen_max = file.numbers("gen_max_mw", self.n_gen, no_limit=np.inf)
        self.slack = int(file.indices("slack", self.n_gen))
        self.others = np.arange(self.n_gen) != self.slack
        self.incidence = np.eye(n_bus)[file.indices("line_from", n_bus, None)]
        self.n_line = len(self.incidence)
        self.incidence -= np.eye(n_bus)[file.indices("line_to", n_bus, self.n_line)]
        self.susceptance = file.numbers("susceptance", self.n_line)
        self.shift = file.numbers("shift", self.n_line)
        self.rating = file.numbers("rating_mw", self.n_line, no_limit=np.inf)

    def shortfall(self, outputs: Forms, loads: Forms) -> Forms:
        """The demand, less the sum of these outputs."""
        terms = stacked(loads, constants(self.shunt), -outputs)
        return np.ones((1, len(terms))) @ terms

    def dispatch(self, outputs: Forms, loads: Forms) -> Forms:
        """The slack generator makes what the others leave of the demand."""
        every = stacked(outputs, self.shortfall(outputs[self.others], loads))
        return every[np.where(self.others, np.arange(self.n_gen), self.n_gen)]

    def flows(self, outputs: Forms, loads: Forms, lost: int | None = None) -> Forms:
        susceptance = self.susceptance * (np.arange(self.n_line) != lost)
        buses = np.flatnonzero(np.arange(len(self.shunt)) != self.gen_bus[self.slack])
        incidence = self.incidence[:, buses]
        shifted = constants(self.shift) * susceptance
        injected = (buses[:, None] == self.gen_bus) * 1.0 @ outputs + incidence.T @ shifted
        injected -= (buses[:, None] == self.load_bus) * 1.0 @ loads + self.shunt[buses]
        # The variables of the next three forms are the angles, as shares of the largest one.
        angles = Forms(np.eye(len(buses), 1 + len(buses), 1))
        carried = Forms(susceptance[:, None] * incidence @ angles.rows)
        leaving = incidence.T @ carried
        inverse = np.linalg.inv(leaving.rows[:, 1:])
        left_over = (angles - inverse @ leaving).sizes
        require(left_over <= 0.25, "the lines do not determine the flows", Unproven)
        largest_angle = 2 * (inverse @ injected).sizes.max(initial=0.0)
        ptdf = np.linalg.solve(leaving.rows[:, 1:], carried.rows[:, 1:].T).T
        missed = (carried - ptdf @ leaving).sizes * largest_angle
        return ptdf @ injected - Forms(shifted.rows, shifted.errors + missed + UNDERFLOW)


class Statement:
    def __init__(self, file: Archive):
        self._read_header(json.loads(file.read("header", "u", (None,)).tobytes(), parse_int=float))
        self.grid = grid = Grid(file)
        self._read_domain(file, len(grid.load_bus))
        self._read_network(file, len(grid.load_bus), grid.n_gen)
        if "outage" in self.bounds:
            self.lost_lines = file.indices("lost_lines", grid.n_line, None)
            self.outage_rating = file.numbers("outage_rating_mw", grid.n_line, no_limit=np.inf)
        if "opt" in self.bounds:
            self.cost = file.numbers("cost", grid.n_gen)
            self.reference_cost = float(file.numbers("reference_cost"))
            require(self.reference_cost > 0, "reference_cost is not positive")
            self.flow_min = file.numbers("flow_min_mw", grid.n_line, no_limit=-np.inf)
            self.flow_max = file.numbers("flow_max_mw", grid.n_line, no_limit=np.inf)
        self.clamped = np.zeros((2, grid.n_gen), bool)
        if self.rounded:
            self.rounding = file.numbers("rounding_mw", grid.n_gen)
            require(self.rounding >= 0, "rounding_mw is negative")
            self.clamped = (file.indices("clamped", 2, 2, grid.n_gen) == 1) & grid.others

    def _read_header(self, header: dict[str, Any]) -> None:
        self.bounds: dict[str, float] = header.pop("bounds", {})
        self.rounded: list[str] = header.pop("rounded", [])
        require(header == {"format": 1, "kind": "proof"}, "it is no proof of format 1")
        known = set(self.rounded) <= self.bounds.keys() <= CLAIMS.keys()
        require(known and self.bounds != {}, "its metrics are unknown, or there is none")
        finite = [type(bound) is float and np.isfinite(bound) for bound in self.bounds.values()]
        require(finite, "a bound is no finite number")

    def _read_domain(self, file: Archive, n_load: int) -> None:
        self.lower, self.upper = file.numbers("lower_mw", n_load), file.numbers("upper_mw", n_load)
        self.limit = file.numbers("limit_mw", None)
        self.matrix = file.numbers("matrix", len(self.limit), n_load)
        noisy = "noise" in file.members
        self.base = file.numbers("noise_base_mw", n_load) if noisy else np.zeros(n_load)
        self.low, self.high, self.share = map(float, file.numbers("noise", 3) if noisy else [0] * 3)
        in_order = (self.lower <= self.upper).all() and 0 <= self.low <= self.high
        require(in_order and self.share >= 0, "the domain is empty")

    def _read_network(self, file: Archive, n_load: int, n_gen: int) -> None:
        self.input_load = file.indices("input_load", n_load, None, least=-1)
        width = len(self.input_load)
        self.input_offset = file.numbers("input_offset_mw", width)
        self.input_factor = file.numbers("input_factor_mw", width)
        self.layers: list[tuple[Array, Array]] = []
        while not self.layers or f"W{len(self.layers)}" in file.members:
            weights = file.numbers(f"W{len(self.layers)}", width, None)
            width = weights.shape[1]
            self.layers.append((weights, file.numbers(f"b{len(self.layers)}", width)))
        self.gen_output = file.indices("gen_output", width, n_gen)
        self.output_offset = file.numbers("output_offset_mw", n_gen)
        self.output_factor = file.numbers("output_factor_mw", n_gen)

    def loads(self, known: Knowledge, low: float, high: float) -> Forms:
        """The loads whose common factor lies from `low` to `high`. Their limits become facts."""
        noisy = self.base != 0
        noise = self.share * np.abs(self.base) * (1 + rounding(1)) + UNDERFLOW
        ends = np.where(noisy, [-noise * high, noise * high], [self.lower, self.upper])
        loads = known.variables(*ends)
        if noisy.any():
            common = known.variables(np.array([low]), np.array([high]))
            allowed = noise[noisy, None] @ common
            known.learn(stacked(allowed - loads[noisy], allowed + loads[noisy]))
            loads = loads + self.base[:, None] @ common
        known.learn(-(self.matrix @ loads) + self.limit)
        return loads

    def outputs(self, loads: Forms, relus: Callable[[int, Forms], Forms]) -> Forms:
        """The network's own MW for each generator."""
        seen = stacked(loads, constants([0.0]))[self.input_load]
        values = (seen - self.input_offset) * (1 / self.input_factor)
        for layer, (weights, bias) in enumerate(self.layers):
            values = weights.T @ values + bias
            if layer < len(self.layers) - 1:
                values = relus(layer, values)
        return values[self.gen_output] * self.output_factor + self.output_offset

    def _extra_cost(self, known: Knowledge, outputs: Forms, loads: Forms) -> Forms:
        """Any feasible dispatch becomes more variables, and its limits become facts."""
        grid = self.grid
        others = grid.others
        made = known.variables(grid.gen_min[others], grid.gen_max[others])
        feasible = grid.dispatch(np.eye(grid.n_gen)[:, others] @ made, loads)
        known.learn(-excesses(feasible[~others], grid.gen_min[~others], grid.gen_max[~others]))
        known.learn(-excesses(grid.flows(feasible, loads), self.flow_min, self.flow_max))
        prices = self.cost[others] - self.cost[grid.slack]
        return prices[None] @ (outputs[others] - made) * np.array([100 / self.reference_cost])

    def goals(self, metric: str, known: Knowledge, exact: Forms, loads: Forms) -> Iterator[Forms]:
        """The functions that the metric's bound must cover, in batches."""
        grid = self.grid
        moved = self.rounding if metric in self.rounded else 0.0
        outputs = Forms(exact.rows, exact.errors + moved)
        if metric == "gen":
            goals = excesses(grid.dispatch(outputs, loads), grid.gen_min, grid.gen_max)
            unrounded = excesses(grid.dispatch(exact, loads), grid.gen_min, grid.gen_max)
            clamped = self.clamped[np.isfinite([grid.gen_max, grid.gen_min])]
            yield Forms(goals.rows, np.where(clamped, unrounded.errors, goals.errors))
        elif metric == "line":
            yield excesses(grid.flows(outputs, loads), -grid.rating, grid.rating)
        elif metric == "balance":
            yield excesses(grid.shortfall(outputs, loads), np.zeros(1), np.zeros(1))
        elif metric == "outage":
            for lost in self.lost_lines:
                flows = grid.flows(outputs, loads, lost)
                yield excesses(flows, -self.outage_rating, self.outage_rating)
        else:
            yield self._extra_cost(known, outputs, loads)


def check_goals(file: Archive, group: str, known: Knowledge, batches: Any, claim: float) -> Forms:
    """Check that no goal exceeds the claim. Returns the goals that have a tree."""
    listed = set(file.indices(f"{group}.goals", np.inf, None).tolist())
    nodes = iter(file.indices(f"{group}.nodes", len(known.sides), None, least=LEAF).tolist())
    with_tree = {}
    first = 0
    for batch in batches:
        for number, bound in enumerate(known.quick_bounds(batch), first):
            if number in listed:
                listed.remove(number)
                with_tree[f"goal {number} of {group}"] = batch[[number - first]]
            elif not bound <= claim:
                raise Unproven(f"goal {number} of {group} has no proof")
        first += len(batch)
    leaves = file.leaves(group, len(known.facts))
    for name, goal in with_tree.items():
        waiting: list[list[int]] = [[]]  # the facts that are 0 in each node
        while waiting:
            zeros = waiting.pop()
            relu = next(nodes, None)
            if relu is not None and relu != LEAF and len(zeros) < len(known.sides):
                waiting += [[*zeros, side] for side in known.sides[relu, ::-1].tolist()]
                continue
            leaf = next(leaves, None)
            if relu != LEAF or leaf is None:
                raise Unproven(f"the tree of {name} is not complete")
            bound, _ = known.leaf_bound(goal, zeros, leaf)
            require(bound <= claim, f"a leaf of {name} proves {bound}, not {claim}", Unproven)
    require(not [*listed, *nodes, *leaves], f"{group} has steps that belong to no goal")
    return stacked(constants([]), *with_tree.values())


@np.errstate(all="raise", under="ignore")
def check_part(file: Archive, statement: Statement, part: int, low: float, high: float) -> None:
    known = Knowledge()

    def relus(layer: int, inputs: Forms) -> Forms:
        least, most = file.numbers(f"{part}.layer{layer}.ends", 2, len(inputs))
        check_goals(file, f"{part}.layer{layer}", known, [excesses(inputs, least, most)], 0.0)
        return known.relus(inputs, least, most, partners_of(*statement.layers[layer]))

    loads = statement.loads(known, low, high)
    outputs = statement.outputs(loads, relus)
    for leaf in file.leaves(f"{part}.hulls", len(known.facts)):
        known.add_hull(leaf)
    for metric, claim in sorted(statement.bounds.items(), key=lambda x: [*CLAIMS].index(x[0])):
        require(claim >= 0 or metric == "opt", f"the metric {metric} is never below 0", Unproven)
        batches = statement.goals(metric, known, outputs, loads)
        proven = check_goals(file, f"{part}.{metric}", known, batches, claim)
        known.learn(-proven + np.full(len(proven), claim))


def check(file: Archive, statement: Statement) -> None:
    """Raises an exception unless the statement holds."""
    factors = [statement.low, *file.numbers("cuts", None), statement.high]
    for part, (low, high) in enumerate(pairwise(factors)):
        check_part(file, statement, part, low, high)
    require(not file.unread, f"nothing uses its member {min(file.unread, default='')!a}")


def in_words(statement: Statement) -> Iterator[str]:
    grid = statement.grid
    rated = np.isfinite(grid.rating).sum()
    limits = np.isfinite([grid.gen_min, grid.gen_max]).sum()
    yield f"The grid has {len(grid.shunt)} buses and {grid.n_line} line(s), {rated} with a rating."
    yield f"It follows the DC power flow. Its {grid.n_gen} generators have {limits} limits."
    yield f"The one at bus {grid.bus_number[grid.gen_bus[grid.slack]]} meets the demand."
    sizes = [len(statement.input_load), *(len(bias) for _, bias in statement.layers)]
    yield f"A ReLU network of the sizes {'-'.join(map(str, sizes))} sets the others."
    totals = f"{statement.lower.sum():.8g} and {statement.upper.sum():.8g} MW"
    yield f"The limits of the {len(grid.load_bus)} load(s) add up to {totals}."
    if statement.base.any():
        factors = f"a common factor from {statement.low} to {statement.high}"
        yield f"The loads follow {factors}, each within a share of {statement.share}."
    if len(statement.limit):
        yield f"The loads also meet {len(statement.limit)} inequalities."
    if "outage" in statement.bounds:
        yield f"Any one of {len(set(statement.lost_lines))} lines may be lost."
    if "opt" in statement.bounds:
        yield f"The reference cost is {statement.reference_cost} $/h."
    if statement.rounded:
        yield f"Rounding is assumed to move each output by at most {statement.rounding.max()} MW."
        yield f"It is left out at {statement.clamped.sum()} limits that a clamp is said to keep."
    yield "The claim is that at every such load,"
    for metric, bound in statement.bounds.items():
        yield f"  {CLAIMS[metric].format(bound)}{' (rounded)' * (metric in statement.rounded)}."


def read_loads(path: str, buses: Array) -> Array:
    """A row for each case. The file has such rows, or after the title `bus` a column for each."""
    with open(path, encoding="utf-8-sig") as stream:
        rows = list(filter(None, (re.findall(r'[^,;"\s]+', line) for line in stream)))
    require(len(set(map(len, rows))) == 1, "the loads are no table with rows of one length")
    if rows[0][0].lower() == "bus":
        listed, *cases = np.array(rows[1:], dtype=float, ndmin=2).T
        require(sorted(listed) == sorted(buses), "its buses are not the load buses")
        rows = [[case[listed == bus][0] for bus in buses] for case in cases]
    loads = np.array(rows, dtype=float, ndmin=2)
    require(loads.shape[1] == len(buses) and np.isfinite(loads).all(), "the loads do not fit")
    return loads


def at_loads(statement: Statement, cases: Array) -> Iterator[str]:
    for number, case in enumerate(cases, 1):
        loads = constants(case)
        outputs = statement.outputs(loads, lambda _, inputs: Forms(np.maximum(inputs.rows, 0.0)))
        dispatch = statement.grid.dispatch(outputs, loads).rows[:, 0]
        yield f"Load {number}\n  dispatch (MW): {' '.join(f'{mw:.10g}' for mw in dispatch)}"
        if "opt" in statement.bounds:
            yield f"  cost ($/h): {statement.cost @ dispatch:.10g}"
        for metric in (metric for metric in statement.bounds if metric != "opt"):
            goals = stacked(constants([0.0]), *statement.goals(metric, Knowledge(), outputs, loads))
            yield f"  {metric} (MW): {goals.rows.max():.10g}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("proof", metavar="FILE.npz")
    parser.add_argument("--load", metavar="LOADS.csv", help="check nothing, but show these loads")
    args = parser.parse_args(arguments)
    try:
        file = open_archive(args.proof)
        statement = Statement(file)
        if args.load:
            buses = statement.grid.bus_number[statement.grid.load_bus]
            print(*at_loads(statement, read_loads(args.load, buses)), sep="\n")
            return 0
        check(file, statement)
    except Unproven as error:
        print(*in_words(statement), f"NOT PROVEN: {error}.", sep="\n")
        return 1
    except Exception as error:  # whatever a damaged file causes, it must not pass
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        print(f"ERROR: {cause}", file=sys.stderr)
        return 2
    print(*in_words(statement), "PROVEN.", sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
