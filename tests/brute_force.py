"""The four guarantees by one LP for each activation pattern and each set of priced limits.

It shares no code with opfcert: PTDFs come from PYPOWER and the LPs go straight to HiGHS.
"""

from itertools import combinations, product

import numpy as np
from highspy import Highs, HighsModelStatus
from pypower.makePTDF import makePTDF
from scipy.optimize import nnls
from scipy.sparse import csr_array


def brute_force(case, network, domain, with_optima=True):
    """Without the optima it is quicker, and only `gen` and `line` mean anything."""
    bus, gen, branch = (case[name].copy() for name in ("bus", "gen", "branch"))
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    ptdf, cost = makePTDF(100.0, bus, branch, 0), case["gencost"][:, 4]
    cost = cost / np.abs(cost).max()
    loads, low, high = np.flatnonzero(bus[:, 2]), gen[:, 9], gen[:, 8]
    nd, ng, peak = len(loads), len(gen), bus[loads, 2]

    # An affine function of (p_d, p_g) is a row, with its constant last.
    d, p, (one,) = np.split(np.eye(nd + ng + 1), [nd, nd + ng])

    def excesses(dispatch):
        flow = ptdf[:, gen[:, 0].astype(int) - 1] @ dispatch - ptdf[:, loads] @ d
        return (
            np.vstack([dispatch - np.outer(high, one), np.outer(low, one) - dispatch]),
            np.vstack([flow, -flow]) - np.outer(np.tile(branch[:, 5], 2), one),
        )

    def most(rows, below, zero=None, box=(domain.lower, domain.upper)):
        """The largest value of any of the rows, where all of `below` are at most 0."""
        zero, lp = below[:0] if zero is None else zero, Highs()
        lp.silent()
        lp.addVars(nd + ng, np.append(box[0], low), np.append(box[1], high))
        matrix = csr_array(np.vstack([below, zero])[:, :-1])
        ends = (
            np.append(np.full(len(below), -np.inf), -zero[:, -1]),
            -np.append(below[:, -1], zero[:, -1]),
        )
        lp.addRows(len(ends[0]), *ends, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        found = -np.inf
        for row in np.atleast_2d(rows):
            lp.changeColsCost(nd + ng, np.arange(nd + ng), -row[:-1])
            lp.run()
            if lp.getModelStatus() == HighsModelStatus.kInfeasible:
                break
            assert lp.getModelStatus() == HighsModelStatus.kOptimal
            found = max(found, row[-1] - lp.getObjectiveValue())
        return found

    limits, balance = np.vstack(excesses(p)), (p.sum(axis=0) - d.sum(axis=0))[None]
    cuts = domain.matrix @ d - np.outer(domain.limit, one)
    full_cost = -most(-cost @ p, limits, balance, (peak, peak))

    # A dispatch is optimal if and only if its tight limits can carry multipliers.
    priced = []
    for rows in (
        list(c) for n in range(ng * with_optima) for c in combinations(range(len(limits)), n)
    ):
        columns = np.vstack([limits[rows, nd:-1], np.ones(ng), -np.ones(ng)]).T
        if nnls(columns, -cost)[1] < 1e-9 and not any(set(s) <= set(rows) for s in priced):
            priced.append(rows)
    faces = [np.vstack([balance, limits[rows]]) for rows in priced]
    faces = [face for face in faces if most(one, np.vstack([limits, cuts]), face) > 0]

    worst = {"gen": 0.0, "line": 0.0, "dist": -np.inf, "opt": -np.inf}
    for pattern in product(*(product((0, 1), repeat=n) for n in network.sizes[1:-1])):
        z, signs = d / (0.4 * peak[:, None]) - 1.5 * one, [cuts]
        for weight, bias, on in zip(network.weights, network.biases, pattern, strict=False):
            z = weight.T @ z + np.outer(bias, one)
            signs.append((1 - 2 * np.array(on))[:, None] * z)
            z = np.array(on)[:, None] * z
        inside = np.vstack(signs)
        if most(one, inside) < 0:
            continue
        others = (network.weights[-1].T @ z + np.outer(network.biases[-1], one)) * high[1:, None]
        predicted = np.vstack([d.sum(axis=0) - others.sum(axis=0), others])
        for metric, rows in zip(("gen", "line"), excesses(predicted), strict=True):
            worst[metric] = max(worst[metric], most(rows, inside))
        distance = 100 * (predicted - p)[high > low] / (high - low)[high > low, None]
        feasible = np.vstack([inside, limits])
        for face in faces:
            excess = most(100 * cost @ (predicted - p) / full_cost, feasible, face)
            if excess > -np.inf:
                found = most(np.vstack([distance, -distance]), feasible, face)
                worst["dist"], worst["opt"] = max(worst["dist"], found), max(worst["opt"], excess)
    return worst if 0 < full_cost < np.inf else {m: worst[m] for m in ("gen", "line", "dist")}
