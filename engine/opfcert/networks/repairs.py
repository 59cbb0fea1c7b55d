"""Repair layers. They move a network's outputs p until those meet the demand."""

from dataclasses import dataclass

import numpy as np

from opfcert.errors import InputError
from opfcert.power.grid import Grid


@dataclass(frozen=True, eq=False)
class Repair:
    """Each method takes p along the last axis, and the demand with a last axis of length 1."""

    least: np.ndarray
    most: np.ndarray

    def of(self, p: np.ndarray, demand: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def shares(self, p: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each generator's share of one more MW of demand, and how far it follows its own p."""
        raise NotImplementedError


class Proportional(Repair):
    """All generators go the same share η of their way to the upper limits, or else to the lower
    ones."""

    text = "moves all outputs the same share of their way to PMAX or PMIN"

    def _way(self, p: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shortfall = demand - p.sum(axis=-1, keepdims=True)
        way = np.where(shortfall > 0, self.most, self.least) - p
        total = way.sum(axis=-1, keepdims=True)
        return way, np.divide(shortfall, total, out=np.zeros(shortfall.shape), where=total != 0)

    def of(self, p: np.ndarray, demand: np.ndarray) -> np.ndarray:
        way, eta = self._way(p, demand)
        return p + eta * way

    def shares(self, p: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        way, eta = self._way(p, demand)
        return way / (way.sum(axis=-1, keepdims=True) + 1e-300), 1 - eta


class Shifted(Repair):
    """All generators move by the same s MW, and stop at their limits."""

    text = "moves all outputs by the same MW, within their limits"

    def shift(self, p: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """The total is piecewise linear in s, with a kink wherever a generator meets a limit."""
        kinks = np.concatenate([self.least - p, self.most - p], axis=-1)
        order = np.argsort(kinks, axis=-1, kind="stable")
        kinks = np.take_along_axis(kinks, order, axis=-1)
        moving = np.cumsum(np.where(order < p.shape[-1], 1, -1), axis=-1)[..., :-1]
        gains = moving * np.diff(kinks, axis=-1)
        wanted = demand - self.least.sum() - (np.cumsum(gains, axis=-1) - gains)
        steps = np.clip(wanted / np.maximum(moving, 1e-100), 0.0, np.diff(kinks, axis=-1))
        return kinks[..., :1] + steps.sum(axis=-1, keepdims=True)

    def of(self, p: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return np.clip(p + self.shift(p, demand), self.least, self.most)

    def shares(self, p: np.ndarray, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = p + self.shift(p, demand)
        free = (self.least < moved) & (moved < self.most)
        return free / np.maximum(free.sum(axis=-1, keepdims=True), 1), free


REPAIRS: dict[str, type[Proportional | Shifted]] = {"proportional": Proportional, "shift": Shifted}


def repair_on(grid: Grid, name: str) -> Proportional | Shifted:
    unlimited = np.flatnonzero(np.isinf(grid.gen_range)).tolist()
    if unlimited:
        gen = unlimited[0]
        raise InputError(f"--repair needs finite limits, and the {grid.gen_name(gen)} has none")
    return REPAIRS[name](grid.gen_min, grid.gen_max)
