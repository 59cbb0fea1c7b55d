"""Random programs for the search alone, and their maxima by one LP for each choice of phases."""

from itertools import product

import numpy as np
from scipy.optimize import linprog

from opfcert.search.program import FREE, Pairs, Program

KINDS = ("box", "rows", "equality", "other pairs")


def random_program(seed, kind="box", inputs=3, relus=5):
    """ReLUs that each depend on the inputs and on the ReLUs before them."""
    rng, others = np.random.default_rng(seed), 2 * (kind == "other pairs")
    m, n = relus + others, inputs + relus + others
    lo, hi = np.append(rng.uniform(-2, 0, inputs), np.zeros(m)), rng.uniform(0.5, 2, n)
    sides, starts, ends = np.zeros((m, n)), np.zeros(m), np.zeros(m)
    for k in range(m):
        reads = inputs + k * (k < relus)
        weights, middle = rng.normal(size=reads), (lo + hi)[:reads] / 2
        reach = np.abs(weights) @ (hi - lo)[:reads] / 2
        off_centre = rng.uniform(-0.3, 0.3 if k < relus else -0.2) * reach
        sides[k, :reads], starts[k] = -weights, off_centre - weights @ middle
        ends[k] = starts[k] + reach - off_centre
        if k < relus:
            sides[k, inputs + k], hi[inputs + k] = 1.0, reach + off_centre
    cuts = np.pad(rng.normal(size=(2 * (kind != "box"), inputs)), ((0, 0), (0, m)))
    cut_hi = cuts @ (lo + hi) / 2 + 0.2
    cut_lo = np.where([kind == "equality", False][: len(cuts)], cut_hi, -np.inf)
    each = np.arange(m)
    program = Program(
        matrix=np.vstack([sides, np.zeros((m, n)), cuts]),
        lo=np.concatenate([lo, starts, np.zeros(m), cut_lo]),
        hi=np.concatenate([hi, ends, np.zeros(m), cut_hi]),
        cost=rng.normal(size=n),
        constant=float(rng.normal()),
        pairs=Pairs(inputs + each, each, m + each, each < relus),
        inputs=np.arange(inputs),
    )
    return program.narrowed(program.lo, program.hi)  # which fills in the triangles


def badly_scaled(program, seed):
    """The same maximum, with every variable and row in a unit of its own, from 1e-6 to 1e6."""
    rng, (rows, n) = np.random.default_rng(seed), program.matrix.shape
    units = 10.0 ** rng.uniform(-6, 6, n + rows)
    moved = np.where(np.arange(n) < len(program.inputs), 1000 * rng.normal(size=n), 0.0)
    shift = np.append(moved, program.matrix @ moved)
    return Program(
        matrix=program.matrix * units[n:, None] / units[:n],
        lo=(program.lo + shift) * units,
        hi=(program.hi + shift) * units,
        cost=program.cost / units[:n],
        constant=program.constant - program.cost @ moved,
        pairs=program.pairs,
        inputs=program.inputs,
    )


def leaves(program, phases=None):
    """The optimum, as its value and its point, of each feasible choice of the free phases."""
    n, m = len(program.cost), len(program.pairs.row)
    phases = np.full(m, FREE) if phases is None else phases
    kept = np.setdiff1d(np.arange(len(program.matrix)), program.pairs.triangle)
    matrix, found = program.matrix[kept], []
    for choice in product(*((0, 1) if phase == FREE else (phase,) for phase in phases)):
        lo, hi = program.lo, program.hi.copy()
        held = program.pairs.places(n)[np.arange(m), choice]
        hi[held] = lo[held]
        limits = np.append(hi[n + kept], -lo[n + kept])
        rows = np.vstack([matrix, -matrix])[np.isfinite(limits)]
        result = linprog(-program.cost, rows, limits[np.isfinite(limits)], bounds=np.c_[lo, hi][:n])
        if result.status == 0:
            found.append((program.constant - result.fun, result.x))
    return found


def maximum(program, phases=None):
    return max((value for value, _ in leaves(program, phases)), default=-np.inf)
