"""What `harden` returns: the new network, and how it compares with the one that came in."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opfcert.certificates.display import html_table, number, shown_ends, text_table
from opfcert.certificates.record import Certificate
from opfcert.networks.network import Network
from opfcert.networks.setpoints import bind_to
from opfcert.power.dc.samples import Dataset
from opfcert.power.grid import Grid
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.models import metric_named


class Measures(NamedTuple):
    """A network's guarantees, and its means on loads that it was not hardened on."""

    guarantees: Mapping[str, Guarantee]
    mean_error_mw: float  # over the generators that can move
    mean_extra_cost: float  # in % of each label's own cost
    unsolved: int = 0  # loads that the means leave out, since the network has no power flow there

    @classmethod
    def of(
        cls, network: Network, grid: Grid, data: Dataset, guarantees: Mapping[str, Guarantee]
    ) -> "Measures":
        predicted = bind_to(network, grid).dispatch(data.load_mw[data.test])
        solved = ~np.isnan(predicted).any(axis=1)
        unsolved = int((~solved).sum())
        if not solved.any():
            return cls(guarantees, np.nan, np.nan, unsolved)
        predicted = predicted[solved]
        labels = data.dispatch[data.test][solved, : grid.n_gen]
        error = np.abs(predicted - labels)[:, grid.gen_range > 0].mean()
        costs = np.abs(grid.costs.total(labels))
        extra = grid.costs.extra(predicted, labels) / np.where(costs > 0, costs, np.inf)
        return cls(guarantees, float(error), 100 * float(extra.mean()), unsolved)

    def cells(self) -> list[str]:
        brackets = [
            " … ".join(shown_ends(g, g.lower, g.upper)) + ("" if g.sound else ", UNSOUND")
            for g in self.guarantees.values()
        ]
        means = self.mean_error_mw, self.mean_extra_cost
        return [*brackets, *map(number, means)]


@dataclass(frozen=True, repr=False)
class Hardened:
    """`network` is the one that `certificate` is about, with its clamps.

    If a state dictionary or a PyTorch module came in, and no other form was asked for, `state_dict`
    has the new weights under the old keys. `clamps` then has a row of lower and a row of upper
    limits, to which your code must clamp that model's outputs.
    """

    network: Network
    certificate: Certificate
    before: Measures
    after: Measures
    rounds: int
    state_dict: dict[str, Any] | None = None
    clamps: np.ndarray | None = None
    notes: Sequence[str] = field(default_factory=list)  # on the outcome, and on the files

    @property
    def ok(self) -> bool:
        """Whether the gate is proven."""
        return self.certificate.gate == "proven"

    def _table(self) -> list[Sequence[str]]:
        kinds = [metric_named(metric, self.certificate.model) for metric in self.before.guarantees]
        names = [f"{kind.symbol} ({kind.unit})" for kind in kinds]
        names += ["mean error (MW)", "mean extra cost (%)"]
        rows = zip(names, self.before.cells(), self.after.cells(), strict=True)
        return [("", "before", "after"), *rows]

    def __repr__(self) -> str:
        return "\n\n".join(
            [self.certificate.title, text_table(self._table()), "\n".join(self.notes)]
        )

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(t)}</p>" for t in (self.certificate.title, *self.notes))
        parts = title, html_table(self._table()), *notes
        return f"<div class='mathjax_ignore tex2jax_ignore'>{''.join(parts)}</div>"
