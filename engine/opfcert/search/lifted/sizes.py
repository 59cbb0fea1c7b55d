"""How large a lifted node is, and what it costs."""

import math
from typing import NamedTuple

from opfcert.search.program import Program
from opfcert.tuning import Thresholds


class Size(NamedTuple):
    forms: int
    variables: int

    @classmethod
    def of(cls, program: Program) -> "Size":
        """About that of its plain lifting."""
        variables = len(program.cost)
        return cls(
            1 + variables + len(program.matrix) - int(program.pairs.is_relu.sum()), variables
        )

    def bordered(self, inputs: int) -> "Size":
        """That of a plain node with as many entries as are kept without those of two inputs."""
        forms = math.isqrt(self.forms**2 - inputs**2)
        return Size(forms, min(forms, self.variables))

    @property
    def work(self) -> float:
        """What the runs for a first node usually take."""
        return 0.1 + self.forms**2 * (3e-6 + 2e-9 * self.variables)


def _inputs(program: Program) -> int:
    return len(program.cost) - len(program.pairs.variable)


def has_border(program: Program, thresholds: Thresholds) -> bool:
    return program.squares is None and _inputs(program) > thresholds.plain_inputs


def node_size(program: Program, thresholds: Thresholds) -> Size:
    size = Size.of(program)
    return size.bordered(_inputs(program)) if has_border(program, thresholds) else size
