"""The loads of a domain at which some forms of the network lie between given ends."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfcert.clock import Clock
from opfcert.encoding.known import KnownBounds
from opfcert.power import intervals
from opfcert.power.ac.expansion import Forms
from opfcert.search.lp.simplex import UnitLP
from opfcert.search.program import Affine, Program


@dataclass(frozen=True, eq=False)
class Region:
    """A form's inputs are the core's last layer and the loads. Only its affine part counts here."""

    known: KnownBounds
    program: Program | None  # None if it would not fit in memory
    inputs: Affine | None  # as functions of the program's variables

    @classmethod
    def whole(cls, known: KnownBounds) -> "Region":
        return cls(known, *known.encoding.whole()) if known.fits else cls(known, None, None)

    def on_variables(self, forms: Forms | Affine) -> Affine:
        assert self.inputs is not None
        slopes, offsets = self.inputs
        return Affine(forms.slopes @ slopes, forms.slopes @ offsets + forms.offsets)

    def maximising(self, form: Forms | Affine) -> Program:
        assert self.program is not None
        (cost,), (constant,) = self.on_variables(form)
        return replace(self.program, cost=cost, constant=float(constant))

    def cut(self, form: Forms | Affine, low: float, high: float) -> "Region":
        program = self.program
        assert program is not None
        row, (offset,) = self.on_variables(form)
        (low,), (high,) = intervals.plus(np.array([[low], [high]]), -offset)
        lo, hi = np.append(program.lo, low), np.append(program.hi, high)
        return replace(
            self, program=replace(program, matrix=np.vstack([program.matrix, row]), lo=lo, hi=hi)
        )

    def cheap_ranges(self, forms: Forms | Affine) -> np.ndarray:
        on_last, on_loads = np.split(forms.slopes, [self.known.predictor.core.sizes[-1]], axis=1)
        ends = [sign * self.known.core_bound(sign * on_last, sign * on_loads) for sign in (-1, 1)]
        return intervals.plus(np.array(ends), forms.offsets)

    @cached_property
    def _lp(self) -> UnitLP:
        assert self.program is not None
        return UnitLP.of(self.program.matrix, self.program.lo, self.program.hi)

    def ranges(self, forms: Forms | Affine, clock: Clock) -> np.ndarray | None:
        """By an LP for each end, while there is time. None if the region is empty."""
        cheap = self.cheap_ranges(forms)
        engine = self.known.engine
        if self.program is None or self.program.matrix.size > engine.thresholds.tableau_entries:
            return cheap
        slopes, offsets = self.on_variables(forms)
        most = np.full((2, len(offsets)), np.inf)

        def bound(side: int) -> None:
            most[side] = self._lp.bound_each(intervals.OUTWARD[side] * slopes, -most[side], clock)

        engine.for_each(bound, range(2), clock)
        if (most == -np.inf).any():
            return None
        return intervals.outward(intervals.both(cheap, intervals.OUTWARD * most + offsets))
