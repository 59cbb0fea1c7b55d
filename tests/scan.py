"""The four metrics at given loads, for any convex costs. It shares no code with opfcert.

The optimum is the cheapest feasible one among all points at which some limits or kinks are tight
and the cost is stationary. With ties, those points include the corners of the set of optima.
"""

from itertools import combinations, product

import numpy as np
from pypower.makePTDF import makePTDF


def pieces(row):
    """A cost as the largest of some parabolas (q, c, c0), and the MW of its kinks."""
    terms = row[4 : 4 + int(row[3]) * (2 if row[0] == 1 else 1)]
    if row[0] == 2:
        return [np.append(np.zeros(3), terms)[-3:]], []
    slopes = np.diff(terms[1::2]) / np.diff(terms[0::2])
    lines = zip(slopes, terms[0::2], terms[1::2], strict=False)
    return [np.array([0, s, y - s * x]) for s, x, y in lines], terms[2:-2:2]


class Scan:
    def __init__(self, case):
        bus, gen, branch = (case[name].copy() for name in ("bus", "gen", "branch"))
        bus[:, 0] -= 1
        branch[:, :2] -= 1
        ptdf, loads = makePTDF(100.0, bus, branch, 0), np.flatnonzero(bus[:, 2])
        self.on_gens, self.on_loads = ptdf[:, gen[:, 0].astype(int) - 1], ptdf[:, loads]
        self.low, self.high, self.rating = gen[:, 9], gen[:, 8], branch[:, 5]
        self.costs, self.peak = [pieces(row) for row in case["gencost"]], bus[loads, 2]

    def cost(self, dispatch):
        each = zip(self.costs, dispatch.T, strict=True)
        return sum(np.max([np.polyval(c, p) for c in curves], axis=0) for (curves, _), p in each)

    def excesses(self, dispatch, loads):
        flows = dispatch @ self.on_gens.T - loads @ self.on_loads.T
        by_gen = np.maximum(dispatch - self.high, self.low - dispatch).max(axis=1)
        return by_gen, (np.abs(flows) - self.rating).max(axis=1)

    def candidates(self, loads):
        n, ones = len(self.low), np.ones(len(loads))
        rows = [
            (np.eye(n)[g], mw * ones)
            for g, (_, kinks) in enumerate(self.costs)
            for mw in (self.low[g], self.high[g], *kinks)
            if np.isfinite(mw)
        ]
        for row, on_loads, rating in zip(self.on_gens, self.on_loads, self.rating, strict=True):
            rows += [(row, sign * rating + loads @ on_loads) for sign in (1, -1)]
        for count in range(n):
            choices = list(product(*(curves for curves, _ in self.costs)))
            for tight, curves in product(
                combinations(rows, count), choices[: 1 if count == n - 1 else None]
            ):
                matrix, sides = map(
                    np.array, zip(*tight, (np.ones(n), loads.sum(axis=1)), strict=True)
                )
                q, c, _ = np.transpose(curves)
                kkt = np.block([[np.diag(2 * q), matrix.T], [matrix, np.zeros((count + 1,) * 2)]])
                if np.linalg.cond(kkt) < 1e10:
                    yield np.linalg.solve(kkt, np.vstack([-np.outer(c, ones), sides]))[:n].T

    def optima(self, loads):
        """The optimal cost, and each generator's range over all optima. NaN if infeasible."""
        points = np.array(list(self.candidates(loads)))
        costs = np.array(
            [
                np.where(np.max(self.excesses(p, loads), axis=0) < 1e-6, self.cost(p), np.inf)
                for p in points
            ]
        )
        least = np.where(np.isfinite(costs).any(axis=0), costs.min(axis=0), np.nan)
        best = (costs <= least + 1e-10)[:, :, None]
        ends = (
            np.where(best, points, np.inf).min(axis=0),
            np.where(best, points, -np.inf).max(axis=0),
        )
        return least, *(np.where(np.isnan(least)[:, None], np.nan, end) for end in ends)

    def metrics(self, others, loads):
        """`others` is the predicted dispatch of all generators but the first."""
        predicted = np.column_stack([loads.sum(axis=1) - others.sum(axis=1), others])
        (by_gen, by_line), (least, low, high) = self.excesses(predicted, loads), self.optima(loads)
        distance = np.maximum(predicted - low, high - predicted) / (self.high - self.low)
        return {
            "gen": np.maximum(by_gen, 0),
            "line": np.maximum(by_line, 0),
            "dist": 100 * distance.max(axis=1),
            "opt": 100 * (self.cost(predicted) - least) / self.optima(self.peak[None])[0],
        }
