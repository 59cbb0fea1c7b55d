"""All that the search has tried on one goal, and the best tree that can be made of it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from opfcert.proofs.checker import LEAF, Forms
from opfcert.proofs.leaves import Proven, linear_leaves
from opfcert.proofs.programs import Layout
from opfcert.search.lp.log import Log
from opfcert.search.program import FREE, ROW, VARIABLE
from opfcert.tuning import PROOFS

LEAVES_AT_ONCE = 2_000  # bounds the memory of their conversion


class Tree(NamedTuple):
    bound: float
    nodes: list[int]  # in the order of the checker: the ReLU of each split, or LEAF
    leaves: list[Proven]


class _Solved(NamedTuple):
    """The multipliers of a node's LP that are not 0."""

    bound: float
    rows: np.ndarray
    multipliers: np.ndarray


class _Choice(NamedTuple):
    """One way to prove a node. The least is the best: first by its bound, and then by its size."""

    bound: float
    size: int
    split: int = LEAF
    lifted: bool = False


def _children(node: bytes, pair: int) -> list[bytes]:
    return [node[:pair] + bytes([side]) + node[pair + 1 :] for side in (VARIABLE, ROW)]


@dataclass(eq=False)
class Attempts:
    """A node is named by its phases. Whatever was tried on it holds, however it was reached."""

    layout: Layout
    goal: Forms
    limit: float  # a bound that is good enough
    _solved: dict[bytes, _Solved] = field(default_factory=dict)
    _lifted: dict[bytes, Proven] = field(default_factory=dict)
    _splits: dict[bytes, list[int]] = field(default_factory=lambda: defaultdict(list))

    def note_split(self, phases: np.ndarray, pair: int) -> None:
        self._splits[phases.tobytes()].append(pair)

    def note_lifted(self, phases: np.ndarray, proven: Proven) -> None:
        node = phases.tobytes()
        if node not in self._lifted or proven.bound < self._lifted[node].bound:
            self._lifted[node] = proven

    def note_dive(self, log: Log, open_phases: np.ndarray) -> None:
        """A node that was split keeps its multipliers only to stand for an open child."""
        still_open = {phases.tobytes() for phases in open_phases}
        for phases, bound, multipliers, pair in zip(*log, strict=True):
            node = phases.tobytes()
            if pair >= 0:
                self.note_split(phases, int(pair))
                if still_open.isdisjoint(_children(node, pair)):
                    continue
            if node not in self._solved or bound < self._solved[node].bound:
                (rows,) = multipliers.nonzero()
                self._solved[node] = _Solved(bound, rows.astype(np.int32), multipliers[rows])

    def _best(self, node: bytes, chosen: dict[bytes, _Choice]) -> _Choice:
        if node in chosen:
            return chosen[node]
        choices = [_Choice(math.inf, 0)]
        if node in self._solved:
            solved = self._solved[node]
            choices.append(_Choice(max(solved.bound, self.limit), len(solved.rows)))
        if node in self._lifted:
            lifted = self._lifted[node]
            assert lifted.products is not None
            size = int(np.count_nonzero(lifted.products.numbers)) // PROOFS.products_per_multiplier
            choices.append(_Choice(max(lifted.bound, self.limit), size, lifted=True))
        for pair in self._splits.get(node, ()):
            first, second = (self._best(child, chosen) for child in _children(node, pair))
            choices.append(_Choice(max(first.bound, second.bound), first.size + second.size, pair))
        chosen[node] = min(choices)
        return chosen[node]

    def _linear(self, nodes: list[bytes], limit: float) -> Iterator[Proven]:
        layout = self.layout
        m = len(layout.relus)
        for at in range(0, len(nodes), LEAVES_AT_ONCE):
            block = nodes[at : at + LEAVES_AT_ONCE]
            phases = np.frombuffer(b"".join(block), np.int8).reshape(len(block), m)
            on_rows = np.zeros((len(block), 2 * m + len(layout.limits)))
            for row, node in zip(on_rows, block, strict=True):
                row[self._solved[node].rows] = self._solved[node].multipliers
            yield from linear_leaves(layout, self.goal, phases, on_rows, limit)

    def tree(self) -> Tree | None:
        """None if nothing has been proven of the whole goal."""
        chosen: dict[bytes, _Choice] = {}
        root = np.full(len(self.layout.relus), FREE, np.int8).tobytes()
        bound = self._best(root, chosen).bound
        if bound == math.inf:
            return None
        nodes = []
        ends = []
        waiting = [root]
        while waiting:
            node = waiting.pop()
            split = chosen[node].split
            if split == LEAF:
                nodes.append(LEAF)
                ends.append(node)
            else:
                nodes.append(int(self.layout.relus[split]))
                waiting += _children(node, split)[::-1]
        linear = self._linear([node for node in ends if not chosen[node].lifted], bound)
        leaves = [self._lifted[node] if chosen[node].lifted else next(linear) for node in ends]
        return Tree(max(leaf.bound for leaf in leaves), nodes, leaves)
