"""Small grids and networks for the tests."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

import opfcert
from opfcert.course.examples import make_case, two_bus, two_neurons

__all__ = ["make_case", "two_bus", "two_neurons"]


# For the two together: ν_g is 5 MW at a load of 60, ν_line 5 MW at 100, ν_dist 5 of 50 MW at 60, 80
# and 100, and ν_opt 5 MW × 20 $/MWh at 80, over 1400 $/h.
BY_HAND = {"gen": 5.0, "line": 5.0, "dist": 10.0, "opt": 100 / 14}
KINDS = ("plain", "equal costs", "parallel lines", "partly infeasible", "minimum output")


def random_case(seed, kind="plain"):
    rng = np.random.default_rng(seed)
    loads = [0, *rng.uniform(40, 90, 3)]
    costs = rng.permutation([10.0, 10.0, 25.0] if kind == "equal costs" else [10.0, 17.0, 25.0])
    least = 15 if kind == "minimum output" else 0
    gens = [(bus, least, rng.uniform(90, 130), c) for bus, c in zip((1, 2, 3), costs, strict=True)]
    ends = [(1, 2), (2, 3), (3, 4), (4, 1), (1, 3)]
    lines = [(*pair, rng.uniform(0.05, 0.3), rng.uniform(25, 60)) for pair in ends]
    lines[2:4] = [(*line[:3], loads[3]) for line in lines[2:4]]
    if kind == "parallel lines":
        lines[0] = (*lines[0][:3], 12.0)
        lines.append(lines[0])
    others = {"zero cost": costs - 10, "negative cost": costs - 12, "tiny costs": costs / 1e11}
    case = make_case(loads, gens, lines)
    case["gencost"][:, 4] = others.get(kind, case["gencost"][:, 4])
    if kind == "fixed generator":
        case["gen"][1, [8, 9]] = 45
    return case


def random_problem(seed, kind="plain"):
    """A case, its grid, a domain and a network."""
    case = random_case(seed, kind)
    grid = opfcert.load_case(case)
    domain = opfcert.Domain.scaled(grid, 0.4, 2.2 if kind == "partly infeasible" else 1.0)
    network = random_network(seed, [3, 3, 3, 2])
    if kind == "fixed generator":  # two outputs could be the two movable generators too
        network = replace(network, output_generators="others")
    return case, grid, domain, network


def random_network(seed, sizes):
    rng = np.random.default_rng(seed)
    shapes = list(pairwise(sizes))
    weights = [rng.normal(size=shape) / np.sqrt(shape[0]) for shape in shapes]
    biases = [rng.normal(scale=0.2, size=shape[1]) for shape in shapes]
    biases[-1] += 0.4
    return opfcert.Network(weights, biases)


def three_bus(slack_mw, other_mw):
    """Two loads of 60 to 100 MW, a cheap slack and a dear generator, and lines without limits."""
    gens = [(1, 0, slack_mw, 10), (2, 0, other_mw, 20)]
    return make_case([0, 100, 100], gens, [(1, 2, 0.1, 0), (2, 3, 0.1, 0)])


def constant_network(outputs_mw, loads=1):
    return opfcert.Network([np.zeros((loads, len(outputs_mw)))], [outputs_mw], "mw", "mw")


def rescaled(network, seed):
    """The same function, with each hidden neuron in a unit of its own, from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    units = [np.ones(n) for n in network.sizes]
    units[1:-1] = [10.0 ** rng.uniform(-6, 6, n) for n in network.sizes[1:-1]]
    weights = [
        w * b / a[:, None] for w, (a, b) in zip(network.weights, pairwise(units), strict=True)
    ]
    biases = [bias * unit for bias, unit in zip(network.biases, units[1:], strict=True)]
    return replace(network, weights=weights, biases=biases)


