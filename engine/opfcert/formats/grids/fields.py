"""What keeps a reader closed: a table of all the fields of its format, and what becomes of each.

A field is used, has no effect on the model, or is refused wherever it is set. A field that no table
knows is refused if it holds numbers, because it may be a limit. Text, such as a name, is no limit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from opfcert.errors import InputError


def _numbers_in(value: Any) -> np.ndarray:
    """All that a value holds, however deeply. NaN and False are ways to hold nothing."""
    if sparse.issparse(value):
        return np.asarray(value.data)
    if hasattr(value, "to_numpy"):  # a table or a column of pandas
        value = value.to_numpy()
    if isinstance(value, int | float | np.number | np.bool_):
        value = np.array([value])
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return value[value] if value.dtype.kind == "b" else value[~np.isnan(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    parts = value if isinstance(value, list | tuple) else []
    return np.concatenate([np.zeros(0), *map(_numbers_in, parts)])


@dataclass(frozen=True)
class Fields:
    """Each text lists names. A refusal maps names to the words for what they stand for."""

    used: str
    used_on_ac: str = ""  # and without effect on the DC model
    without_effect: str = ""
    refused: Mapping[str, str] = field(default_factory=dict)
    refused_on_ac: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def names(self) -> frozenset[str]:
        lists = self.used, self.used_on_ac, self.without_effect, *self.refused, *self.refused_on_ac
        return frozenset(" ".join(lists).split())

    def _refusal(self, name: str, ac: bool) -> str | None:
        refusals = {**self.refused, **(self.refused_on_ac if ac else {})}
        return next((text for names, text in refusals.items() if name in names.split()), None)

    def require_understood(self, values: Mapping[Any, Any], owner: str, ac: bool) -> None:
        """`values` are the fields of one `owner`, such as "the case" or "gen 3"."""
        for name, value in values.items():
            if name not in self.names and _numbers_in(value).size:
                raise InputError(
                    f"{owner} holds numbers in {name!r}, which opfcert does not know; "
                    "if they do not bear on the power flow or its limits, remove them"
                )
            refusal = self._refusal(str(name), ac)
            if refusal and _numbers_in(value).any():
                raise InputError(f"{owner} has {refusal} ({name}), which cannot be modelled")

    def require_understood_columns(
        self, columns: Mapping[str, np.ndarray], owner_of: Callable[[int], str], ac: bool
    ) -> None:
        """The same for a table, with an entry in each column for each element in service."""
        for name, column in columns.items():
            if name not in self.names or self._refusal(name, ac):
                for row, value in enumerate(column):
                    self.require_understood({name: value}, owner_of(row), ac)
