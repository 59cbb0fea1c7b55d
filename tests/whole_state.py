"""A network that predicts a whole AC state, laid out as those of VNN-COMP's ml4acopf are.

It takes pd and qd in per unit. Its one result has pg, qg, vm and va, then the lines' flows, and
then the residuals of their limits and of each bus's balance.
"""

import numpy as np

from graphs import Graph

LAYOUT = "pg,qg,vm:buses,va:buses"
TIE = {"inputs": "pu", "outputs": "pu", "output_layout": LAYOUT, "input_buses": "loads"}


def saved(path, case, seed=0):
    """It returns the file's own pass, on one row of loads."""
    bus, gen, branch = (case[name] for name in ("bus", "gen", "branch"))
    loads = np.flatnonzero(bus[:, 2:4].any(axis=1))
    n, g = len(bus), len(gen)
    do = Graph(seed, 2 * len(loads), np.float32)
    last = do.dense(do("Relu", do.dense("x", do.width, 6)), 6, 2 * g + 2 * n)

    def columns(value, start, count):
        return do("Slice", value, [start], [start + count], [1])

    def between(value, low, high):
        return do("Add", do("Mul", do("Sigmoid", value), high - low), low)

    pg = between(columns(last, 0, g), gen[:, 9] / 100, gen[:, 8] / 100)
    qg = between(columns(last, g, g), gen[:, 4] / 100, gen[:, 3] / 100)
    vm = between(columns(last, 2 * g, n), np.full(n, 0.97), np.full(n, 1.03))
    va = columns(last, 2 * g + n, n)
    start, end = branch[:, :2].astype(int).T - 1
    near, far = (do("Gather", vm, buses, axis=1) for buses in (start, end))
    turn = do("Sub", *(do("Gather", va, buses, axis=1) for buses in (start, end)))
    both = do("Mul", near, far)
    pf = do("Div", do("Mul", both, do("Sin", turn)), branch[:, 3])
    qf = do("Div", do("Sub", do("Pow", near, 2.0), do("Mul", both, do("Cos", turn))), branch[:, 3])
    thermal = do("Add", do("Pow", pf, 2.0), do("Pow", qf, 2.0))
    thermal = do("Sub", thermal, do("Expand", (branch[:, 5] / 100) ** 2, do("Shape", pf)))

    def at_buses(value, buses):
        return do("Transpose", do("MatMul", np.eye(n)[:, buses], do("Transpose", value)))

    made = at_buses(pg, gen[:, 0].astype(int) - 1)
    drawn = do("Add", at_buses(columns("x", 0, len(loads)), loads), at_buses(pf, start))
    balance = do("Add", made, do("Neg", drawn))
    run = do.saved(path, 1, y=do("Concat", pg, qg, vm, va, pf, qf, thermal, balance, axis=1))
    return lambda mw, mvar: run(np.append(mw, mvar)[None] / 100)[0][0].astype(float)


def setpoints(case, outputs):
    """Each generator's MW and its |V|, for a row of outputs each."""
    g = len(case["gen"])
    return 100 * outputs[:, :g], outputs[:, 2 * g + case["gen"][:, 0].astype(int) - 1]