def as_matlab(case, name="mpc"):
    text = (
        f"function {name} = example\n{name}.version = '2';\n{name}.baseMVA = {case['baseMVA']};\n"
    )
    for table in ("bus", "gen", "branch", "gencost"):
        rows = "".join("\t" + "\t".join(f"{v:.17g}" for v in row) + ";\n" for row in case[table])
        text += f"%% {table} data\n{name}.{table} = [\n{rows}];\n"
    return text


def write_csv_folder(network, folder, pattern="{}{}.csv", style=lambda text: text.encode()):
    folder.mkdir(exist_ok=True)
    for letter, arrays in (("W", network.weights), ("b", network.biases)):
        for k, array in enumerate(arrays):
            rows = array.reshape(len(array), -1)
            text = "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())
            (folder / pattern.format(letter, k)).write_bytes(style(text))
    return folder


COSTS = ("linear", "quadratic", "piecewise", "mixed", "alike", "tied pieces", "unlimited")


def two_load_case(seed, costs):
    """Three generators and two loads on a ring whose lines bind, with costs of this kind."""
    rng = np.random.default_rng(seed)
    gens = [(bus, rng.choice([0, 10]), rng.uniform(70, 110), 0) for bus in (1, 2, 3)]
    ratings = [*rng.uniform(25, 50, 2), 75, 75]
    ends = [(1, 2), (2, 3), (3, 4), (4, 1)]
    lines = [(*pair, rng.uniform(0.1, 0.2), mw) for pair, mw in zip(ends, ratings, strict=True)]
    case = make_case([0, rng.uniform(50, 70), 0, rng.uniform(70, 90)], gens, lines)

    def parabola(curved=True):
        return [2, 0, 0, 3, curved * rng.uniform(0.02, 0.2), *rng.uniform(8, 16, 2), 0, 0, 0, 0, 0]

    def bent(slopes=None):
        mw = np.cumsum([0, *rng.uniform(15, 35, 3)])
        slopes = np.sort(rng.uniform(8, 25, 3)) if slopes is None else slopes
        return [1, 0, 0, 4, *np.column_stack([mw, 5 + np.cumsum([0, *np.diff(mw) * slopes])]).flat]

    rows = {
        "linear": [parabola(False) for _ in gens],
        "piecewise": [bent() for _ in gens],
        "mixed": [parabola(False), parabola(), bent()],
        "alike": [parabola()] * 3,
        "tied pieces": [bent([10, 15, 20]), bent([10, 15, 30]), parabola()],
    }
    case["gencost"] = np.array(rows.get(costs, [parabola() for _ in gens]), dtype=float)
    if costs == "linear":  # such a case's constant terms do not count
        case["gencost"][:, 6] = 0
    if costs == "unlimited":
        case["gen"][0, 8] = np.inf
    return case


def narrow_peak(areas):
    """A case with 2 ** areas regions, and a network whose ν_dist is 5 %.

    The network gives the optimum, but 15 MW more of bus 2's 300 MW at the loads (150, 31). Bus 3
    hangs on bus 2. Each side area has a load, a dear generator, and a line that may be full.
    """
    sides = range(4, 4 + areas)
    gens = [(1, 0, np.inf, 10), (2, 0, 300, 5), (3, 0, np.inf, 50)]
    gens += [(bus, 0, np.inf, 16 + bus) for bus in sides]
    lines = [(1, 2, 0.1, 30), (2, 3, 0.1, 51), *((1, bus, 0.1, 80) for bus in sides)]
    first, last = np.zeros((2 + areas, 5 + areas)), np.eye(2 + areas)
    second = np.zeros(first.T.shape)
    first[:2, :5], first[2:, 5:] = [[1, 1, -1, 0, 0], [1, 0, 0, 1, -1]], np.eye(areas)
    second[0, 0], second[1:5, 1], second[5:, 2:], last[1, :2] = 1, -100, np.eye(areas), (1, 0)
    biases = [[30, -150, 150, -31, 31, *[-80] * areas], 15 * np.eye(2 + areas)[1], 0 * last[0]]
    network = opfcert.Network([first, second, last], biases, "mw", "mw")
    return make_case([0, 200, 50, *[100] * areas], gens, lines), network
