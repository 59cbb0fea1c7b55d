"""The keywords of `certify` and `train` that say which grid and which loads are meant."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from opfcert.errors import InputError
from opfcert.formats.domains import load_domain
from opfcert.formats.files import PathLike
from opfcert.formats.grids.cases import load_case
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

Case = Grid | PathLike | Mapping[str, Any]  # a pandapower network is a mapping too


@dataclass(frozen=True, eq=False)
class Problem:
    case: Case
    slack: int | None = None
    model: str | None = None
    paper_conventions: bool = False
    domain: Domain | None = None
    load_noise: float | None = None

    @cached_property
    def grid(self) -> Grid:
        """The case with the stated slack, and with any loads that the domain adds."""
        if not isinstance(self.case, Grid):
            grid = load_case(self.case, model=self.model, paper_conventions=self.paper_conventions)
        elif self.paper_conventions:
            grid = self.case.in_version("paper")
        else:
            grid = self.case
        if self.paper_conventions and grid.conventions != "paper":
            raise InputError("the grid was loaded as written; give paper_conventions to load_case")
        if self.model not in (None, grid.model):
            raise InputError(
                f"the grid was loaded with the model {grid.model}; give load_case yours"
            )
        if self.domain is not None:
            grid = grid.with_loads_at(self.domain.added_buses)
        return grid if self.slack is None else grid.with_slack(self.slack)

    def reduced_domain(self, delta: float) -> Domain:
        """The stated domain, or else the default one, with each load's limits moved in by δ."""
        if not delta >= 0:
            raise InputError(f"δ must be 0 or more, not {delta:g}")
        domain = self.domain
        if self.load_noise is not None:
            if domain is not None:
                raise InputError("give the load noise to load_domain, with the rest of the domain")
            domain = load_domain(self.grid, load_noise=self.load_noise)
        if domain is None:
            return Domain.scaled(self.grid, delta=delta)
        if len(domain.lower) != self.grid.n_load:
            raise InputError(
                f"the domain has {len(domain.lower)} loads, and the grid {self.grid.n_load}"
            )
        return domain.reduced(self.grid, delta)
