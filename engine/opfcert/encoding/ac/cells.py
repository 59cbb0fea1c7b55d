"""A region, with ranges that hold the local forms of its solutions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.ac.model import Model
from opfcert.encoding.ac.region import Region
from opfcert.power import intervals
from opfcert.power.ac.newton import Solution
from opfcert.tolerances import REPLAY_TOLERANCE
from opfcert.tuning import AC


@dataclass(frozen=True, eq=False)
class Cell:
    """`grown` proves that each load of a region has a solution in `ranges`. Those are the solutions
    that we mean, and every cell that is made from this one holds all of them for its own loads."""

    region: Region
    model: Model
    affine: np.ndarray  # the ranges of the local forms' affine parts
    ranges: np.ndarray

    @cached_property
    def box(self) -> np.ndarray:
        return self.model.box(self.ranges)

    @property
    def lowest_voltage(self) -> float:
        """The lowest voltage in the cell, in p.u. A solution with a lower one is not among ours."""
        expansion = self.model.expansion
        return float(
            (expansion.at.magnitude * np.sqrt(1 + self.ranges[0, expansion.layout.w])).min()
        )

    def holds(self, solution: Solution) -> bool:
        """Whether its voltages lie in the ranges. False if it was not found."""
        expansion = self.model.expansion
        w = (solution.magnitude / expansion.at.magnitude) ** 2 - 1
        forms = np.append(w, solution.angle - expansion.at.angle)
        low, high = self.ranges[:, np.append(expansion.layout.w, expansion.layout.angle)]
        return bool(((low - REPLAY_TOLERANCE <= forms) & (forms <= high + REPLAY_TOLERANCE)).all())

    def contracted(self) -> "Cell":
        """Narrower remainders give narrower ranges, and those again narrower remainders."""
        cell = self
        for _ in range(AC.shrink_rounds):
            rest = cell.model.local.rest(cell.box)
            before = np.ptp(cell.ranges, axis=0).sum()
            affine = intervals.both(cell.affine, intervals.plus(cell.ranges, -rest[::-1]))
            ranges = intervals.both(cell.ranges, intervals.plus(affine, rest))
            if not self.model.admits(ranges):  # they do not meet, so the region is empty
                break
            cell = replace(cell, affine=affine, ranges=ranges)
            if np.ptp(ranges, axis=0).sum() > (1 - AC.growth) * before:
                break
        return cell

    def within(self, region: Region, clock: Clock) -> "Cell | None":
        """The cell for a part of its region, or None if that part is empty.

        None if that is empty.
        """
        affine = region.ranges(self.model.local, clock)
        if affine is None:
            return None
        return Cell(
            region, self.model, intervals.both(self.affine, affine), self.ranges
        ).contracted()

    def around(self, load: np.ndarray) -> "Cell":
        """Expanded around another load, if that can be done."""
        model = Model.around(self.model.predictor, self.model.sizes, load)
        if model is None or (ranges := model.ranges_from(self.model, self.ranges)) is None:
            return self
        rest = model.local.rest(model.box(ranges))
        return Cell(self.region, model, intervals.plus(ranges, -rest[::-1]), ranges)


def grown(region: Region, model: Model, affine: np.ndarray, clock: Clock) -> Cell | None:
    """Grow a box of remainders until it maps into itself; None if it does not, or not in time.

    Take any load of the region, and remainders from the box. The linear system gives local forms,
    and those give new remainders. If these always lie in the box again, then by Brouwer's theorem
    some remainders come back as they went in, and that is a solution.
    """
    box = np.zeros((2, model.local.on_remainders.shape[1]))
    for _ in range(AC.growth_rounds):
        ranges = intervals.plus(affine, model.local.rest(box))
        if not model.admits(ranges):
            return None
        new = model.box(ranges)
        if (box[0] <= new[0]).all() and (new[1] <= box[1]).all():
            return Cell(region, model, affine, ranges)
        if clock.overdue:
            return None
        box = new + intervals.OUTWARD * (AC.growth * np.ptp(new, axis=0) + 1e-15)
    return None
