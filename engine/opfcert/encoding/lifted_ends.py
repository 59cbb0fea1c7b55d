"""Narrow the ranges of the sigmoids' inputs and of the shortfall, by one lifted node for each end.

On a dense network an LP leaves those ranges several times too wide. The straight pieces are then
spread over values that never occur, and a sigmoid that is always saturated counts in full.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.enclosure import Enclosure
from opfcert.encoding.ends import Ends
from opfcert.encoding.objective import Objective
from opfcert.encoding.relus import Encoding
from opfcert.encoding.repair_bounds import OUTWARD
from opfcert.search.engine import Engine
from opfcert.search.program import Node, Program, Target
from opfcert.tuning import PIECES


def _lifted(
    program: Callable[[float, int], Program],
    ends: np.ndarray,
    seen: np.ndarray,
    places: Iterable[tuple[int, int]],
    engine: Engine,
    clock: Clock,
) -> np.ndarray:
    """`program` maximises a sign times one column of `seen`, whose `ends` are two rows."""
    most = OUTWARD[:, None] * ends

    def narrow(place: tuple[int, int]) -> None:
        sign = OUTWARD[place[0]]
        column = place[1]
        reached = (sign * seen[:, column]).max()
        target = Target(reached, PIECES.gap_of_ends * max(most[place] - reached, 0.0))
        most[place] = engine.lifted_bound(program(sign, column), Node(most[place]), target, clock)

    engine.for_each(narrow, places, clock)
    return np.sort(OUTWARD[:, None] * most, axis=0)


def lifted_output_ends(
    encoding: Encoding, ends: Ends, load_mw: np.ndarray, engine: Engine, clock: Clock
) -> np.ndarray:
    """The ends that overstate the most MW, against what these loads reach, come first."""
    tail = ends.predictor.tail
    seen = ends.predictor.core.forward(load_mw)
    assert tail is not None
    reached = np.array([seen.min(axis=0), seen.max(axis=0)])
    loose_mw = np.abs(tail.bent(ends.last_layer) - tail.bent(reached)) * np.abs(tail.matrix).sum(1)
    places = [*map(tuple, np.argwhere(loose_mw > PIECES.min_loose_end * loose_mw.max()))]
    places.sort(key=lambda place: -loose_mw[place])

    def program(sign: float, output: int) -> Program:
        weights = sign * np.eye(1, seen.shape[1], output)[0]
        return encoding.program(Objective(weights, np.zeros(encoding.n_load)))

    return _lifted(program, ends.last_layer, seen, places, engine, clock)


def _shortfall(encoding: Encoding, ends: Ends, load_mw: np.ndarray, sign: float, _: int) -> Program:
    grid = ends.predictor.grid
    bare = replace(ends, predictor=replace(ends.predictor, repair=None))
    objective = Objective(
        np.full(grid.n_gen, -sign), np.full(grid.n_load, sign), sign * grid.shunt_mw.sum()
    )
    return Enclosure(bare, load_mw, objective, {}).program(encoding)


def lifted_shortfall(
    encoding: Encoding, ends: Ends, load_mw: np.ndarray, engine: Engine, clock: Clock
) -> tuple[float, float]:
    predictor = ends.predictor
    program = partial(_shortfall, encoding, ends, load_mw)
    made = predictor.outputs(predictor.core.forward(load_mw)).sum(axis=1)
    seen = (predictor.grid.demand(load_mw) - made)[:, None]
    known = ends.repair.shortfall[:, None]
    (least,), (most,) = _lifted(program, known, seen, [(0, 0), (1, 0)], engine, clock)
    return least, most
