"""A grid and a network small enough to check by hand, which the notebooks share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcert.networks.network import Network

Rows = Sequence[Sequence[float]]


def make_case(loads: Sequence[float], gens: Rows, lines: Rows) -> dict[str, Any]:
    """A PYPOWER case. gens: (bus, p_min, p_max, cost); lines: (from, to, reactance, rating)."""
    bus = np.zeros((len(loads), 13))
    bus[:, [1, 6, 7, 9, 10, 11, 12]] = 1, 1, 1, 230, 1, 1.1, 0.9
    bus[:, 0] = np.arange(1, len(loads) + 1)
    bus[:, 2] = loads
    bus[[int(row[0]) - 1 for row in gens], 1] = 2
    bus[int(gens[0][0]) - 1, 1] = 3
    gen = np.zeros((len(gens), 21))
    gen[:, [5, 6, 7]] = 1, 100, 1
    gen[:, [0, 9, 8]] = [row[:3] for row in gens]
    branch = np.zeros((len(lines), 13))
    branch[:, [10, 11, 12]] = 1, -360, 360
    branch[:, [0, 1, 3, 5]] = lines
    gencost = np.array([[2, 0, 0, 2, row[3], 0] for row in gens], dtype=float)
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {"version": "2", "baseMVA": 100.0, **tables}


def two_bus() -> dict[str, Any]:
    """60 to 100 MW at bus 2. The cheap generator reaches it through a line of 80 MW."""
    return make_case([0, 100], [(1, 0, 150, 10), (2, 0, 50, 30)], [(1, 2, 0.1, 80)])


def two_neurons() -> Network:
    """p̂_2 = relu(d - 70) / 2 - relu(65 - d), in MW, where the optimum is relu(d - 80)."""
    weights = [np.array([[1.0, -1.0]]), np.array([[0.5], [-1.0]])]
    return Network(weights, [np.array([-70.0, 65.0]), np.zeros(1)], "mw", "mw")


def through_points(loads: Sequence[float], outputs: Sequence[float]) -> Network:
    """One hidden layer, whose p̂_2 runs straight from each of these points to the next."""
    bends = np.diff(np.diff(outputs) / np.diff(loads), prepend=0)
    weights = [np.ones((1, len(bends))), bends[:, None]]
    return Network(
        weights, [-np.array(loads[:-1], float), np.array(outputs[:1], float)], "mw", "mw"
    )


def chain(loads: Sequence[float], reactance: float) -> dict[str, Any]:
    """An AC grid with one generator at bus 1, and these loads in a row behind it.

    The generator has 20 Mvar, and no voltage may be below 0.95 p.u.
    """
    lines = [(bus, bus + 1, reactance, 0) for bus in range(1, len(loads) + 1)]
    case = make_case([0, *loads], [(1, 0, 500, 10)], lines)
    case["bus"][:, 12] = 0.95
    case["gen"][:, 3:5] = (20, -20)
    return case


def steady_voltage(inputs: int) -> Network:
    """A network for `chain`, whose only set-point is its generator's voltage.

    It is 1 p.u. at every load.
    """
    return Network([np.zeros((inputs, 1))], [np.ones(1)], "mw", "mw", voltage_outputs="all")
